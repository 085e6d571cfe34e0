"""Paths that go where the gap is, in ever larger rounds, each followed by a sweep that values the kept points again.

A point's upper value rests on the later stages as they were when it was computed, so it goes stale. Renewing all of
them costs as much as finding them did, and is done whenever their number has grown by a fixed share.
"""

from collections import defaultdict, deque
from collections.abc import Callable

import numpy as np

from ddp.arrays import Floats
from ddp.engine.backward.backward import Backward
from ddp.engine.forward.batches import Batches
from ddp.engine.forward.flow import laps
from ddp.engine.forward.paths import by_gap, follow
from ddp.engine.proofs.corners import corners, corners_work, evaluate_corners
from ddp.engine.proofs.recession import prove_rays, rays_work
from ddp.engine.proofs.tubes import needs_tube
from ddp.engine.protocols import Bounds, Budget, ForwardPass, Step, Trials
from ddp.kernels.jit import clock

#: A solve takes longer by about this power of the number of points.
_DEARER = 0.2
#: What Python spends on a node in a sweep, in seconds. States that cost less than this in all come for free.
_OVERHEAD = 2e-4
#: After this many rounds without progress, and at each doubling of that, the states around a path are tried too.
#: They are two for each entry of the state, so there are also at least as many rounds as entries.
_STILL = 4


