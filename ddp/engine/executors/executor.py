"""Work on many states of one layer, split over a team. Nothing is exchanged until the layer is done."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ddp.arrays import Floats, Ints
from ddp.engine.executors.threads import Ledger, Team
from ddp.engine.executors.worker import Knowledge, Worker
from ddp.engine.graph.network import Network
from ddp.engine.proofs.recession import refine_growth
from ddp.oracles.adversaries.batches import Batch
from ddp.oracles.subproblem import Subproblem
from ddp.solvers.ordering import curve_order
from ddp.solvers.programs.answers import Answers
from ddp.solvers.programs.layout import Side

#: Each member gets up to this many stretches of the states, so that hard regions are spread among them.
_STRETCHES = 8
#: A stage is large from so many outcomes times decisions.
_LARGE = 5000
#: Splitting one state's outcomes loses warm starts, so it takes this many times the work to pay.
_OUTCOMES_DEARER = 4


def stages_are_large(network: Network) -> bool:
    """Whether a path spends nearly all its time in kernels, which release the GIL."""
    sizes = [_count_outcomes(network, k) * oracle.stage.form.decisions for k, oracle in enumerate(network.oracles)]
    return float(np.mean(sizes)) >= _LARGE


def _count_outcomes(network: Network, child: int) -> int:
    oracle = network.oracles[child]
    return len(oracle.extremes(network.initial)[0]) or len(oracle.stage.form.samples)


class Executor:
    """Shares a layer's states among a team or, at a single state, the outcomes of a stage."""

    def __init__(self, network: Network, team: Team) -> None:
        self._main = Worker(network)
        self.team = team
        self._outcomes: dict[int, int] = {}
        self._children = {oracle.stage: child for child, oracle in enumerate(network.oracles)}
        #: For each child and side, the work for an outcome in the last batch that was shared.
        self._shared_work: dict[tuple[int, Side], float] = {}
        if self.has_others:
            network.context.share = self._solve

    @property
    def size(self) -> int:
        return self.team.size

    @property
    def has_others(self) -> bool:
        """Whether anyone but the run itself can take work."""
        return self.size > 1 or not self.team.includes_main

    def evaluate(self, calls: Sequence[tuple[int, Floats]]) -> list[Batch]:
        """`Worker.evaluate` for each call."""
        if not self._pays(sum(len(states) * self.seconds(child) for child, states in calls)):
            return [self._main.evaluate(*call) for call in calls]
        shares = [self._shares(states, turn) for turn, (_, states) in enumerate(calls)]
        pieces = [[(c, states[rows]) for rows in own] for (c, states), own in zip(calls, shares, strict=True)]
        results = zip(shares, self._share(Worker.evaluate, pieces), strict=True)
        return [Batch.joined(parts).unsorted(np.concatenate(own)) for own, parts in results]

    def advance(self, calls: Sequence[tuple[int, Floats, Floats, int]]) -> list[Floats]:
        """`Worker.advance` for each call."""
        return self._move(Worker.advance, calls)

    def probe(self, calls: Sequence[tuple[int, Floats, int]]) -> list[Floats]:
        """`Worker.probe` for each call."""
        return self._move(Worker.probe, calls)

    def seconds(self, child: int, outcomes: float = np.inf) -> float:
        """About how long a child takes at one state, from its size alone, so that a run repeats."""
        return self._main.network.oracles[child].stage.warm_work * min(self.outcomes(child), outcomes)

    def outcomes(self, child: int) -> int:
        if child not in self._outcomes:
            self._outcomes[child] = _count_outcomes(self._main.network, child)
        return self._outcomes[child]

    def _solve(self, stage: Subproblem, side: Side, state: Floats, observations: Floats) -> Answers | None:
        """Each member keeps the same stretch of the observations, and with it its warm starts."""
        child = self._children.get(stage)
        if child is None or len(observations) < 2 or state.ndim > 1:
            return None
        work = self._shared_work.get((child, side)) or stage.solver(side).work or stage.warm_work
        if not self._pays(len(observations) * work / _OUTCOMES_DEARER):
            self._shared_work.pop((child, side), None)
            return None
        counts = self._main.network.context.counts
        before = counts["work"]
        pieces = [(child, own, state, side) for own in np.array_split(observations, self.size)]
        (parts,) = self._share(Worker.solve, [pieces])
        self._shared_work[child, side] = self.size * (counts["work"] - before) / len(observations) / 1e9
        return Answers.joined(parts)

    def _move(self, method: Any, calls: Sequence[tuple[Any, ...]]) -> list[Floats]:
        """A call is a child, rows that begin with a state, any other arguments, and a seed."""
        if not self._pays(sum(len(rows) * self.seconds(child, 2) for child, rows, *_ in calls)):
            return [method(self._main, *call) for call in calls]
        size = len(self._main.network.initial)
        pieces = [
            [(child, rows[own], *rest, seed + k) for k, own in enumerate(self._shares(rows[:, :size], turn))]
            for turn, (child, rows, *rest, seed) in enumerate(calls)
        ]
        return [np.concatenate(parts) for parts in self._share(method, pieces)]

    def _pays(self, seconds: float) -> bool:
        return self.has_others and seconds >= self.team.least_work

    def _shares(self, states: Floats, turn: int) -> list[Ints]:
        """The rows of each member."""
        order = curve_order(states / self._main.network.context.units.states)
        stretches = self.size * min(max(len(states) // (6 * self.size), 1), _STRETCHES)
        owner = (np.arange(len(states)) * stretches // len(states) + turn) % self.size
        return [order[owner == k] for k in range(self.size)]

    def _share(self, method: Any, pieces: list[list[tuple[Any, ...]]]) -> list[list[Any]]:
        """`pieces[i][k]` is member k's part of call i. Empty parts give no result."""
        work = [[own[k] for own in pieces if len(own[k][1])] for k in range(self.size)]
        results = []
        context = self._main.network.context
        earlier = context.take_counts()
        try:
            with context.unshared():  # a part is not shared again
                answers = self.team.run([partial(self._job, k, method, calls) for k, calls in enumerate(work)])
        finally:
            context.counts.update(earlier)
        for found, counts in answers:
            counts["work"] //= self.size  # the members work side by side
            context.counts.update(counts)
            results.append(iter(found))
        return [[next(results[k]) for k in range(self.size) if len(own[k][1])] for own in pieces]

    def _job(self, k: int, method: Any, calls: list[tuple[Any, ...]], ledger: Ledger) -> tuple[Any, tuple[Any, ...]]:
        if k == 0 and self.team.includes_main:
            return _run, (None, method, calls)
        nodes = [] if self.team.includes_main else [call[0] for call in calls]  # threads read the same futures
        rays_proven = self._main.network.rays_proven
        far = ledger.get("rays") != rays_proven
        ledger["rays"] = rays_proven
        return _run, (self._main.knowledge(nodes, far, ledger), method, calls)


def _run(
    worker: Worker, known: Knowledge | None, method: Any, calls: list[tuple[Any, ...]]
) -> tuple[Any, Counter[str]]:
    if known:
        worker.adopt(known)
    found = [method(worker, *call) for call in calls]
    if known:
        refine_growth(worker.network, [call[0] for call in calls])
    return found, worker.network.context.take_counts()
