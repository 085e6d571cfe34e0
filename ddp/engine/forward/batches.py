"""Where the next sweep gets its new states: from paths, which explore, and from probes, which refine.

The gap at the root is the sum over the nodes of the local errors (see oracles/adversaries/probes.py), each weighed
by how much the root's upper value rests on it. Probes reach states in just that proportion, by going from point to
point as the upper answers do. They are cheap, so many are sent, and those with large errors are chosen.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ddp.arrays import Floats, Ints
from ddp.engine.executors.executor import Executor
from ddp.engine.forward.flow import Flow
from ddp.engine.graph.layers import Layer
from ddp.engine.graph.network import Network
from ddp.engine.heuristics import Heuristics
from ddp.oracles.adversaries.batches import Batch
from ddp.oracles.adversaries.probes import can_probe
from ddp.oracles.adversaries.samples import SampleOracle
from ddp.solvers.ordering import curve_order

#: Probes for each state that they choose: a third of a stage's outcomes, within these limits.
_PROBES = 4, 12
#: A state is chosen in proportion to this power of its error, since a new point lowers its neighbours' errors too.
_POWER = 0.7
_GOLDEN = (5**0.5 - 1) / 2
States = dict[int, list[Floats]]


class Batches:
    def __init__(self, network: Network, layers: Sequence[Layer], executor: Executor, heuristics: Heuristics) -> None:
        self._network = network
        self._executor = executor
        self._heuristics = heuristics
        self._paths, self._probes = Flow(network, layers), Flow(network, layers)
        #: For each child, the sum over the last sweep's states of each observation's weight times its gap.
        self._importance: dict[int, Floats] = defaultdict(lambda: np.ones(0))
        self._gaps = np.ones(network.start)
        #: For each child with an adversary, the last sweep's states, and draws from the worst case at each.
        self._worst: dict[int, tuple[Floats, Ints]] = {}
        #: For each child, the mean error of the last probes, to that power.
        self._errors: dict[int, float] = {}

    def note(self, child: int, states: Floats, batch: Batch) -> None:
        """Keep where a child's gap lies."""
        if count := len(states):
            self._gaps[child], self._importance[child] = batch.importance.sum() / count, batch.importance
        if batch.draws.size:
            self._worst[child] = states, batch.draws

    def find(self, count: int, bounded: bool, rng: np.random.Generator) -> States:
        """About `count` states for each layer. Only where both bounds are finite is there a gap to probe."""
        network, found, size = self._network, defaultdict[int, list[Floats]](list), len(self._network.initial)
        inner = [node for node in range(network.start) if network.children[node]]
        # With many states a point helps only if a path goes on from it.
        pays = bounded and size > 1 and not network.task.many_states and bool(inner)
        probed = (
            int(count * self._heuristics.probed)
            if pays and all(can_probe(network.oracles[node]) for node in inner)
            else 0
        )
        paths = np.tile(network.initial, (count - probed, 1))
        self._paths.run(paths, partial(self._advance, found, rng), self._towards_gaps, rng)
        if probed:
            each = int(np.clip(np.mean([self._executor.outcomes(node) for node in inner]) / 3, *_PROBES))
            mean = float(np.mean(list(self._errors.values()))) if self._errors else 0.0
            # A node with larger errors gets more of the states.
            steps = {n: each / np.clip((error / mean) ** 2, 0.1, 4.0) for n, error in self._errors.items() if mean}
            move = partial(self._probe, found, defaultdict(lambda: each, steps), rng)
            self._probes.run(np.tile(network.initial, (probed * each, 1)), move, self._towards_gaps, rng)
        return found

    def _advance(self, found: States, rng: np.random.Generator, arrivals: list[tuple[int, Floats]]) -> list[Floats]:
        calls = [(child, paths, self._importance[child], int(rng.integers(2**62))) for child, paths in arrivals]
        moved = self._executor.advance(calls)
        for (child, _), paths in zip(arrivals, moved, strict=True):
            found[child].append(paths)
        return moved

    def _probe(
        self, found: States, each: dict[int, float], rng: np.random.Generator, arrivals: list[tuple[int, Floats]]
    ) -> list[Floats]:
        """Choose one trial state for `each` of a node's probes. A chosen probe goes on from there."""
        size, units, moved = len(self._network.initial), self._network.context.units.states, []
        calls = [(child, self._observed(child, states, rng), int(rng.integers(2**62))) for child, states in arrivals]
        for (child, _), rows in zip(arrivals, self._executor.probe(calls), strict=True):
            rows = rows[curve_order(rows[:, size:-1] / units)]  # so that even draws are spread evenly in space
            sums = np.cumsum(rows[:, -1] ** _POWER)
            if len(rows) and sums[-1] > 0:
                self._errors[child] = sums[-1] / len(rows)
                step = self._errors[child] * each[child]
                chosen = np.unique(sums.searchsorted(np.arange(rng.random() * step, sums[-1], step)) % len(rows))
                rows[chosen, :size] = trials = self._network.swept(rows[chosen, size:-1], 1e-6)
                found[child].append(trials)
            moved.append(rows[:, :size])
        return moved

    def _observed(self, child: int, states: Floats, rng: np.random.Generator) -> Floats:
        """The states, each followed by an observation's number, drawn as the adversary weighs them near there."""
        oracle, units = self._network.oracles[child], self._network.context.units.states
        draws = (rng.random() + _GOLDEN * np.arange(len(states))) % 1
        if child in self._worst:
            known, picks = self._worst[child]
            near = KDTree(known / units).query(states / units)[1]
            return np.column_stack((states, picks[near, (draws * picks.shape[1]).astype(int)]))
        chances = oracle.probabilities if isinstance(oracle, SampleOracle) else np.ones(1)
        return np.column_stack((states, chances.cumsum()[:-1].searchsorted(draws)))

    def _towards_gaps(self, parent: int) -> Floats:
        chances = self._network.transitions[parent].chances
        guided = chances * self._gaps[list(self._network.children[parent])]
        return guided / guided.sum() if guided.any() else chances
