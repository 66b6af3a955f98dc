"""What must hold of a cluster after every step, whatever the faults."""

from collections import defaultdict

from node.cluster.protocol.messages import Kind


class Invariants:
    def __init__(self):
        self.promotions = []  # Names, in order.
        # Off once an operator has taken an epoch without a vote, as such epochs may coincide.
        self.epochs_are_unique = True
        self._checked = {}
        self._epochs = {}
        self._was_replica = {}
        self._votes = defaultdict(dict)  # By voter, then by epoch: the candidate.
        self._winners = {}
        self._claims = defaultdict(dict)  # By config epoch, then by owner: its slots.

    def sent(self, node, receiver, message):
        if message.kind is Kind.VOTE:
            backed = self._votes[node.name].setdefault(message.current_epoch, receiver.id)
            assert backed == receiver.id, f"{node.name} voted twice in epoch {message.current_epoch}"

    def check(self, node):
        state = (node, node.topology.revision)
        if self._checked.get(node.name) != state:
            self._checked[node.name] = state
            self._no_vote_is_forgotten(node)
            self._epochs_never_fall(node)
            self._one_leader_per_epoch(node)
            self._one_owner_per_slot(node)

    def _no_vote_is_forgotten(self, node):
        latest = max(self._votes[node.name], default=0)
        assert node.topology.last_vote_epoch >= latest, f"{node.name} forgot its vote in epoch {latest}"

    def _epochs_never_fall(self, node):
        # A replica's own config epoch is not stored, as it claims nothing.
        epochs = (node.topology.current_epoch, node.myself.config_epoch if node.myself.is_primary else 0)
        current, config = self._epochs.get(node.name, (0, 0))
        assert epochs[0] >= current, f"the current epoch of {node.name} fell"
        assert node.myself.is_replica or epochs[1] >= config, f"the config epoch of {node.name} fell"
        if not node.disk.is_full:
            self._epochs[node.name] = (epochs[0], max(config, epochs[1]))

    def _one_leader_per_epoch(self, node):
        myself = node.myself
        previous, was_replica = self._was_replica.get(node.name, (None, False))
        self._was_replica[node.name] = (node, myself.is_replica)
        if previous is node and was_replica and myself.is_primary:
            self.promotions.append(node.name)
            if self.epochs_are_unique:
                winner = self._winners.setdefault(myself.config_epoch, node.name)
                assert winner == node.name, f"{winner} and {node.name} both won epoch {myself.config_epoch}"
                assert node.disk.shard == myself.shard_id, f"{node.name} won without its shard's data"

    def _one_owner_per_slot(self, node):
        seen = 0
        for owner in node.topology.owners():
            assert not seen & owner.slots, f"{node.name} gives one slot to two owners"
            seen |= owner.slots
            claims = self._claims[owner.config_epoch]
            if self.epochs_are_unique and claims.get(owner.id) != owner.slots:
                claims[owner.id] = owner.slots
                shared = any(other != owner.id and slots & owner.slots for other, slots in claims.items())
                assert not shared, f"a slot has two owners in epoch {owner.config_epoch}"
        assert seen == node.topology.assigned
