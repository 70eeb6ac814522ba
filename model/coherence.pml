/* The eight guards. One key with one tag, one instance with a caller and any
 * number of fetches in turn, a writer, a bus that loses events, and a Redis that
 * evicts any key or fails any call.
 *
 * Property: a Get that starts after an invalidation binds the instance never returns
 * an older value. It binds once the instance has applied it (Strict, or
 * its own), or a whole lease has passed (Bounded).
 *
 * -DDROP=n removes guard n of docs/guarantees.md or, from 9 on, a condition for
 * moving a fill's claim forward. */

#define MISSING_STAMP   1
#define TAG_TOMBSTONE   2
#define FLOOR           3
#define INSTALL_GUARD   4
#define JOIN_GUARD      5
#define LEASE           6
#define LEASE_FROM_ASK  7
#define LEASE_THEN_READ 8
#define CLAIM_GAPLESS   9
#define CLAIM_UNTOUCHED 10
#define CLAIM_THEN_ASK  11

#define WRITES 2
#define FAULTS 1

/* The source's value counts its writes. */
byte db, binding, least;

/* Redis. touched is the last logged event that names the key or its tag. */
byte epoch = 1, seq, touched;
bool entry; byte entryVal, entrySeq, entryEpoch;
bool stamp; byte born;
bool tombs = true; byte floor, tomb;

/* Time is counted in writes: a lease asked for after write n runs while
 * elapsed <= n. */
byte elapsed, leaseFrom;

/* The tracker. applied has a bit for each event of the known epoch, of which
 * there are at most three. A basis is a sequence and the number of local invalidations
 * before it. */
byte known = 1, applied, mark, guardTick;
bool l1; byte l1Val, l1Seq;

/* The running fetch, and the result that a caller who waited for it was given.
 * late is set if its ticket was taken after the call began. */
byte basisSeq, basisTick;
bool called, late, waiting, returned;
bool gotLate, gotRefused; byte gotVal, gotSeq, gotTick;

#define UPTO(s)  ((1 << (s)) - 1)
#define HIGHEST  (applied & 4 -> 3 : (applied & 2 -> 2 : applied))
#define GAPLESS  (applied & 1 -> (applied & 2 -> HIGHEST : 1) : 0)
#define LEASED   (DROP == LEASE || leaseFrom >= elapsed)
#define VALID(s, tick) (tick == guardTick && s >= mark)
#define STAMPED  (stamp -> born <= entrySeq : DROP == MISSING_STAMP && tomb <= entrySeq)
#define LIVE     (entry && entryEpoch == epoch && STAMPED)
#define OVERTAKEN(s) (tomb > s || s < (tombs -> floor : seq) && DROP != FLOOR)

inline dropL1() { l1 = false; l1Val = 0; l1Seq = 0 }
inline dropEntry() { entry = false; entryVal = 0; entrySeq = 0; entryEpoch = 0 }
inline dropStamp() { stamp = false; born = 0 }
inline atLeast(x, y) { x = (x < y -> y : x) }
inline note(events) { applied = applied | events }
inline invalidateL1() { guardTick++; dropL1() }

inline invalidate(s) {
    atLeast(mark, s);
    if :: l1Seq < s -> dropL1() :: else fi
}

inline commit() {
    if :: !tombs -> tombs = true; floor = seq :: else fi;
    seq++
}

inline begin() { basisSeq = HIGHEST; basisTick = guardTick; e = known; late = called }

active proctype writer() provided (!returned) {
    byte e, s;
    do
    :: atomic { db < WRITES && !called ->
            db++; commit(); touched = seq; e = epoch; s = seq;
            if
            :: dropEntry(); tomb = seq
            :: dropStamp(); tomb = (DROP == TAG_TOMBSTONE -> tomb : seq)
            fi
        }
        atomic {
            if
            :: e == known -> invalidate(s); note(1 << (s - 1)) /* at once, even past a gap */
            :: e != known -> invalidateL1()
            :: elapsed = db                                    /* lost */
            fi;
            binding = db; e = 0; s = 0
        }
    :: else -> break
    od
}