class Guided(ForwardPass):
    name = "paths guided by the gap"

    def __init__(self, backward: Backward, first: ForwardPass) -> None:
        """It waits for as long as the pass `first` has something to offer."""
        self._backward = backward
        self._network = network = backward.network
        self._executor = backward.executor
        self._heuristics = backward.heuristics
        self._first = first
        self._sweep = backward.sweep
        self._batches = Batches(network, self._sweep.layers, self._executor, self._heuristics)
        self._sweep.observer = self._batches.note
        self._recent: dict[int, deque[Floats]] = defaultdict(lambda: deque(maxlen=16))
        self._paths = 0
        self._price = max(rays_work(network), 1e-9)
        self._next_corners = 0
        self._since_renewal = 0.0
        #: The kept points and the gap of each round that renewed them.
        self._renewals: list[tuple[float, float]] = []
        self._gap = np.inf
        self._still = 0
        #: The seconds that the last renewal took to find a new state, and to value a state, in every layer.
        self._finding = self._valuing = 0.0
        #: Of a renewal under way: when it began, its states in a layer, and the gap before it.
        self._renewing: tuple[float, float, float] | None = None
        families = [(layer, family) for layer in self._sweep.layers for family in layer.families]
        self._steps = sum(len(layer.families) if layer.cycle else 1 for layer in self._sweep.layers)
        #: How many states a path adds to a layer, and about how long one state takes there.
        self._visits = max(laps(layer) for layer, _ in families)
        self._seconds = float(np.mean([self._executor.seconds(family.children[0]) for _, family in families]))
        #: Where there are so many nodes that any round takes long, the states that each of them gets at no more cost.
        many = network.start * _OVERHEAD > 0.05
        self._free = min(_OVERHEAD / self._seconds, 24.0) if many and self._seconds < _OVERHEAD / 2 else 0.0
        # With several states, parents seldom meet in one, and a child is solved for each of them.
        if len(network.initial) > 1:
            self._free *= network.start / sum(map(len, network.parents))

    def price(self) -> float:
        return self._price if self._first.price() == np.inf else np.inf

    def propose(self, budget: Budget, rng: np.random.Generator) -> Trials:
        network, heuristics = self._network, self._heuristics
        budget = budget._replace(gap=np.inf if needs_tube(network) else budget.gap)
        self._backward.loosen(budget.gap)
        deadline = clock() + 0.97 * budget.seconds
        if not self.enclose(budget):
            return Trials(paths=0, complete=True)
        began, kept = clock(), self._kept()
        count, last = self._size(budget, kept)
        self._paths += count
        self._since_renewal += count * self._visits
        due = self._since_renewal >= 0.5 * heuristics.growth * kept and self._sweeps_pay(budget)
        renew = last or count > heuristics.few_points or due
        path = follow(self._backward.convex, by_gap, rng, budget.gap)
        states = self._batches.find(count - 1, budget.gap < np.inf, rng) if count > 1 else defaultdict(list)
        stuck = self._is_stuck(budget) and count == 1
        for step in path[1:]:
            self._recent[step.node].append(step.state)
            if stuck:  # beside steep slopes, rounding hides that a slot's point is stale
                network.oracles[step.node].stage.forget()
            if renew or count > 1 or stuck:
                states[step.node].insert(0, self._around(step, rng) if stuck else step.state[None])
        if renew:
            self._finding = (clock() - began) / (count * self._visits)
            self._renewing = clock(), kept + count * self._visits, budget.gap
        alone = count == 1 and (not renew or kept <= heuristics.few_points)
        steps = path[1:] if alone or network.cyclic or any(step.cause for step in path) else []
        return Trials(steps, states, renew, deadline - clock(), count, path)

    def hear(self, bounds: Bounds) -> None:
        if self._renewing is None:
            return
        (began, states, gap), self._renewing = self._renewing, None
        self._valuing = (clock() - began) / states
        self._since_renewal = 0.0
        if not bounds.upper - bounds.lower < 0.98 * gap:
            self._sweep.inherited.clear()
        self._renewals.append((self._kept(), bounds.upper - bounds.lower))

    def enclose(self, budget: Budget) -> bool:
        """Prove the rays and evaluate the ranges' corners, and again now and then while there is no upper bound.

        False if the budget does not yet allow the corners.
        """
        network = self._network
        if not self._next_corners:
            prove_rays(network)
            self._price = corners_work(network)
            if self._price > budget.work:
                return False
            self._price = 0.0
        if not self._next_corners and not network.cyclic:
            self._sweep.backward({node: self._spread(states) for node, states in corners(network).items()}, False)
        elif not self._next_corners or (budget.gap == np.inf and self._paths >= self._next_corners):
            evaluate_corners(network, self._recent)
        else:
            return True
        self._next_corners = 2 * self._paths + 1
        return True

    def _spread(self, corners: Floats) -> list[Floats]:
        """The box's corners. With one state and many nodes, an even grid between them."""
        if len(corners) != 2 or not self._free:
            return [corners]
        return [np.linspace(corners[0], corners[1], 1 + max(round(self._free), 1))]

    def _is_stuck(self, budget: Budget) -> bool:
        self._still = self._still + 1 if budget.gap > 0.999 * self._gap else 0
        self._gap = budget.gap
        return self._still >= max(_STILL, len(self._network.initial)) and self._still.bit_count() == 1

    def _around(self, step: Step, rng: np.random.Generator) -> Floats:
        """A state, and a step each way along each axis. Steep rays can leave a gap that no path leads away from."""
        axes = np.diag(self._network.context.units.states * 10 ** rng.uniform(-3, 0))
        return np.asarray(
            np.vstack((step.state, np.clip(step.state + np.vstack((axes, -axes)), *self._network.ranges[step.node])))
        )

    def _sweeps_pay(self, budget: Budget) -> bool:
        """On a short horizon points go stale slowly, and single paths often finish before a sweep would pay."""
        single = self._heuristics.single_paths
        return bool(self._free or self._network.cyclic or budget.done >= min(single, 10 * single / self._steps))

    def _kept(self) -> float:
        """The points in a typical layer."""
        futures = self._network.futures
        families = (family for layer in self._sweep.layers for family in layer.families)
        return sum(max(len(futures[node].points) for node in family.parents) for family in families) / self._steps

    def _size(self, budget: Budget, kept: float) -> tuple[int, bool]:
        """The paths of this round, and whether it is meant to be the last."""
        states = min(
            self._heuristics.growth * max(kept - self._heuristics.few_points, 0.0),
            max(budget.done * self._visits - self._heuristics.few_points, 0.0),
        )
        states = states if self._sweeps_pay(budget) else 0.0
        states = max(states, self._free * self._network.start / self._steps)
        if self._seconds * self._executor.size > 10 * _OVERHEAD and budget.done:
            states = max(states, self._executor.size * self._visits)
        last = False
        if len(self._renewals) > 1 and states > self._heuristics.few_points:
            needed = max(self._needed(budget, kept), 0.25 * kept)
            states, last = self._in_time(min(states, needed), kept, 0.95 * budget.seconds)
        count = max(1, round(states / self._visits))
        return int(min(count, budget.iterations)), last or (count >= budget.iterations and kept > 0)

    def _in_time(self, states: float, kept: float, seconds: float) -> tuple[float, bool]:
        """The new states, changed so that the time ends with a full round, and whether this round is that one."""

        def cost(kept: float, new: float) -> float:
            return float((self._finding * new + self._valuing * (kept + new)) * (1 + new / kept) ** _DEARER)

        def affordable(total: Callable[[float], float]) -> float:
            """The share by which the points can grow."""
            return max((share for share in np.arange(0, 4, 0.02) if total(share) <= seconds), default=0.0)

        def two_rounds(share: float) -> float:
            return float(cost(kept, share * kept) * (1 + (1 + share) ** (1 + _DEARER)))

        if not kept or seconds > 2 * two_rounds(states / kept):
            return states, False
        if (share := affordable(two_rounds)) >= 0.5 * self._heuristics.growth:
            return min(share * kept, 1.5 * states), False
        return min(kept * affordable(lambda share: cost(kept, share * kept)), 3 * states), True

    def _needed(self, budget: Budget, kept: float) -> float:
        """The new states that would reach the wanted gap, if it goes on falling as a power of the points."""
        (before, wide), (now, narrow) = self._renewals[-2:]
        if not (0 < budget.wanted < narrow < wide < np.inf and now > before > 0):
            return np.inf
        power = np.log(wide / narrow) / np.log(now / before)
        return float(kept * (np.exp(min(np.log(narrow / (0.9 * budget.wanted)) / power, 9.0)) - 1))
