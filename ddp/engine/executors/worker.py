"""The jobs of whoever holds a network: the run itself, one of its threads, or a process of a cluster."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ddp.arrays import Floats, Ints
from ddp.engine.graph.network import Network
from ddp.oracles.adversaries import batches
from ddp.oracles.adversaries.probes import probe
from ddp.solvers.ordering import curve_order, neighbourly
from ddp.solvers.programs.answers import Answers
from ddp.solvers.programs.layout import Side


class Change(NamedTuple):
    """A table's entries are the rows `order` of those that were sent last, followed by the `new` ones."""

    order: Ints
    new: Floats


class Knowledge(NamedTuple):
    """What a network knows of some nodes, for another to take on."""

    futures: Mapping[int, Mapping[str, Change]]
    recessions: Mapping[int, Mapping[str, Floats]]
    accuracy: float
    certify: bool


class Worker:
    def __init__(self, network: Network) -> None:
        self.network = network
        #: What a job keeps here for its next call.
        self.resident: Any = None
        self._received: dict[tuple[int, str], Floats] = {}

    def knowledge(self, nodes: Sequence[int], far: bool, ledger: dict[Any, Any]) -> Knowledge:
        """What has changed since the `ledger` was last written. With `far`, all the recession functions too."""
        network = self.network
        futures = {
            node: {name: _change(rows, ledger, (node, name)) for name, rows in network.futures[node].record().items()}
            for node in dict.fromkeys(nodes)
        }
        recessions = {node: own.record() for node, own in enumerate(network.recessions)} if far else {}
        return Knowledge(futures, recessions, network.context.accuracy, network.context.certify)

    def adopt(self, knowledge: Knowledge) -> None:
        self.network.context.accuracy = knowledge.accuracy
        self.network.context.certify = knowledge.certify
        for node, changes in knowledge.futures.items():
            record = {}
            for name, (order, new) in changes.items():
                rows = np.vstack((self._received.get((node, name), new[:0]), new))
                record[name] = self._received[node, name] = rows[order]
            self.network.futures[node].restore(record)
            self.network.futures[node].accuracy = knowledge.accuracy
        for node, recession in knowledge.recessions.items():
            self.network.recessions[node].restore(recession)

    def solve(self, child: int, observations: Floats, state: Floats, side: Side) -> Answers:
        """A child's stage at one state."""
        return self.network.oracles[child].stage.solver(side).solve(state, observations)

    def evaluate(self, child: int, states: Floats) -> batches.Batch:
        """A child's answers at these states."""
        order = neighbourly(states / self.network.context.units.states)
        self.network.context.counts["oracle calls"] += len(states)
        return batches.evaluate(self.network.oracles[child], states[order]).unsorted(order)

    def advance(self, child: int, states: Floats, importance: Floats, seed: int) -> Floats:
        """The states that paths from these leave a child in, in any order."""
        states = states[neighbourly(states / self.network.context.units.states)]
        found = batches.advance(self.network.oracles[child], states, importance, np.random.default_rng(seed))
        return self.network.swept(found[~np.isnan(found).any(axis=1)], 1e-6)

    def probe(self, child: int, rows: Floats, seed: int) -> Floats:
        """As `probes.probe`, for rows of a state and then an observation's number."""
        rows = rows[curve_order(rows[:, :-1] / self.network.context.units.states)]
        return probe(self.network.oracles[child], rows[:, :-1], rows[:, -1].astype(int), np.random.default_rng(seed))


def _change(rows: Floats, ledger: dict[Any, Any], key: tuple[int, str]) -> Change:
    """A row is known by a hash of its bits. Should two collide, one true entry stands in for another."""
    bits = np.ascontiguousarray(rows).view(np.uint64)
    hashes = (bits ^ bits >> np.uint64(32)) @ np.random.default_rng(0).integers(
        2**64, size=bits.shape[1], dtype=np.uint64
    )
    sent = ledger.get(key, hashes[:0])
    _, first, which = np.unique(np.append(sent, hashes), return_index=True, return_inverse=True)
    order = first[which[len(sent) :]]
    new = order >= len(sent)
    order[new] = len(sent) + np.arange(np.count_nonzero(new))
    ledger[key] = hashes
    return Change(order, rows[new])
