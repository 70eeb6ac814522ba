/* Set and CompareAndSet. One call for one key with one tag, on an instance whose
 * position lags by any amount, beside a writer that invalidates the key or the tag
 * before, during and after it. Time passes between any two steps.
 *
 * Properties: the value was current when the call began, and neither tier serves
 * it once a later write's invalidation has returned. A call that nothing raced
 * stores its value, if the last tombstone came before it by as long as the call
 * lasts, plus a margin for rounding.
 *
 * The comparison of versions is left out, since it only refuses more.
 *
 * -DDROP=n removes one mechanism. */

#define POSITION_FIRST 1
#define TICK_FIRST     2
#define TAG_GUARDED    3
#define FLOOR          4
#define AGE            5
#define UNTIL_REPLY    6
#define ROUNDING       7
#define STEADY_CLOCK   8
#define DRY_CONFLICT   9
#define CAS_POSITION   10
#define CAS_TICK       11
#define CAS_NAMED      12

#define WRITES 2
#define FAULTS 1
#define TICKS  7
#define MARGIN 4
#define KEY    0
#define TAG    1

/* The source's value counts its writes, from 1. A tier that holds 0 is empty. */
byte db = 1, least, faults;

/* The instance's clock counts ticks. Redis's counts whole pairs of them. */
byte now, stepped;

/* Redis. loggedAt is the time of each event of the epoch. */
byte tomb[2], loggedAt[2 * WRITES + 4];
byte epoch = 1, seq, floor, entry, entrySeq;

/* The instance. pending is set while its own invalidation of pendingName is queued. */
byte known = 1, highest, mark, guardTick, l1, l1Seq;
bool pending; bit pendingName;

/* raced is set by a fault, or by another's commit during the call. quietSince is
 * the time of the last commit before the call. */
bool called, raced;
byte quietSince;

#define REDIS_NOW (now / 2 + stepped)

/* Two rounded times that differ by n may be little more than n - 1 apart. */
#define AGE_OF(event) (2 * (REDIS_NOW - loggedAt[event] - (DROP != ROUNDING)))

inline atLeast(x, y) { x = (x < y -> y : x) }
inline dropL1() { l1 = 0; l1Seq = 0 }
inline invalidateL1() { guardTick++; dropL1() }
inline bury(name) { seq++; tomb[name] = seq; loggedAt[seq] = REDIS_NOW; entry = 0; entrySeq = 0 }
inline commit(name) { bury(name); raced = raced || called; quietSince = (raced -> 0 : now) }
inline forget() { tomb[KEY] = 0; tomb[TAG] = 0; raced = true }

inline apply(ep, s) {
    if
    :: ep == known -> atLeast(highest, s); atLeast(mark, s); if :: l1Seq < s -> dropL1() :: else fi
    :: else -> invalidateL1()
    fi
}

/* The entry's position is from before the call, if the caller knew its version. */
inline reachEntry() {
    if :: entry && (e != epoch || position < entrySeq) -> e = epoch; position = entrySeq :: else fi
}

active proctype setter() {
    byte v, e, position, tick, began, sent, found, placed;
    short age;
    bool cas, final;
    atomic {
        called = true; v = db; e = known; position = highest; tick = guardTick; began = now;
        raced = raced || pending;
        if :: skip :: cas = true :: cas = true; reachEntry() fi
    }
    /* The value is encoded. Then CompareAndSet reads L2, and gives up on a pending invalidation of
     * the key. One for the new value's tag does not touch what it reads. */
    atomic {
        if :: cas && pending && pendingName == KEY -> goto install :: else fi;
        if :: DROP == (cas -> CAS_POSITION : POSITION_FIRST) -> e = epoch; position = seq :: else fi;
        if :: DROP == (cas -> CAS_TICK : TICK_FIRST) -> tick = guardTick :: else fi;
        if :: cas && DROP == CAS_NAMED -> reachEntry() :: else fi
    }
    do
    :: sent = (DROP == UNTIL_REPLY -> now : 0);
        /* The script. Asked about a conflict, it reports the newest and changes
         * nothing, or the next run would meet this one's tombstone. */
        atomic {
            found = tomb[KEY];
            atLeast(found, (DROP == TAG_GUARDED -> 0 : tomb[TAG]));
            atLeast(found, (DROP == FLOOR -> 0 : floor));
            if
            :: e == epoch && found <= position -> bury(KEY); entry = v; entrySeq = seq; placed = seq; break
            :: e == epoch && found > position && !final ->
                age = AGE_OF(found);
                if :: DROP == DRY_CONFLICT -> bury(KEY) :: else fi
            :: else ->
                assert(final || raced);
                if :: !cas -> bury(KEY) :: else fi;
                break
            fi
        }
        /* The reply. The caller may stop asking after any. */
        atomic {
            if
            :: age > (DROP == UNTIL_REPLY -> sent : now) - began || DROP == AGE -> position = found
            :: else -> assert(raced || began - quietSince < now - began + MARGIN)
            fi;
            if :: final = true :: seq <= WRITES fi;
            found = 0; age = 0
        }
    od;
install:
    atomic {
        if :: placed && e == known && tick == guardTick && placed >= mark -> l1 = v; l1Seq = placed :: else fi;
        v = 0; e = 0; position = 0; tick = 0; began = 0; found = 0; placed = 0; cas = false; final = false
    }
}

/* An invalidation returns once the instance has applied it, or the call has not
 * begun, which leaves the instance's position behind. */
active proctype writer() {
    byte e, s;
    do
    :: atomic { db <= WRITES -> db++; if :: commit(KEY) :: commit(TAG) fi; e = epoch; s = seq }
        atomic { if :: apply(e, s) :: !called fi; least = db; e = 0; s = 0 }
    :: atomic { db <= WRITES && faults < FAULTS ->
        faults++; db++; pending = true; invalidateL1(); least = db;
        if :: pendingName = KEY :: pendingName = TAG fi }
    od
}

active proctype world() {
    do
    :: d_step { now < TICKS -> now++ }
    :: d_step { pending -> commit(pendingName); apply(epoch, seq); pending = false; pendingName = 0 }
    :: d_step { !entry -> entry = db; entrySeq = seq } /* Another instance's load. */
    :: d_step { faults < FAULTS -> faults++; forget(); floor = seq }
    :: d_step { faults < FAULTS -> faults++; forget(); epoch++; seq = 0; floor = 0; entry = 0; entrySeq = 0 }
    :: d_step { known != epoch -> known = epoch; highest = seq; mark = seq; invalidateL1() }
    :: d_step { DROP == STEADY_CLOCK && !stepped -> stepped = 2 }

    :: d_step { l1 -> assert(l1 >= least) }
    :: d_step { entry && !pending -> assert(entry >= least) }
    od
}
