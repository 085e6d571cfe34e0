"""One sweep, from the last layer to the first, over new states and the points that are kept."""

from collections.abc import Callable, Mapping

import numpy as np

from ddp.arrays import Floats, Mask, distinct_rows
from ddp.engine.executors.executor import Executor
from ddp.engine.graph.layers import Family, Layer, layers
from ddp.engine.graph.network import Network
from ddp.engine.proofs.extrapolation import Extrapolation
from ddp.kernels.jit import clock
from ddp.oracles.adversaries.batches import LOWER, SLOPE, UPPER, Batch

#: A new state within this many units of another is left out.
_SAME = 2.0**-36
#: Inherited points are valued again once a later layer has this many times the points that it had.
_STALE = 1.5
#: A sweep that is short of time leaves no state out of a batch smaller than this.
_FEW_STATES = 64
#: Python's work on a node in a sweep, in nanoseconds.
_CALL = 400_000


class Sweep:
    def __init__(self, network: Network, executor: Executor, inherited: dict[int, int]) -> None:
        self._network = network
        self._executor = executor
        self.layers = layers(network)
        self._extrapolations = {layer.cycle[0]: Extrapolation(network, layer) for layer in self.layers if layer.cycle}
        #: The points that each node had from an earlier run. They stay fresh until later nodes have many more.
        self.inherited = inherited
        #: Is shown each child's states and their batch.
        self.observer: Callable[[int, Floats, Batch], None] = lambda *_: None

    def backward(self, new: Mapping[int, list[Floats]], renew: bool, seconds: float = np.inf) -> None:
        """Evaluate these states, and with `renew` all kept points, from the last layer to the first.

        A sweep that does not reach the root moves no bound. So one that would take over `seconds` leaves states out.
        """
        pace = _Pace(seconds, sum(len(layer.families) for layer in self.layers))
        wanted, renew = renew, renew and not any(self.inherited.values())
        for layer in reversed(self.layers):
            renew |= wanted and bool(layer.cycle)
            extrapolation = self._extrapolations[layer.cycle[0]] if layer.cycle and renew else None
            if extrapolation:
                extrapolation.remember()
            for family in reversed(layer.families):
                self._evaluate(family, *pace.affordable(*self._gather(family, new, renew)))
            if extrapolation:
                extrapolation.extend()
            renew |= wanted and self._has_grown(layer)

    def _has_grown(self, layer: Layer) -> bool:
        nodes = [node for family in layer.families for node in family.parents]
        before = sum(self.inherited.get(node, 0) for node in nodes)
        return sum(len(self._network.futures[node].points) for node in nodes) > _STALE * before + _FEW_STATES

    def _evaluate(self, family: Family, states: Floats, wanted: Mask) -> None:
        network = self._network
        if not len(states):
            return
        network.context.counts["work"] += _CALL * len(family.parents)
        if family.edges.size == 1:
            needed, active = wanted, [0]
        else:
            needed = family.edges.T @ wanted
            active = np.flatnonzero(needed.any(axis=1)).tolist()
        calls = [(family.children[k], states[needed[k]]) for k in active]
        tables = {}
        for k, (child, own), batch in zip(active, calls, self._executor.evaluate(calls), strict=True):
            self._cut_off(child, own, batch)
            self.observer(child, own, batch)
            tables[child] = batch.table if len(own) == len(states) else _spread(batch.table, needed[k])
        for parent in family.parents:
            if not all(child in tables for child in network.children[parent]):
                continue
            rows = network.transitions[parent].combine_tables([tables[child] for child in network.children[parent]])
            future, known = network.futures[parent], rows[:, LOWER] > -np.inf
            slopes = rows[known, SLOPE:]
            future.add_cuts(slopes, rows[known, LOWER] - np.einsum("nd,nd->n", slopes, states[known]))
            known = rows[:, UPPER] < np.inf
            future.add_points(states[known], rows[known, UPPER])
        network.select(family.parents)

    def _gather(self, family: Family, new: Mapping[int, list[Floats]], renew: bool) -> tuple[Floats, Mask]:
        """The distinct states of a family, and for each parent those at which it wants a cut and a point."""
        futures = self._network.futures
        parts = [(i, futures[parent].points.vectors) for i, parent in enumerate(family.parents) if renew]
        points = sum(len(part[1]) for part in parts)
        parts += [(i, states) for i, parent in enumerate(family.parents) for states in new.get(parent, ())]
        parts = [part for part in parts if len(part[1])]
        if not parts:
            return np.zeros((0, 0)), np.zeros(0, bool)
        states = np.concatenate([part[1] for part in parts])
        first, which = distinct_rows((states / (_SAME * self._network.context.units.states)).round())
        # A point that another stood in for would keep its old value for ever.
        if len(twins := np.flatnonzero((states[:points] != states[first[which[:points]]]).any(axis=1))):
            apart, number = distinct_rows(states[twins])
            which[twins], first = len(first) + number, np.concatenate((first, twins[apart]))
        wanted = np.zeros((len(family.parents), len(first)), bool)
        start = 0
        for i, own in parts:
            rows, start = which[start : start + len(own)], start + len(own)
            wanted[i, rows] = True
        return states[first], wanted

    def _cut_off(self, child: int, states: Floats, batch: Batch) -> None:
        for i, violation, slope in batch.infeasible:
            for parent in self._network.parents[child]:
                self._network.futures[parent].add_feasibility_cut(slope, violation - float(slope @ states[i]))


class _Pace:
    """How many of each family's states there is time for."""

    def __init__(self, seconds: float, families: int) -> None:
        self._began, self._seconds, self._families, self._left, self._done = clock(), seconds, families, families, 0.0

    def affordable(self, states: Floats, wanted: Mask) -> tuple[Floats, Mask]:
        spent, share = clock() - self._began, 1.0
        if self._left < 0.9 * self._families and spent > 0.05 * self._seconds:
            share = min(max((self._seconds - spent) / (spent / self._done * self._left), 0.02), 1.0)
        self._left, self._done = self._left - 1, self._done + share
        if share == 1 or len(states) < _FEW_STATES:
            return states, wanted
        rows = np.linspace(0, len(states) - 1, int(share * len(states)) + 1).astype(int)
        return states[rows], wanted[:, rows]


def _spread(table: Floats, rows: Mask) -> Floats:
    """A table for some of the states as one for all, in which nothing is known of the others."""
    whole = np.zeros((len(rows), *table.shape[1:]))
    whole[..., LOWER], whole[..., UPPER] = -np.inf, np.inf
    whole[rows] = table
    return whole
