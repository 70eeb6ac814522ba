/* Failover. One key, one invalidation, two instances, a primary, and a replica
 * that is promoted with any prefix of its history while the old primary goes on
 * answering. Instances change servers, lose NATS and are replaced by new ones.
 *
 * Property: a lease after the invalidation was acknowledged, no instance returns
 * the old value, within the limits that clock() spells out.
 *
 * -DDROP=n removes one mechanism. */

#define REPLICATION_ID       1
#define L2_LEASE             2
#define ANNOUNCEMENT         3
#define OTHER_EPOCH          4
#define UNHEARD              5
#define PROGRESS_IN_EPOCH    6
#define HOLE_ON_MOVE         7
#define OTHER_STOPS_PROGRESS 8

#define FAULTS 2
#define OLD    0
#define NEW    1
#define NOBODY 2

/* Only the old value can break the property, so a tier holds it or nothing.
 * moved is set while the head has another server's replication id. */
typedef Server { byte epoch = 1, seq, progress, replaced; bool entry, moved }
Server redis[2];
bool promoted;
byte faults;

/* Epochs are only ever compared for equality. */
byte minted = 1;

/* A message with sequence 0 announces that its epoch is retired. */
typedef Message { byte epoch, seq }
Message stream[2];
byte length;

/* retired has a bit for each epoch. other (an event from another epoch) and hole are the
 * first stream sequences that the instance cannot report as committed. */
typedef Instance {
    bit server; bool cut, pending, unheard;
    byte epoch = 1, seq, retired, through, committed, other, otherEnd, otherEpoch, hole, holeEnd
}
Instance inst[2];

/* The instances are alike, so only the reads of instance 0 are judged. Its lease
 * runs until clock() ends it. */
bool l1, read = true, checked = true, elapsed;
bit leasedFrom;

/* The invalidation. It binds all readers of a server, or those that reach NATS. */
byte eventEpoch, eventSeq, sender; bit eventServer;
bool acked, early, published, announced;
bool binds[2], bindsWithNATS[2];

#define I inst[me]
#define R redis[I.server]
#define READER     (me == 0)
#define RETIRED(e) (I.retired & 1 << e)
#define HAS_PENDING(i)  (inst[i].other || inst[i].hole || inst[i].pending)
#define LEASED     (read && (I.cut || checked))
#define MAY_BE_OLD(server) (!binds[server] && (I.cut || !bindsWithNATS[server]))
#define AT_STAKE   (!acked || l1 || redis[OLD].entry || redis[NEW].entry)

inline atLeast(x, y) { x = (x < y -> y : x) }
inline atMost(x, y) { x = (x > y -> y : x) }
inline dropL1() { l1 = l1 && !READER }
inline clearOther() { I.other = 0; I.otherEnd = 0; I.otherEpoch = 0 }
inline clearHole() { I.hole = 0; I.holeEnd = 0 }
inline retire(ep) { if :: ep -> I.retired = I.retired | 1 << ep :: else fi }
inline append(ep, sq) { stream[length].epoch = ep; stream[length].seq = sq; length++ }

inline openHead() {
    if
    :: R.moved && DROP != REPLICATION_ID || R.epoch == I.epoch && R.seq < I.seq ->
        minted++; R.replaced = R.epoch; R.epoch = minted; R.seq = 0; R.entry = false; R.moved = false;
        R.progress = (I.cut -> I.through : length)
    :: else
    fi
}

/* last is the event's stream sequence, or 255 for one that no progress covers. */
inline apply(ep, sq, last) {
    if
    :: ep != I.epoch ->
        dropL1();
        if
        :: DROP != OTHER_EPOCH && !I.other -> I.other = I.through + 1; I.otherEnd = last; I.otherEpoch = ep
        :: else
        fi
    :: ep == I.epoch && sq > I.seq -> I.seq = sq; dropL1()
    :: else
    fi
}

inline applyHead() { n = R.epoch; m = R.seq; apply(n, m, 255); n = 0; m = 0 }
inline commit() { R.seq++; R.entry = false; applyHead() }

inline reportProgress() {
    n = I.through;
    if :: I.other && DROP != OTHER_STOPS_PROGRESS -> atMost(n, I.other - 1) :: else fi;
    if :: I.hole -> atMost(n, I.hole - 1) :: else fi;
    atLeast(n, I.committed);
    if
    :: !I.cut && !RETIRED(I.epoch) && (R.epoch == I.epoch || DROP == PROGRESS_IN_EPOCH) -> atLeast(R.progress, n)
    :: else
    fi;
    n = 0
}

