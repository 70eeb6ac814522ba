/* One key with one tag, one instance with two callers, one writer, a bus that
 * loses events and a Redis that evicts any key at any moment.
 *
 * Property: a Get that starts after an invalidation has settled never returns
 * an older value. Settled means that the instance has applied it (Strict), or
 * that a whole lease period has passed (Bounded).
 *
 * -DDROP=n removes guard n of docs/guarantees.md; each removal must break the
 * property.
 * Not modelled: failover, queued commands, several partitions, expiry. */

#ifndef DROP
#define DROP 0
#endif
#define WRITES 2
#define EVICTIONS 2

byte db, settled;

/* Redis. */
byte epoch = 1, seq;
bool entry;  byte entryVal, entryVer, entryEpoch;
bool stamp;  byte stampBorn;
bool tombs = true; byte floor, keyTomb, tagTomb;

/* Lease time, counted in commits: a lease taken after commit n is still
 * running while elapsed <= n. */
byte commits, elapsed;

/* The instance. */
byte seenEpoch = 1, seenSeq, leaseFrom;
bool l1; byte l1Val;
bool flying; byte flightVal, flightEpoch, flightSeq;

#define LEASED (DROP == 6 || leaseFrom >= elapsed)
#define CURRENT(e, s) (seenEpoch == e && seenSeq <= s)
#define L2_VALID (entry && entryEpoch == epoch && \
    ((stamp && stampBorn <= entryVer) || (DROP == 1 && !stamp && tagTomb <= entryVer)))

inline catchUp(e, s) {
    if
    :: e > seenEpoch || (e == seenEpoch && s > seenSeq) -> l1 = false; seenEpoch = e; seenSeq = s
    :: else
    fi
}

inline restoreTombs() {
    if
    :: !tombs -> tombs = true; floor = (DROP == 3 -> 0 : seq)
    :: else
    fi
}

active proctype writer() {
    byte e, s;
    do
    :: db < WRITES ->
        db++;
        atomic {
            restoreTombs(); seq++; commits++; e = epoch; s = seq;
            if
            :: entry = false; keyTomb = seq
            :: stamp = false; tagTomb = seq
            fi
        }
        if
        :: atomic { (seenEpoch == e && seenSeq + 1 == s) -> catchUp(e, s) } /* delivered */
        :: skip                                                             /* lost */
        fi;
        atomic {
            if
            :: seenEpoch > e || (seenEpoch == e && seenSeq >= s)
            :: elapsed = commits
            fi;
            settled = db
        }
    :: else -> break
    od
}

active proctype evictor() {
    byte n;
    do
    :: atomic { n < EVICTIONS -> n++;
        if
        :: entry = false
        :: stamp = false
        :: tombs = false; keyTomb = 0; tagTomb = 0
        :: epoch++; seq = 0; tombs = true; floor = 0; keyTomb = 0; tagTomb = 0 /* head lost */
        fi }
    :: break
    od
}

active proctype renewer() {
    byte e, s, from;
end: do
    :: atomic { e = epoch; s = seq; from = commits }
       atomic { catchUp(e, s); leaseFrom = (DROP == 7 -> commits : from); e = 0; s = 0; from = 0 }
    od
}

active [2] proctype caller() {
    byte least, v, e, s; bool hit;
    least = settled;
    if
    :: DROP == 8 -> atomic { hit = l1; v = l1Val }; hit = hit && LEASED
    :: else -> hit = LEASED; atomic { hit = hit && l1; v = l1Val }
    fi;
    if :: hit -> goto done :: else fi;
lead:
    if
    :: atomic { !flying -> flying = true }
    :: flying ->
        atomic { !flying -> v = flightVal; e = flightEpoch; s = flightSeq }
        hit = LEASED;
        if :: DROP == 5 || (hit && CURRENT(e, s)) -> goto done :: else -> goto lead fi
    fi;
    atomic { e = epoch; s = seq; hit = L2_VALID; v = entryVal }
    if
    :: !hit ->
        v = db;
        atomic {
            restoreTombs();
            if
            :: e == epoch && s >= floor && keyTomb <= s && (DROP == 2 || tagTomb <= s) ->
                if :: !stamp || stampBorn > seq -> stamp = true; stampBorn = seq :: else fi;
                entry = true; entryVal = v; entryVer = seq; entryEpoch = epoch; s = seq; hit = true
            :: else
            fi
        }
    :: else
    fi;
    atomic {
        if :: hit && (DROP == 4 || CURRENT(e, s)) -> l1 = true; l1Val = v :: else fi;
        flightVal = v; flightEpoch = e; flightSeq = s; flying = false
    }
done:
    assert(v >= least)
}
