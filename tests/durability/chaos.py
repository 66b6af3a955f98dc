"""Random faults against a simulated shard: `python -m tests.durability.chaos FIRST COUNT`."""

from tests.durability.copies import BrokenPromiseError
from tests.durability.shard import Shard
from tests.support.seeds import main

STEPS = 400


class Chaos:
    def __init__(self, seed, rules=None):
        self.shard = Shard(seed, nodes=2 + seed % 3, sentinels=5 if seed % 5 == 0 else 3, rules=rules)
        self.random = self.shard.random
        self.backups = {}
        ordinary = {
            self.write: 10,
            self.read: 3,
            self.pass_time: 10,
            self.stream: 10,
            self.acknowledge: 10,
            self.send_report: 10,
            self.deliver: 25,
            self.calm: 3,
        }
        faults = [
            self.promote,
            self.repoint_replica,
            self.repoint_sentinel,
            self.fail_over,
            self.vote,
            self.crash,
            self.lose_data,
            self.break_link,
            self.partition,
            self.restart_sentinel,
            self.wipe_sentinel,
        ]
        if seed % 2:  # These take members out so often that rarer sequences would not play out.
            faults += [self.freeze_or_mend_disk, self.diverge, self.depose]
        # Each seed favours its own faults, since an even mix seldom lets a rare sequence play out.
        weights = ordinary | {fault: self.random.choice([0, 0.3, 1, 2]) for fault in faults}
        self.actions, self.weights = list(weights), list(weights.values())

    def run(self):
        for action in self.random.choices(self.actions, self.weights, k=STEPS):
            action(self.random.choice(self.shard.nodes))
            self.shard.check()
        self.heal()

    def write(self, node):
        node.write(flushes=len(self.shard.entries) % 5 == 0)

    def read(self, node):
        node.read()

    def pass_time(self, node):
        self.shard.now_ms += self.random.choice([10, 100, 100, 1000])
        node.tick()

    def stream(self, node):
        if node.follows and self.shard.can_talk(node, node.follows):
            node.connect()
            node.receive_stream()

    def acknowledge(self, node):
        if node.follows and self.shard.can_talk(node, node.follows):
            node.deliver_acknowledgement()

    def send_report(self, _node):
        sentinel = self.any_sentinel()
        self.shard.in_flight.append((sentinel, sentinel.watches, sentinel.report(), None))

    def deliver(self, _node):
        in_flight = self.shard.in_flight
        if not in_flight:
            return
        index = self.random.randrange(len(in_flight))
        sentinel, node, report, proposal = in_flight[index]
        if self.random.random() < 0.8:
            del in_flight[index]
        if not self.shard.can_talk(sentinel, node) or self.random.random() < 0.1:
            return
        if proposal is not None:
            sentinel.store.receive(self.shard.now_ms, proposal)
        elif node.roster is not None:
            node.hear(report)
            in_flight.append((sentinel, node, None, node.roster.proposer.proposal))

    def calm(self, _node):
        self.shard.settle(self.random.randint(1, 4), self.random.choice([100, 700]))

    def promote(self, node):
        if node.roster is None:
            node.promote()

    def repoint_replica(self, node):
        node.follow(self.random.choice([other for other in self.shard.nodes if other is not node]))

    def repoint_sentinel(self, node):
        self.any_sentinel().watches = node

    def fail_over(self, node):
        self.shard.make_primary(node)

    def depose(self, node):
        """Another node takes over and is written to, while the primary is cut off and knows nothing."""
        shard = self.shard
        shard.isolated = {other for other in shard.nodes if other.is_leading and other is not node}
        shard.make_primary(node)
        shard.settle(4)
        node.write()
        shard.settle(1)

    def vote(self, _node):
        self.any_sentinel().store.fence(self.shard.now_ms)

    def crash(self, node):
        self.backups[node] = set(node.data)
        node.restart()

    def lose_data(self, node):
        node.restart(data=set(self.backups.get(node, ())))

    def freeze_or_mend_disk(self, node):
        if node.frozen_disk is None and self.random.random() < 0.5:
            node.freeze_disk()
        else:
            node.mend_disk()

    def diverge(self, node):
        node.fails_next_write = True

    def break_link(self, node):
        node.disconnect()

    def partition(self, _node):
        everyone = self.shard.nodes + self.shard.sentinels
        self.shard.isolated = set(self.random.sample(everyone, self.random.randint(0, 3)))

    def restart_sentinel(self, _node):
        self.any_sentinel().restart()

    def wipe_sentinel(self, _node):
        """One at a time: the promise needs a majority of the sentinels to keep their state."""
        registers = [sentinel.store.register for sentinel in self.shard.sentinels]
        voters = {register.voter for register in registers}
        if all(register.stored and set(register.stored.voters) == voters for register in registers):
            self.any_sentinel().wipe()

    def any_sentinel(self):
        return self.random.choice(self.shard.sentinels)

    def heal(self):
        """Once the faults stop, some node must lead and take writes, with every node in the set."""
        shard = self.shard
        shard.isolated.clear()
        for node in shard.nodes:
            node.mend_disk()
            node.fails_next_write = False
        for node in shard.nodes:
            shard.make_primary(node)
            shard.settle(8, 700)
            if node.is_leading:
                break
        else:
            # A claim may or may not see a change that only a minority stored.
            proposed = node.roster.proposer.excluded_by.members
            sure_members = [
                each for each in shard.nodes if shard.is_member(each) and each.copy_id in proposed
            ]
            assert not sure_members, "a member was passed over"
            shard.shown.clear()
            node.accept_loss()
            shard.settle(8, 700)
        node.write()
        node.read()
        shard.settle(10, 700)
        assert not node.held, "writes did not resume"
        assert all(shard.is_member(other) and other.data == node.data for other in shard.nodes)


def run_seed(seed, rules=None):
    try:
        Chaos(seed, rules).run()
    except Exception as error:
        error.add_note(f"seed {seed}")
        raise


def first_seed_that_breaks(rules, seeds):
    for seed in range(seeds):
        try:
            run_seed(seed, rules)
        except BrokenPromiseError:
            return seed
        except AssertionError:
            continue  # A broken rule may also stall the shard, which is not the failure sought.
    return None


if __name__ == "__main__":
    main(run_seed)
