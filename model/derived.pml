/* Derived entries. A page is made from one row, whose partition is the only one
 * shown: the page's own cannot see it. One instance builds the page from its copy of
 * the row, or takes it from L2. Events reach it in any order, or never. A commit may
 * be by the first release, which leaves the row's stamp and the stamped run alone.
 *
 * Properties: L2 never finds a page alive once a later write of its row has been
 * committed. A call that starts after a write binds the instance gets no older page from
 * either tier. A page that nothing has harmed stays alive in L2.
 *
 * -DDROP=n removes one mechanism. */

#define KNOWN_GOOD         1
#define GAPLESS            2
#define GAPLESS_FIRST      3
#define ASK_GUARD          4
#define CELL_THEN_ASK      5
#define CLAIM_THEN_JUDGE   6
#define PIN_TOMBSTONE      7
#define PIN_FLOOR          8
#define INPUT_LEASE        9
#define LEASE_THEN_VERDICT 10
#define CHECK_LEASE        11
#define INPUT_PENDING      12
#define KEY_STAMP          13
#define MISSING_STAMP      14
#define STAMP_BORN         15
#define MISSING_RUN        16
#define RUN_FROM           17
#define RUN_THROUGH        18
#define RUN_RESTARTS       19
#define RUN_EXTENDS        20

#define EVENTS 2
#define FAULTS 1

/* The source's value counts its writes, from 1. A tier that holds 0 is empty.
 * committed is the value at the row's last commit, and least the last that binds. */
byte db = 1, committed, least, events, faults;

/* Redis. names has the events that name the row. recorded is set if the stamped run is. */
byte seq, tomb, floor, born, from, through, page, pageSeq;
bool names[EVENTS + 1], stamp, recorded;

/* unharmed is set while nothing has happened since the page was pinned that may kill it. */
bool unharmed;

/* A request for the row waits in the stream. The instance may have heard it. */
bool queued, heard;

/* The instance. mark and guardTick are the guard's memory of the row. */
byte complete, highest, mark, guardTick, row, rowSeq;
bool applied[EVENTS + 1], leased, rowRead;

/* The page's link to the row's cell. */
byte basis;
bool linked, dead;

#define MAX(x, y) (x < y -> y : x)
#define GAPLESS_SEQ   (DROP == GAPLESS -> highest : complete)
#define RUN_START (through == seq || DROP == RUN_RESTARTS -> from : seq)

#define STAMP_ALLOWS (stamp -> born <= pageSeq || DROP == STAMP_BORN : DROP == MISSING_STAMP)
#define RUN_ALLOWS   (recorded -> (from <= pageSeq || DROP == RUN_FROM) && (through == seq || DROP == RUN_THROUGH) : DROP == MISSING_RUN)
#define ALIVE         (STAMP_ALLOWS && RUN_ALLOWS)

inline dropStamp() { stamp = false; born = 0 }
inline dropRow() { row = 0; rowSeq = 0 }

inline commit(ofRow) {
    if
    :: seq++; unharmed = false /* The first release. */
    :: recorded ->
        from = RUN_START; seq++;
        if :: DROP != RUN_EXTENDS -> through = seq :: else fi;
        if :: ofRow && DROP != KEY_STAMP -> dropStamp() :: else fi
    :: !recorded -> seq++
    fi;
    if :: ofRow -> names[seq] = true; tomb = seq; committed = db; unharmed = false :: else fi
}

inline keepStamps() {
    from = (recorded -> RUN_START : seq); through = seq; recorded = true;
    if :: !stamp -> stamp = true; born = seq :: else fi
}

inline apply(s) {
    applied[s] = true; highest = MAX(highest, s);
    do :: complete < EVENTS && applied[complete + 1] -> complete++ :: else -> break od;
    if
    :: names[s] ->
        mark = MAX(mark, s); dead = dead || (linked && basis < s);
        if :: rowSeq < s -> dropRow() :: else fi
    :: else
    fi
}

inline hear() { heard = true; guardTick++; dropRow(); dead = dead || linked }
inline askGuard() { dead = dead || (DROP != ASK_GUARD && (mark > basis || guardTick > tick)) }

