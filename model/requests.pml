/* Queued requests. One key, two instances, one Redis that either of them can
 * fail to reach for any length of time, and a stream that can be purged.
 * The reader loses NATS, and instances are replaced by new ones. No committer
 * lives to publish its event.
 *
 * Property: a lease after an invalidation was acknowledged, by either server,
 * no instance returns an older value, within the limits that clock() spells out.
 *
 * -DDROP=n removes one mechanism. */

#define REQUEST_REACHES_L1     1
#define REQUEST_REACHES_LOADS  2
#define PENDING_NAMES          3
#define LEASE_NEEDS_STREAM     4
#define PENDING_STOPS_PROGRESS 5
#define ANYONE_COMMITS         6
#define HOLE_IS_PENDING        7
#define HOLE_SUSPENDS_L1       8
#define MARKER_CATCHES_UP      9
#define MARKER_AFTER_CUT       10
#define MARKER_AFTER_LOSS      11
#define REPORTED_REACHES_L1    12
#define HEAD_REMOVES_HOLE      13

#define WRITES 2
#define FAULTS 1

/* The source's value counts its writes, from 1. A tier that holds 0 is empty. */
byte db = 1, faults;

/* Redis. */
byte head, progress, entry = 1;

/* The stream holds requests (0) and events (their sequences). Those up to
 * purged are gone. */
byte stream[WRITES], length, purged;

/* pending has a bit for each stream sequence that is a request or a hole. */
typedef Instance { byte through, done, reported, pending, holes }
Instance inst[2];

/* Instance 0 reads, and loads once. Instance 1 is only a third party. The leases
 * run until clock() ends them. */
byte applied, l1, l1Seq, loading, loadSeq;
bool loaded, claimed, overtaken;
bool cut, unproven, elapsed, read = true, checked = true, marked = true;

/* The last invalidation, as a stream sequence or an unpublished event, and what
 * the reader is held to. */
byte request, unpublished; bool helped;
byte leastByRedis, leastWithNATS, leastByMarker;

#define I inst[me]
#define READER    (me == 0)
#define ONLINE    !(READER && cut)
#define UPTO(n)   ((1 << (n)) - 1)
#define FIRST_PENDING (I.pending & 1 -> 1 : 2)
#define LEASED    (read && (cut || checked || DROP == LEASE_NEEDS_STREAM))
#define AWAITS_COMMIT   (I.pending & ~UPTO(progress) && DROP != PENDING_NAMES)
#define SUSPENDED (I.holes && DROP != HOLE_SUSPENDS_L1)

inline atLeast(x, y) { x = (x < y -> y : x) }
inline dropL1() { l1 = 0; l1Seq = 0 }
inline endLoad() { loading = 0; loadSeq = 0; claimed = false; overtaken = false }
inline endLeases() { read = false; checked = false; marked = false }

inline invalidateL1() {
    if :: READER -> dropL1(); overtaken = loading && DROP != REQUEST_REACHES_LOADS :: else fi
}

inline apply(s) {
    if :: READER -> atLeast(applied, s); if :: l1Seq < s -> dropL1() :: else fi :: else fi
}

/* Any reply removes pending requests. Only a head that was caught up to removes holes. */
inline report() { I.reported = progress; I.pending = I.pending & ~UPTO(progress) | I.holes }
inline removeHoles() { I.holes = I.holes & ~UPTO(progress) }

inline renew() {
    n = (I.pending && DROP != PENDING_STOPS_PROGRESS -> FIRST_PENDING - 1 : I.through);
    if :: ONLINE -> atLeast(progress, n) :: else fi;
    apply(head);
    if :: READER -> read = true; unproven = unproven && I.holes & ~UPTO(progress) :: else fi;
    removeHoles(); report(); I.done = progress; n = 0
}

