/* Rewinds. A stream that loses its last messages and uses their sequences again,
 * and one instance, which may start at any time. Live messages may be lost, late
 * or out of order, and so may the answers to its checks and reads.
 *
 * A message is named by its stored time. Any one of them is the request that is
 * judged, and the run ends before it is committed.
 *
 * Properties: a check that found the request in the stream ends with it pending.
 * So does its live delivery. It stays pending until its commit, even if the stream loses
 * the request. And all the progress that the instance reports is HONEST.
 *
 * The last lets one instance stand for a fleet: each head that it reads may hold
 * any honest progress, whoever wrote it and however late the write arrived.
 *
 * -DDROP=n removes one mechanism. */

#define TIME_COVERS         1
#define OWN_TIME            2
#define READ_BEFORE_SKIP    3
#define RECONNECT           4
#define FREEZE              5
#define ANCHOR              6
#define ANCHOR_PAST_END     7
#define UNANCHORED          8
#define OLD_ANSWER          9
#define OLD_MESSAGE         10
#define REUSED_SEQUENCE     11
#define UNCONDITIONAL       12
#define UNCONDITIONAL_STOPS 13
#define COVERED_WAITS       14
#define COVERED_STOPS       15
#define REUSED_IN_DOUBT     16

#define MESSAGES 3
#define REWINDS  2

/* The stream. at[s] is the time of the message at s, and seqOf outlives a rewind.
 * Each rewind is a reconnect. lostAt is when one took the request. */
byte at[MESSAGES + 1], seqOf[MESSAGES + 1], last, clock, rewinds, request, lostAt;

/* A live message on its way, and the link that it came over. */
byte wire, wireLink;

/* These are the fields of the same names in the code. seen has a bit for each sequence. */
typedef Progress { byte seq, time }
Progress consumed, before;
byte seen, through, newest, latest, anchor, link;
bool doubted, unanchored;

mtype = { none, waiting, covered, unconditional };
mtype pending = none;
byte coveredAt;

/* The check: what the stream had reached when it began, and what it found. */
byte reached, infoEnd, infoLink;
bool due;

#define COVERS(n, t, msg) (seqOf[msg] <= n && (msg <= t || DROP == TIME_COVERS))
#define HAS(s)    (seen & 1 << (s))
#define STORED    (request && !lostAt)
#define REUSED    (HAS(seqOf[wire]) && wire > (doubted && DROP != REUSED_IN_DOUBT -> consumed.time : latest) && DROP != REUSED_SEQUENCE)
#define OUTDATED  (link > infoLink && DROP != OLD_ANSWER)

/* Progress covers the request only if its writer knew nothing but a later history. */
#define HONEST(n, t) (!request || n < seqOf[request] || t < request || lostAt && t > lostAt)

#define STOPS   (pending == waiting || pending == unconditional && DROP != UNCONDITIONAL_STOPS || pending == covered && DROP != COVERED_STOPS)
#define REPORTED (STOPS && consumed.seq >= seqOf[request] -> seqOf[request] - 1 : consumed.seq)

inline atLeast(x, y) { x = (x < y -> y : x) }
inline store() { clock++; last++; at[last] = clock; seqOf[clock] = last }

inline noteSeen(msg) {
    do :: through < MESSAGES && HAS(through + 1) -> through++ :: else -> break od;
    atLeast(latest, msg);
    if :: seqOf[msg] > seqOf[newest] -> newest = msg :: else fi;
    if :: !doubted || DROP == FREEZE -> consumed.seq = through; consumed.time = latest; anchor = newest :: else fi
}

inline take(msg) {
    if
    :: !HAS(seqOf[msg]) ->
        if :: msg == request && pending == none -> pending = waiting :: else fi;
        seen = seen | 1 << seqOf[msg]; noteSeen(msg)
    :: else
    fi
}

/* Any head that covers the message will do. The one that covers least is the
 * likeliest to be honest. */
#define HEAD_COVERS(msg) (HONEST(seqOf[msg], msg) || DROP == TIME_COVERS || DROP == READ_BEFORE_SKIP)

inline skipThrough(msg) { seen = seen | (2 << seqOf[msg]) - 2; noteSeen(msg) }