inline adopt() {
    n = I.through; atLeast(n, I.committed);
    if :: I.epoch && n > R.progress && DROP != HOLE_ON_MOVE -> I.hole = R.progress + 1; I.holeEnd = n :: else fi;
    if :: I.otherEpoch == R.epoch -> clearOther() :: else fi;
    if :: I.unheard && eventEpoch == I.epoch && DROP != UNHEARD -> I.pending = true; I.unheard = false :: else fi;
    n = I.epoch; retire(n); n = R.replaced; retire(n); n = 0;
    I.epoch = R.epoch; I.seq = R.seq; I.committed = 0; dropL1()
}

inline renew() {
    openHead(); reportProgress();
    if
    :: RETIRED(R.epoch)
    :: else ->
        if :: R.epoch != I.epoch -> adopt() :: else -> applyHead() fi;
        atLeast(I.committed, R.progress);
        if :: I.holeEnd <= I.committed -> clearHole() :: else fi;
        if :: I.otherEnd <= I.committed -> clearOther() :: else fi;
        if :: READER && elapsed -> read = true; leasedFrom = I.server :: else fi
    fi
}

inline consume() {
    n = stream[I.through].epoch; m = stream[I.through].seq;
    if
    :: m -> apply(n, m, I.through + 1); I.unheard = false
    :: else -> retire(n); read = read && !(READER && elapsed && n == I.epoch)
    fi;
    I.through++; n = 0; m = 0
}

inline restart() {
    I.cut = false; I.pending = false; I.unheard = false; I.epoch = 0; I.seq = 0; I.retired = 0;
    I.through = 0; I.committed = 0; dropL1(); clearOther(); clearHole();
    if :: READER && elapsed -> read = false; checked = false :: else fi;
    if :: acked && sender == me -> sender = NOBODY :: else fi
}

active [2] proctype instance() provided (AT_STAKE) {
    byte me = _pid, n, m;
    do
    :: d_step { renew() }

    /* Load, read L2 and read L1. A reply from another history is of no use. */
    :: d_step { !acked && R.epoch == I.epoch -> R.entry = true }
    :: d_step { !acked && READER -> l1 = true }
    :: d_step { READER && R.entry && !HAS_PENDING(me) && R.epoch == I.epoch && R.seq >= I.seq && (LEASED || DROP == L2_LEASE) ->
        assert(MAY_BE_OLD((read -> leasedFrom : I.server))); l1 = true }
    :: d_step { READER && l1 && LEASED && !I.hole -> assert(MAY_BE_OLD(leasedFrom)) }

    :: d_step { !acked && I.epoch && !RETIRED(R.epoch) ->
        openHead(); commit(); I.unheard = true;
        acked = true; early = !promoted; sender = me; eventServer = I.server; eventEpoch = R.epoch; eventSeq = R.seq }

    /* Relay another epoch's event, clear for a hole or commit again. Only the log tells of it. */
    :: d_step { HAS_PENDING(me) && R.epoch == I.epoch && !R.moved && !RETIRED(R.epoch) ->
        commit(); clearOther(); clearHole(); I.pending = false }

    :: d_step { !I.cut && I.epoch > 1 && !announced ->
        announced = true;
        if :: DROP != ANNOUNCEMENT -> append(1, 0) :: else fi }
    :: d_step { !I.cut && I.through < length -> consume() }
    :: d_step { !I.cut && I.through < I.committed -> I.through = I.committed }
    :: d_step { READER && !I.cut && I.through == length -> checked = true }

    :: d_step { promoted && I.server == OLD -> I.server = NEW }
    :: d_step { I.cut -> I.cut = false }
    :: d_step { faults < FAULTS && I.server == NEW -> faults++; I.server = OLD }
    :: d_step { faults < FAULTS && !I.cut -> faults++; I.cut = true }
    :: d_step { faults < FAULTS -> faults++; restart() }
    od
}

active proctype servers() provided (AT_STAKE) {
    do
    :: d_step { !promoted ->
        redis[NEW].seq = redis[OLD].seq; redis[NEW].entry = redis[OLD].entry; redis[NEW].progress = redis[OLD].progress }
    :: d_step { !promoted -> promoted = true; redis[NEW].moved = true }
    :: d_step { acked && !published -> published = true; append(eventEpoch, eventSeq) }
    od
}

/* A whole lease passes. An invalidation that came after the promotion binds the
 * other server's readers only if something has joined the two by then. */
active proctype clock() provided (AT_STAKE) {
    d_step { acked ->
        elapsed = true; read = false; checked = false;
        binds[OLD] = early || eventServer == OLD;
        binds[NEW] = early || eventServer == NEW || sender != NOBODY && inst[sender].epoch > 1 && !HAS_PENDING(sender);
        bindsWithNATS[OLD] = published || announced;
        bindsWithNATS[NEW] = published
    }
}