/* Two steps, between which an event may be applied. */
inline watch() {
    if :: d_step { DROP == CELL_THEN_ASK -> askGuard() } :: d_step { DROP != CELL_THEN_ASK -> linked = true } fi;
    d_step { if :: DROP == CELL_THEN_ASK -> linked = true :: else -> askGuard() fi; tick = 0 }
}

/* The fill comes later, but what counts is only the position that the pin gave. */
inline pinAndFill(value) { keepStamps(); page = value; pageSeq = seq; unharmed = true }

/* A miss, and then a hit. want is the least that a call may return. */
active proctype instance() {
    byte v, tick, claim, want;
    bool ok;
    if
    /* A read of L2. */
    :: d_step { page && (leased || DROP == CHECK_LEASE) ->
        rowRead = true; dropRow(); tick = guardTick; want = least; ok = !heard || DROP == INPUT_PENDING }
        d_step { ALIVE && (ok || !queued) -> v = page; basis = seq; assert(v >= want); want = 0; ok = false }
        watch()

    /* A load. The head that it begins with says nothing about the copy of the row. */
    :: d_step { tick = guardTick; basis = GAPLESS_SEQ; claim = (DROP == KNOWN_GOOD -> seq : 0) }
        d_step { row -> v = row; basis = MAX(basis, rowSeq); rowRead = true; dropRow() }
        if :: d_step { DROP == GAPLESS_FIRST -> basis = MAX(basis, complete); tick = guardTick } :: d_step { DROP != GAPLESS_FIRST -> skip } fi;
        watch();
        d_step { if :: DROP == CLAIM_THEN_JUDGE -> ok = !dead :: else -> claim = MAX(claim, GAPLESS_SEQ) fi }
        d_step { if :: DROP == CLAIM_THEN_JUDGE -> claim = complete :: else -> ok = !dead fi; claim = MAX(claim, basis) }
        if
        :: d_step { ok && (tomb <= claim || DROP == PIN_TOMBSTONE) && (floor <= claim || DROP == PIN_FLOOR) ->
            pinAndFill(v); claim = 0; ok = false }
        :: d_step { claim = 0; ok = false } /* Refused, or without Redis. */
        fi
    fi;
    d_step { (DROP == LEASE_THEN_VERDICT -> !dead : leased || DROP == INPUT_LEASE) -> want = least }
    d_step { assert((DROP == LEASE_THEN_VERDICT -> !leased : dead) || v >= want) }
}

active proctype world() {
    byte s;
    do
    :: atomic { events < EVENTS -> events++; if :: db++; commit(true) :: commit(false) fi }
    :: d_step { events < EVENTS && !queued -> events++; db++; queued = true }
    :: atomic { queued -> queued = false; heard = false; commit(true) }
    :: d_step { queued && !heard -> hear() }

    /* A write binds after a lease, which is lost unless the instance has kept up. */
    :: d_step { least < db -> least = db; leased = leased && complete == seq && queued == heard }
    :: d_step { !leased ->
        do :: complete < seq -> s = complete + 1; apply(s) :: else -> break od;
        if :: queued && !heard -> hear() :: else fi;
        leased = true; s = 0 }
    :: d_step { seq >= 1 && !applied[1] -> apply(1) }
    :: d_step { seq >= 2 && !applied[2] -> apply(2) }

    :: d_step { !row && !rowRead -> row = db; rowSeq = seq }
    :: d_step { !page && !rowRead -> pinAndFill(db) } /* Another instance's load. */
    :: d_step { page -> keepStamps() }                /* Another page's pin. */

    :: d_step { faults < FAULTS && stamp -> faults++; dropStamp(); unharmed = false }
    :: d_step { faults < FAULTS && recorded -> faults++; recorded = false; from = 0; through = 0; unharmed = false }
    :: d_step { faults < FAULTS -> faults++; tomb = 0; floor = seq }

    :: d_step { page -> assert((ALIVE -> page >= committed : !unharmed)) }
    od
}