inline consume() {
    n = 1 << I.through; I.through++;
    if
    :: I.through <= purged && I.through > I.done ->
        unproven = unproven || READER && DROP != MARKER_AFTER_LOSS;
        if :: DROP != HOLE_IS_PENDING -> I.pending = I.pending | n; I.holes = I.holes | n :: else fi
    :: I.through > purged && stream[I.through - 1] -> n = stream[I.through - 1]; apply(n)
    :: I.through > purged && !stream[I.through - 1] && I.through > (DROP == REPORTED_REACHES_L1 -> I.reported : I.done) ->
        if :: I.through > I.reported -> I.pending = I.pending | n :: else fi;
        if :: DROP != REQUEST_REACHES_L1 -> invalidateL1() :: else fi
    :: else
    fi;
    n = 0
}

/* The script skips what another committer has begun, and reports the progress. */
inline drain() {
    if
    :: progress < FIRST_PENDING -> head++; entry = 0; progress = I.through; apply(head); removeHoles()
    :: else -> if :: DROP == HEAD_REMOVES_HOLE -> removeHoles() :: else fi
    fi;
    report()
}

inline serve(v, byRedis) {
    assert(v >= (byRedis -> leastByRedis : leastByMarker) && (cut || v >= leastWithNATS))
}

inline restart() {
    I.through = 0; I.done = 0; I.reported = 0; I.pending = 0; I.holes = 0;
    if
    :: READER -> applied = 0; cut = false; unproven = false; dropL1(); endLoad(); if :: elapsed -> endLeases() :: else fi
    :: else
    fi
}

active [2] proctype instance() {
    byte me = _pid, n;
    do
    :: d_step { renew() }

    /* The durable consumer's choice, instance 0, may never get round to it. */
    :: d_step { I.pending ->
        helped = helped || request && !elapsed && I.through >= request && progress < FIRST_PENDING;
        if :: READER || DROP != ANYONE_COMMITS -> drain() :: else fi }

    :: d_step { ONLINE && I.through < length -> consume() }
    :: d_step { ONLINE && I.through < I.done -> I.through = I.done }
    :: d_step { faults < FAULTS -> faults++; restart() }
    od
}

active proctype reader() {
    byte me;
    do
    :: d_step { !cut && I.through == length -> checked = true }
    :: d_step { !cut && (I.through == length || DROP == MARKER_CATCHES_UP) ->
        if :: unproven -> invalidateL1(); unproven = false :: else fi;
        marked = true }

    :: d_step { l1 && LEASED && !SUSPENDED -> serve(l1, true) }
    :: d_step { l1 && marked -> serve(l1, false) }
    :: d_step { entry && !AWAITS_COMMIT && LEASED -> serve(entry, true); l1 = entry; l1Seq = head }

    :: d_step { !loaded -> loaded = true; loading = db; loadSeq = applied }
    :: d_step { !loaded && LEASED -> loaded = true; loading = db; loadSeq = head; claimed = true }
    :: d_step { claimed && loadSeq == head -> entry = loading; claimed = false }
    :: d_step { loading ->
        if :: !overtaken && loadSeq >= applied -> l1 = loading; l1Seq = loadSeq :: else fi;
        endLoad() }

    :: d_step { faults < FAULTS && !cut -> faults++; cut = true }
    :: d_step { cut -> cut = false }
    od
}

active proctype senders() {
    do
    :: d_step { db <= WRITES && !unpublished && !elapsed -> db++; length++; request = length; helped = false }
    :: d_step { db <= WRITES && !unpublished && !elapsed ->
        db++; head++; entry = 0; unpublished = head; request = 0; helped = false }
    :: d_step { unpublished -> stream[length] = unpublished; length++; unpublished = 0 }
    :: d_step { faults < FAULTS && purged < length -> faults++; purged = length }
    od
}

/* A whole lease passes. An invalidation that only one server has holds for a
 * reader who reaches that server, and for one who was cut from NATS meanwhile. */
active proctype clock() {
    d_step { db > 1 ->
        elapsed = true; endLeases();
        unproven = unproven || cut && DROP != MARKER_AFTER_CUT;
        if :: !unpublished -> leastWithNATS = db :: else fi;
        if :: !unpublished || cut -> leastByMarker = db :: else fi;
        if :: !request || helped -> leastByRedis = db :: else fi;
        request = 0; helped = false
    }
}
