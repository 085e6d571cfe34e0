"""The default method: rounds of ever more paths, each followed by a sweep that values the kept points again.

A point's upper value rests on the later stages as they were when it was computed, so it goes stale. Renewing all of
them costs as much as finding them did, and is done whenever their number has grown by a fixed share.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ddp.arrays import Floats
from ddp.engine.forward import Step
from ddp.engine.rounds import Standing
from ddp.engine.sweeping.flow import laps
from ddp.engine.sweeping.sharing import Crew
from ddp.engine.sweeping.sweep import Sweep
from ddp.engine.team import Team
from ddp.engine.worker import Report, Worker
from ddp.kernels.jit import clock
from ddp.proofs.corners import corners, evaluate_corners
from ddp.proofs.tubes import needs_tube

#: The new states between two renewals, as a share of the kept points.
_GROWTH = 1.2
#: A solve takes longer by about this power of the number of points.
_DEARER = 0.2
#: Paths go one at a time, each learning from the last, while a layer keeps no more points than this.
_FEW_POINTS = 12
#: Up to ten stages, this many paths go one at a time with no renewal. A longer horizon gets fewer.
_SINGLE = 60
#: What Python spends on a node in a sweep, in seconds. States that cost less than this in all come for free.
_OVERHEAD = 2e-4
#: A sweep of a cycle is repeated up to this often, while that narrows the gap by a tenth.
_REPEATS = 6
#: After this many rounds without progress, and at each doubling of that, the states around a path are tried too.
_STILL = 4


class Sweeps:
    def __init__(self, main: Worker, team: Team) -> None:
        self._main, self._network, self._crew = main, main.network, Crew(main, team)
        self._sweep = Sweep(main.network, self._crew)
        self._recent: dict[int, deque[Floats]] = defaultdict(lambda: deque(maxlen=16))
        self._next_corners, self._since_renewal = 0, 0.0
        #: The kept points and the gap of each round that renewed them.
        self._renewals: list[tuple[float, float]] = []
        self._gap, self._still = np.inf, 0
        #: The seconds that the last renewal took to find a new state, and to value a state, in every layer.
        self._finding = self._valuing = 0.0
        families = [(layer, family) for layer in self._sweep.layers for family in layer.families]
        self._steps = sum(len(layer.families) if layer.cycle else 1 for layer in self._sweep.layers)
        #: How many states a path adds to a layer, and about how long one state takes there.
        self._visits = max(laps(layer) for layer, _ in families)
        self._seconds = float(np.mean([self._crew.seconds(family.children[0]) for _, family in families]))
        #: Where there are so many nodes that any round takes long, the states that each of them gets at no more cost.
        many = main.network.start * _OVERHEAD > 0.05
        self._free = min(_OVERHEAD / self._seconds, 24.0) if many and self._seconds < _OVERHEAD / 2 else 0.0
        # With several states, parents seldom meet in one, and a child is solved for each of them.
        if len(main.network.initial) > 1:
            self._free *= main.network.start / sum(map(len, main.network.parents))

    def round(self, standing: Standing) -> Iterator[Report]:
        main, network, rng = self._main, self._network, np.random.default_rng([self._main.options.seed, standing.done])
        standing = standing._replace(gap=np.inf) if needs_tube(network) else standing
        main.loosen(standing.gap)
        deadline = clock() + 0.97 * standing.seconds_left
        self._enclose(standing)
        began, kept = clock(), self._kept()
        count, last = self._size(standing, kept)
        self._since_renewal += count * self._visits
        renew = last or count > _FEW_POINTS or (self._since_renewal >= 0.5 * _GROWTH * kept and self._ripe(standing))
        path = main.forward(rng, standing.gap)
        new = self._sweep.trials.find(count - 1, standing.gap < np.inf, rng) if count > 1 else defaultdict(list)
        found = clock()
        for _ in range(count - 1):  # the bounds move when the round ends
            yield Report(-np.inf, np.inf, [], [], Counter({"oracle calls": max(len(path), 1)}))
        alone = count == 1 and (not renew or kept <= _FEW_POINTS)
        if alone or network.cyclic or any(step.cause for step in path):
            main.backward(path)
        stuck = self._is_stuck(standing) and count == 1
        if stuck:  # beside steep slopes, rounding hides that a slot's point is stale
            for step in path[1:]:
                network.oracles[step.node].stage.forget()
        if renew or count > 1 or stuck:
            for step in path[1:]:
                new[step.node].insert(0, self._around(step, rng) if stuck else step.state[None])
            self._sweep.backward(new, renew, deadline - clock())
        report = main.report(path)
        if renew:
            self._finding = (found - began) / (count * self._visits)
            self._valuing, self._since_renewal = (clock() - found) / (kept + count * self._visits), 0.0
            report = self._repeat(report, standing) if network.cyclic else report
            if not report.upper - report.lower < 0.98 * standing.gap:
                self._sweep.inherited.clear()
            self._renewals.append((self._kept(), report.upper - report.lower))
        for node, state in report.visited:
            self._recent[node].append(state)
        yield report

    def look(self, states: Mapping[int, Floats], standing: Standing) -> None:
        """One sweep over given states of some nodes."""
        self._enclose(standing)
        self._sweep.backward({node: [own] for node, own in states.items()}, False)

    def _enclose(self, standing: Standing) -> None:
        """Evaluate the corners of the ranges at first, and again now and then while there is no upper bound."""
        if not self._next_corners and not self._network.cyclic:
            self._sweep.backward({node: self._spread(states) for node, states in corners(self._network).items()}, False)
        elif not self._next_corners or (standing.gap == np.inf and standing.done >= self._next_corners):
            evaluate_corners(self._network, self._recent)
        else:
            return
        self._next_corners = 2 * standing.done + 1

    def _spread(self, corners: Floats) -> list[Floats]:
        """The corners, and where a round is dear but states are cheap, some between the two of a single state."""
        if len(corners) != 2 or not self._free:
            return [corners]
        return [np.linspace(corners[0], corners[1], 1 + max(round(self._free), 1))]

    def _is_stuck(self, standing: Standing) -> bool:
        self._still = self._still + 1 if standing.gap > 0.999 * self._gap else 0
        self._gap = standing.gap
        return self._still >= _STILL and self._still.bit_count() == 1

    def _around(self, step: Step, rng: np.random.Generator) -> Floats:
        """A state, and a step each way along each axis. Steep rays can leave a gap that no path leads away from."""
        axes = np.diag(self._network.context.units.states * 10 ** rng.uniform(-3, 0))
        return np.asarray(
            np.vstack((step.state, np.clip(step.state + np.vstack((axes, -axes)), *self._network.ranges[step.node])))
        )

    def _repeat(self, report: Report, standing: Standing) -> Report:
        """Value iteration on the kept points."""
        gap = standing.gap
        for _ in range(_REPEATS):
            if not standing.wanted < report.upper - report.lower < 0.9 * gap:
                break
            gap = report.upper - report.lower
            self._main.loosen(gap)
            self._sweep.backward({}, True)
            again = self._main.report([])
            report = again._replace(visited=report.visited, counts=report.counts + again.counts)
        return report

    def _ripe(self, standing: Standing) -> bool:
        """On a short horizon points go stale slowly, and single paths often finish before a sweep would pay."""
        return bool(self._free or self._network.cyclic or standing.done >= min(_SINGLE, 10 * _SINGLE / self._steps))

    def _kept(self) -> float:
        """The points in a typical layer."""
        futures = self._network.futures
        families = (family for layer in self._sweep.layers for family in layer.families)
        return sum(max(len(futures[node].points) for node in family.parents) for family in families) / self._steps

    def _size(self, standing: Standing, kept: float) -> tuple[int, bool]:
        """The paths of this round, and whether it is meant to be the last."""
        states = min(_GROWTH * max(kept - _FEW_POINTS, 0.0), max(standing.done * self._visits - _FEW_POINTS, 0.0))
        states = states if self._ripe(standing) else 0.0
        states = max(states, self._free * self._network.start / self._steps)
        if self._seconds * self._crew.size > 10 * _OVERHEAD and standing.done:
            states = max(states, self._crew.size * self._visits)
        last = False
        if len(self._renewals) > 1 and states > _FEW_POINTS:
            needed = max(self._needed(standing, kept), 0.25 * kept)
            states, last = self._in_time(min(states, needed), kept, 0.95 * standing.seconds_left)
        count = max(1, round(states / self._visits))
        return int(min(count, standing.iterations_left)), last or (count >= standing.iterations_left and kept > 0)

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
        if (share := affordable(two_rounds)) >= 0.5 * _GROWTH:
            return min(share * kept, 1.5 * states), False
        return min(kept * affordable(lambda share: cost(kept, share * kept)), 3 * states), True

    def _needed(self, standing: Standing, kept: float) -> float:
        """The new states that would reach the wanted gap, if it goes on falling as a power of the points."""
        (before, wide), (now, narrow) = self._renewals[-2:]
        if not (0 < standing.wanted < narrow < wide < np.inf and now > before > 0):
            return np.inf
        power = np.log(wide / narrow) / np.log(now / before)
        return float(kept * (np.exp(min(np.log(narrow / (0.9 * standing.wanted)) / power, 9.0)) - 1))
