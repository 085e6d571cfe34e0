"""Work on many states of one layer, split over a team. Nothing is exchanged until the layer is done."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ddp.adversaries.batches import Batch
from ddp.arrays import Floats, Ints, Mask
from ddp.engine.team import Team
from ddp.engine.worker import Knowledge, Worker
from ddp.proofs.recession import refine_growth
from ddp.solvers.ordering import curve_order

#: Each member gets up to this many stretches of the states, so that hard regions are spread among them.
_STRETCHES = 8


class Crew:
    def __init__(self, main: Worker, team: Team) -> None:
        self._main, self._team, self._outcomes = main, team, dict[int, int]()

    @property
    def size(self) -> int:
        return self._team.size

    def evaluate(self, calls: Sequence[tuple[int, Floats, Mask]]) -> list[Batch]:
        """`Worker.evaluate` for each call."""
        if not self._pays(sum(len(states) * self.seconds(child) for child, states, _ in calls)):
            return [self._main.evaluate(*call) for call in calls]
        shares = [self._shares(states, turn) for turn, (_, states, _) in enumerate(calls)]
        pieces = [
            [(c, states[rows], cut[rows]) for rows in own] for (c, states, cut), own in zip(calls, shares, strict=True)
        ]
        results = zip(shares, self._share(Worker.evaluate, pieces), strict=True)
        return [Batch.joined(parts).unsorted(np.concatenate(own)) for own, parts in results]

    def advance(self, calls: Sequence[tuple[int, Floats, Floats, int]]) -> list[Floats]:
        """`Worker.advance` for each call."""
        return self._move(Worker.advance, calls, 3)

    def probe(self, calls: Sequence[tuple[int, Floats, int]]) -> list[Floats]:
        """`Worker.probe` for each call."""
        return self._move(Worker.probe, calls, 2)

    def seconds(self, child: int, outcomes: float = np.inf) -> float:
        """About how long a child takes at one state, from its size alone, so that a run repeats."""
        form = self._main.network.oracles[child].stage.form
        return 1e-6 * (2 + 0.2 * form.rows + 0.005 * form.decisions) * min(self.outcomes(child), outcomes)

    def outcomes(self, child: int) -> int:
        if child not in self._outcomes:
            oracle = self._main.network.oracles[child]
            count = len(oracle.extremes(self._main.network.initial)[0])
            self._outcomes[child] = count or len(oracle.stage.form.samples)
        return self._outcomes[child]

    def _move(self, method: Any, calls: Sequence[tuple[Any, ...]], outcomes: int) -> list[Floats]:
        """A call is a child, rows of a state and one more number, any other arguments, and a seed."""
        if not self._pays(sum(len(rows) * self.seconds(child, outcomes) for child, rows, *_ in calls)):
            return [method(self._main, *call) for call in calls]
        pieces = [
            [(child, rows[own], *rest, seed + k) for k, own in enumerate(self._shares(rows[:, :-1], turn))]
            for turn, (child, rows, *rest, seed) in enumerate(calls)
        ]
        return [np.concatenate(parts) for parts in self._share(method, pieces)]

    def _pays(self, seconds: float) -> bool:
        return (self.size > 1 or not self._team.includes_main) and seconds >= self._team.least_work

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
        for found, counts in self._team.run([partial(self._job, k, method, calls) for k, calls in enumerate(work)]):
            self._main.network.context.counts.update(counts)
            results.append(iter(found))
        return [[next(results[k]) for k in range(self.size) if len(own[k][1])] for own in pieces]

    def _job(self, k: int, method: Any, calls: list[tuple[Any, ...]], new: bool) -> tuple[Any, tuple[Any, ...]]:
        is_main = k == 0 and self._team.includes_main
        return _run, (None if is_main else self._main.knowledge([call[0] for call in calls], far=new), method, calls)


def _run(
    worker: Worker, known: Knowledge | None, method: Any, calls: list[tuple[Any, ...]]
) -> tuple[Any, Counter[str]]:
    if known:
        worker.adopt(known)
    found = [method(worker, *call) for call in calls]
    if known:
        refine_growth(worker.network, [call[0] for call in calls])
    return found, worker.counts()
