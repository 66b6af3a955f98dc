/* The in-sync set and the election, for spin: two nodes, three sentinels, every interleaving.
 *
 * Node 0 starts as primary of epoch 1 with both nodes in the set. Any node may be promoted at any time,
 * and a primary may try to drop or add the other at any time, which covers every failure detector.
 * A message that is lost or late is a step that is not taken, or is taken later.
 *
 * The voters are fixed and the mode stays on. Changes of voters, healing and lapsed sets are left to the
 * simulators, since they turn on sentinels that lose their state and on a promise that has been withdrawn.
 *
 * Defining one of the BREAK_ names removes a rule, and spin must then find a lost write.
 */
#define NODES 2
#define SENTINELS 3
#define MAX_EPOCH 3
#define MAX_CHANGES 2
#define MAX_WRITES 2
#define BIT(i) (1 << (i))
#define OTHER (1 - me)
#define IS_MAJORITY(mask) ((mask) == 3 || (mask) >= 5)

#ifdef BREAK_MEMBERSHIP
#define IS_MEMBER true
#else
#define IS_MEMBER (members & BIT(me))
#endif

#ifdef BREAK_STALE_SNAPSHOT
#define MAY_REPLACE true
#else
#define MAY_REPLACE (term[OTHER] <= epoch)
#endif

mtype = { replica, claiming, taking_over, leading };

/* Sentinels. A rank orders sets by epoch, then version. */
byte promised[SENTINELS] = 1, stored_rank[SENTINELS] = 8, stored_members[SENTINELS] = 3;

/* Nodes. Data is a set of writes, one bit each. */
mtype role[NODES];
byte data[NODES], term[NODES] = 1;

byte acknowledged, writes, changes, last_epoch = 1, leading_epoch = 1;

proctype node(byte me) {
    byte epoch = 1, rank = 8, members = 3; /* The set as last stored or read. */
    byte wanted, answers, seen, s;         /* A proposed set, who has answered, what the other has acknowledged. */
    bool joining;

end: do
    :: atomic { (role[me] == replica || role[me] == leading) && last_epoch < MAX_EPOCH ->
        /* A promotion, or a primary claiming again after a restart. */
        last_epoch++; epoch = last_epoch; role[me] = claiming;
        rank = 0; members = 0; wanted = 0; answers = 0; seen = 0; joining = false }

    :: atomic { role[me] == claiming && !IS_MAJORITY(answers) ->
        select(s : 0 .. 2);
        if
        :: promised[s] < epoch ->
            promised[s] = epoch; answers = answers | BIT(s);
            if
            :: stored_rank[s] > rank -> rank = stored_rank[s]; members = stored_members[s]
            :: else
            fi
        :: else
        fi; s = 0 }

    :: atomic { role[me] == claiming && IS_MAJORITY(answers) && IS_MEMBER ->
        role[me] = taking_over; wanted = BIT(me); rank = epoch * 8; answers = 0 }

    :: atomic { wanted && !IS_MAJORITY(answers) ->
        select(s : 0 .. 2);
        if
#ifdef BREAK_FENCING
        :: true ->
#else
        :: promised[s] <= epoch ->
#endif
            promised[s] = (promised[s] > epoch -> promised[s] : epoch);
            stored_rank[s] = rank; stored_members[s] = wanted; answers = answers | BIT(s)
        :: else
        fi; s = 0 }

    :: atomic { wanted && IS_MAJORITY(answers) ->
        members = wanted; wanted = 0; answers = 0; joining = false; role[me] = leading; term[me] = epoch;
        leading_epoch = (epoch > leading_epoch -> epoch : leading_epoch) }

    :: atomic { role[me] == leading && writes < MAX_WRITES -> data[me] = data[me] | BIT(writes); writes++ }

    :: atomic { role[me] == leading && role[OTHER] == replica && MAY_REPLACE ->
        data[OTHER] = data[me]; term[OTHER] = epoch; seen = data[me] }

    :: atomic { role[me] == leading ->
        /* The reply gate. */
        if
#if defined(BREAK_DROP)
        :: (wanted -> wanted : members) & BIT(OTHER) || joining ->
#elif defined(BREAK_ADD)
        :: members & BIT(OTHER) ->
#else
        :: (members | wanted) & BIT(OTHER) || joining ->
#endif
            acknowledged = acknowledged | seen
        :: else -> acknowledged = acknowledged | data[me]
        fi }

    :: atomic { role[me] == leading && !wanted && (members & BIT(OTHER)) && changes < MAX_CHANGES ->
        changes++; rank++; wanted = BIT(me) }

    :: atomic { role[me] == leading && !wanted && !(members & BIT(OTHER)) -> joining = !joining }

    :: atomic { role[me] == leading && !wanted && joining && changes < MAX_CHANGES &&
        (acknowledged & data[me] & ~seen) == 0 -> changes++; rank++; wanted = 3 }

    :: atomic { role[me] != replica ->
        role[me] = replica; rank = 0; members = 0; wanted = 0; answers = 0; seen = 0; joining = false }

    :: atomic { role[me] == leading && epoch == leading_epoch -> assert((acknowledged & ~data[me]) == 0) }
    od
}

init { atomic { role[0] = leading; role[1] = replica; run node(0); run node(1) } }