active [FAULTS] proctype fault() provided (!returned) {
    atomic {
        if
        :: dropEntry()
        :: dropStamp()
        :: tombs = false; tomb = 0
        :: epoch++; seq = 0; touched = 0; tombs = false; floor = 0; tomb = 0; dropStamp()
        /* Another key's event, past a gap, raises tickets above a missing one. */
        :: epoch == known && HIGHEST < seq -> commit(); note(1 << (seq - 1))
        fi
    }
}

active proctype renewer() provided (!returned) {
    byte e, s, t, from;
    do
    :: atomic { e = epoch; s = seq; t = touched; from = db }
        atomic {
            if
            :: e != known -> known = e; applied = UPTO(s); mark = s; invalidateL1()
            :: else -> invalidate(t); note(UPTO(s))
            fi;
            leaseFrom = (DROP == LEASE_FROM_ASK -> db : from);
            e = 0; s = 0; t = 0; from = 0
        }
    od
}

active proctype fetch() provided (!returned) {
    byte v, e, claim, q;
    bool read, refused, untouched;
    do
    :: atomic { begin(); if :: read = LEASED :: skip /* Redis is out of reach. */ fi }
        atomic {
            /* A reply from another history is of no use. */
            read = read && e == epoch && seq >= basisSeq;
            if
            :: read && LIVE -> v = entryVal; basisSeq = seq; e = 0; read = false; goto finish
            :: else -> claim = (read -> seq : 0)
            fi
        }
        atomic {
            read = read && e == known;
            begin();
            if :: read -> atLeast(basisSeq, claim) :: else -> e = 0; claim = 0 fi;
            v = db
        }
        /* The claim moves over the events that were applied during the load. */
#if DROP == CLAIM_THEN_ASK
        untouched = VALID(basisSeq, basisTick);
#endif
        atomic {
            if
            :: read && e == known && (VALID(basisSeq, basisTick) || untouched || DROP == CLAIM_UNTOUCHED) ->
                q = (DROP == CLAIM_GAPLESS -> HIGHEST : GAPLESS); atLeast(claim, q)
            :: else
            fi;
            q = 0; untouched = false
        }
        atomic {
            if
            :: read && (e != epoch || OVERTAKEN(claim)) -> refused = true
            :: read && e == epoch && !OVERTAKEN(claim) ->
                if :: !stamp -> stamp = true; born = seq :: else fi;
                entry = true; entryVal = v; entrySeq = seq; entryEpoch = epoch;
                if :: atLeast(basisSeq, seq) :: skip /* The reply is lost. */ fi
            :: skip /* Without Redis, the value goes into L1 alone. */
            fi;
            e = 0; claim = 0; read = false
        }
finish:   atomic {
            if
            :: !refused && (DROP == INSTALL_GUARD || VALID(basisSeq, basisTick)) -> l1 = true; l1Val = v; l1Seq = basisSeq
            :: else
            fi;
            if
            :: waiting ->
                waiting = false; gotVal = v; gotLate = late; gotRefused = refused; gotSeq = basisSeq; gotTick = basisTick;
                returned = v >= least; /* Only an old value is worth following further. */
                break
            :: else
            fi;
            v = 0; refused = false; late = false; basisSeq = 0; basisTick = 0
        }
    od
}

/* To lead a fetch is to wait for one that is late. A caller who may not share
 * a result starts again, which is the same as a later call. */
active proctype caller() provided (!returned) {
    byte v;
    bool ok;
    atomic { binding -> least = binding; called = true }
    if
    :: DROP == LEASE_THEN_READ -> atomic { ok = l1; v = l1Val }; ok = ok && LEASED
    :: else -> ok = LEASED; atomic { ok = ok && l1; assert(!ok || l1Val >= least); ok = false }
    fi;
    atomic { assert(!ok || v >= least); ok = false; v = 0; waiting = true }
    atomic { !waiting -> ok = !gotRefused && LEASED }
    atomic { ok = DROP == JOIN_GUARD || gotLate || ok && VALID(gotSeq, gotTick); assert(!ok || gotVal >= least) }
}
