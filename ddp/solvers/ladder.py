"""The solvers of one stage, asked one after another until an answer passes the check."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddp.arrays import Floats
from ddp.cuts.value import ValueFunction
from ddp.errors import SolverError
from ddp.model.forms.form import Form
from ddp.solvers.best import Best
from ddp.solvers.external.backends import BACKENDS
from ddp.solvers.external.general import General
from ddp.solvers.infeasibility import ELASTIC, Violation, proves_infeasible, rounding
from ddp.solvers.native.stages import Native
from ddp.solvers.native.starts import Lenders
from ddp.solvers.programs.answers import CEILING, VALUE, VERDICT, Answers
from ddp.solvers.programs.functions import Functions
from ddp.solvers.programs.layout import Side
from ddp.solvers.programs.program import Verdict
from ddp.solvers.programs.scaling import Scaling
from ddp.solvers.refining import BatchSolver, Refiner

logger = logging.getLogger("ddp")

#: Once an outside solver has failed a stage about this often in a row, the native one takes that stage over.
_DISTRUST = 6


def general_solver(form: Form) -> str:
    return "clarabel" if form.cones else "highs"


@dataclass(eq=False)
class Ladder:
    """`name` is the first solver. `pause` is called between solves, and during long ones, and may raise."""

    form: Form
    name: str
    scaling: Scaling
    future: ValueFunction
    side: Side
    counts: Counter[str]
    pause: Callable[[], None]
    lenders: Lenders
    fine: bool

    def __post_init__(self) -> None:
        self._functions = Functions(self.form, self.scaling, self.fine)
        self._first = self._solver("native", self.scaling) if self.name == "native" else None
        self._warm: BatchSolver | None = None
        self._distrust = 0
        self.doubt: tuple[Floats, Floats] | None = None
        #: Whether any solver gave an answer to the problem in `doubt`.
        self.answered = True

    @property
    def native(self) -> Native | None:
        """The native solver, if that is asked first and needs no help from Python."""
        return self._first if isinstance(self._first, Native) else None

    def start(self, incoming: Floats, outcomes: Floats, answers: Answers, details: Floats) -> bool:
        """Give the whole batch to the native solver, if that is first. True if some outcome is left to `settle`."""
        if self._first is None and self._distrust > _DISTRUST:
            self._first = self._standby
        if self._first is None:
            answers.verdicts[:], answers.values[:], answers.ceilings[:] = Verdict.FAILED, -np.inf, np.inf
            return True
        self.pause()
        return self._solve(self._first, incoming, outcomes, answers.table, details) > 0

    def settle(
        self, incoming: Floats, outcomes: Floats, answers: Answers, details: Floats, violation: Violation
    ) -> None:
        """Solve or confirm each outcome that has no tight answer yet."""
        left = answers.verdicts != Verdict.OPTIMAL
        if self.side == Side.ABOVE and self._first is not None:  # an infinite value is always true there
            outside = answers.verdicts == Verdict.INFEASIBLE
            answers.unsolved += int(np.count_nonzero(outside))
            left &= ~outside
        for s in np.flatnonzero(left).tolist():
            self.pause()
            own = details[s] if len(details) else None
            best, state = Best(answers.table[s], own, self.form), incoming[s : s + 1].copy()
            before, verdict = self.counts["fallbacks"], self._climb(state, outcomes[s : s + 1], best, violation)
            self._distrust = max(self._distrust + (2 if self.counts["fallbacks"] > before else -1), 0)
            if verdict == Verdict.OPTIMAL and (move := incoming[s] - state[0]).any():
                answers.moved[s] = state[0]
                answers.values[s] += answers.slopes[s] @ move
                answers.ceilings[s] += np.abs(answers.slopes[s]) @ np.abs(move)
            answers.verdicts[s] = verdict
            answers.unsolved += verdict != Verdict.OPTIMAL

    def _climb(self, state: Floats, outcome: Floats, best: Best, violation: Violation) -> Verdict:
        """Ask one solver after another until a verdict stands. `state` is moved if only its rounding is infeasible."""
        verdict, above = Verdict(int(best.row[VERDICT])), self.side == Side.ABOVE
        allowed = rounding(self.form, self.scaling, state)

        def is_infeasible() -> bool:
            return self.form.node is not ELASTIC and proves_infeasible(violation, state, outcome, allowed, best)

        ladder, unbounded, tested = self._rungs(state, outcome, best), int(verdict == Verdict.UNBOUNDED), False
        trusted = self._first is not None
        while verdict != Verdict.OPTIMAL and unbounded < 2:
            if verdict == Verdict.INFEASIBLE and above and trusted:
                return verdict
            if verdict == Verdict.INFEASIBLE and not above and not tested:
                if is_infeasible():
                    return verdict
                ladder, tested = self._rungs(state, outcome, best, again=True), True
            if (rung := next(ladder, None)) is None:
                break
            verdict, trusted = rung
            unbounded += verdict == Verdict.UNBOUNDED and best.row[VALUE] == -np.inf
        if verdict == Verdict.OPTIMAL:
            return verdict
        if not above and best.row[CEILING] == np.inf and is_infeasible():
            return Verdict.INFEASIBLE
        if unbounded and best.row[VALUE] == -np.inf and self.form.node is not ELASTIC:
            return Verdict.FAILED if above else Verdict.UNBOUNDED
        self.doubt, self.answered = (state[0], outcome[0]), best.answered
        if above:
            return Verdict.OPTIMAL if best.row[CEILING] < np.inf else Verdict.FAILED
        if best.row[VALUE] > -np.inf and best.decided and (best.details is None or best.row[CEILING] < np.inf):
            return Verdict.OPTIMAL
        return Verdict.FAILED

    def _rungs(self, state: Floats, outcome: Floats, best: Best, again: bool = False) -> Iterator[tuple[Verdict, bool]]:
        """Each solver's verdict in turn, and whether it was the native one. Their answers go into `best`."""
        form, first = self.form, self.name
        row, details = np.empty((1, len(best.row))), np.zeros((1, form.decisions + form.rows))

        def ask(solver: BatchSolver) -> Verdict:
            self._solve(solver, state, outcome, row, details)
            return best.take(Verdict(int(row[0, VERDICT])), row[0], details[0])

        def natively(scaling: Scaling) -> tuple[Verdict, bool]:
            native = self._solver("native", scaling) if self._first or scaling is not self.scaling else self._standby
            verdict = ask(native)
            if form.functions and self._first and verdict == Verdict.OPTIMAL:
                self._first = native  # no guess can tell how large a function is where the stage is solved
            return verdict, True

        def generally(name: str, warm: bool) -> tuple[Verdict, bool]:
            if warm and self._warm is None:
                self._warm = self._solver(name, self.scaling)
            return ask(self._warm if warm and self._warm else self._solver(name, self.scaling, warm=False)), False

        if self._first is None:
            self.counts["fallbacks"] += again
            yield (rung := generally(first, warm=True))
            if rung[0] == Verdict.INFEASIBLE and self.side == Side.ABOVE:  # as is common outside the hull
                rung = natively(self.scaling)
                self.counts["fallbacks"] += rung[0] == Verdict.OPTIMAL
                yield rung
        elif again:
            yield natively(self.scaling)
        self.counts["fallbacks"] += self._first is None or best.row[VERDICT] != Verdict.UNBOUNDED
        logger.debug("Solving %s again", form.title)
        if self._first is None:
            yield natively(self.scaling)
            self._warm = None
            yield generally(first, warm=False)
        scaling = self.scaling
        if form.functions and not best.decided_here:
            yield natively(scaling)
        for _ in range(2 + 2 * bool(form.functions)):
            decisions = best.decisions * self.scaling.columns
            scaling = self._functions.rescaled(scaling, state[0], outcome[0], decisions, best.future)
            yield natively(scaling)
        for name in ("highs", "clarabel"):
            if (self._first or name != self.name) and not BACKENDS[name].refusal(form.cones, False):
                yield generally(name, warm=False)

    def _solver(self, name: str, scaling: Scaling, warm: bool = True) -> BatchSolver:
        if not scaling.keeps(self.form.cones):
            raise SolverError(f"The units of {self.form.title} would change one of its cones. This is a fault in ddp.")

        def build(form: Form) -> BatchSolver:
            problem = form, scaling, self.future, self.side, [function.tangents for function in self._functions.checked]
            if name == "native":
                return Native(*problem, self.pause, self.lenders, self.fine)
            return General(*problem, BACKENDS[name], warm)

        return Refiner(self.form, self.side, self._functions, build) if self.form.functions else build(self.form)

    def _solve(self, solver: BatchSolver, incoming: Floats, outcomes: Floats, table: Floats, details: Floats) -> int:
        """The count of outcomes left unsolved. The `details` are in the stage's own units."""
        unsolved, used, own = solver.solve(incoming, outcomes, table, details), solver.scaling, self.scaling
        if len(details) and used is not own:
            details *= np.append(used.columns / own.columns, used.cost / used.rows * own.rows / own.cost)
        return unsolved

    @cached_property
    def _standby(self) -> BatchSolver:
        """The native solver, where another is the first choice."""
        return self._solver("native", self.scaling)