inline doubt() { doubted = anchor > 0 }

inline noteLink(l) {
    if
    :: l > link ->
        link = l; unanchored = unanchored || doubted && newest != anchor && DROP != UNANCHORED;
        if :: DROP != RECONNECT -> doubt() :: else fi
    :: else
    fi
}

inline startOver() {
    before.seq = consumed.seq; before.time = consumed.time; consumed.seq = 0; consumed.time = 0;
    seen = 0; through = 0; newest = 0; latest = 0; anchor = 0; doubted = false; unanchored = false;
    if :: pending != none -> pending = (DROP == UNCONDITIONAL -> waiting : unconditional); coveredAt = 0 :: else fi
}

active proctype checker() {
    byte got;
begin:
    atomic { got = 0; infoEnd = 0; infoLink = 0; due = false; reached = seqOf[newest] }
    atomic { infoEnd = at[last]; infoLink = rewinds; due = STORED }
    atomic {
        noteLink(infoLink);
        if
        :: seqOf[infoEnd] < reached || unanchored -> reached = 0; startOver(); goto catchUp
        :: else -> reached = 0; if :: !doubted -> goto catchUp :: else fi
        fi
    }
    /* A read fails unless it is made over the check's link. */
    atomic { if :: rewinds == infoLink -> got = at[seqOf[anchor]] :: else -> goto begin fi }
    atomic {
        if
        :: OUTDATED -> goto begin
        :: else ->
            if
            :: got == anchor || got && DROP == ANCHOR || !got && DROP == ANCHOR_PAST_END -> doubted = link > infoLink; noteSeen(0)
            :: else -> startOver()
            fi
        fi;
        got = 0
    }
catchUp:
    atomic {
        if
        :: OUTDATED -> goto begin
        :: !OUTDATED && through >= seqOf[infoEnd] -> assert(!due || pending != none || lostAt); goto begin
        :: !OUTDATED && through < seqOf[infoEnd] ->
            if
            :: HEAD_COVERS(infoEnd) || COVERS(before.seq, before.time, infoEnd) -> skipThrough(infoEnd); goto catchUp
            :: rewinds != infoLink -> goto begin
            :: rewinds == infoLink ->
                got = through + 1;
                do :: got < seqOf[infoEnd] -> got++ :: break od;
                got = at[got]
            fi
        fi
    }
    atomic {
        if
        :: OUTDATED -> goto begin
        :: !OUTDATED && HAS(seqOf[got])
        :: !OUTDATED && !HAS(seqOf[got]) ->
            if
            :: HEAD_COVERS(got) || COVERS(before.seq, before.time, got) -> skipThrough(got)
            :: take(got)
            fi
        fi;
        got = 0; goto catchUp
    }
}

active proctype instance() {
    byte t;
    do
    :: d_step { wire ->
        noteLink(wireLink);
        if
        :: !REUSED && wire > before.time && (wireLink == link || DROP == OLD_MESSAGE) -> take(wire)
        :: else -> if :: wire == request -> pending = unconditional; coveredAt = 0 :: else fi
        fi;
        assert(wire != request || pending != none || lostAt);
        wire = 0; wireLink = 0 }

    /* A gap in the feed, or a check that fails. */
    :: d_step { doubt() }

    /* Only progress from after the request was lost can cover it. */
    :: atomic { pending == waiting && lostAt && clock > lostAt ->
        pending = covered; coveredAt = lostAt + 1 }
    :: d_step { pending == covered -> assert(coveredAt > consumed.time && DROP != COVERED_WAITS) }

    :: d_step { t = (DROP == OWN_TIME -> clock : consumed.time); assert(HONEST(REPORTED, t)); t = 0 }
    od
}

active proctype server() {
    do
    :: d_step { !request -> store(); request = clock }
    :: d_step { clock < MESSAGES - !request -> store() }
    :: atomic { !wire && last ->
        wire = last; wireLink = rewinds;
        do :: wire > 1 -> wire-- :: break od;
        wire = at[wire] }
    :: atomic { rewinds < REWINDS ->
        rewinds++;
        do :: last -> lostAt = (at[last] == request -> clock : lostAt); at[last] = 0; last-- :: break od }
    od
}
