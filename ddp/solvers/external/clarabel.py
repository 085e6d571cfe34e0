"""The Clarabel back end: an interior-point method, for cones."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait
from time import monotonic
from typing import Any, ClassVar

import clarabel
import numpy as np
from scipy import sparse

from ddp.arrays import Floats
from ddp.model.forms.form import EXPONENTIAL, Cone
from ddp.solvers.external.interrupts import may_be_long, stoppable
from ddp.solvers.programs.program import Program, Solution, Verdict
from ddp.solvers.programs.tolerances import INTERIOR

#: The near misses are let through because the caller checks every answer itself.
_VERDICTS = {
    "Solved": Verdict.OPTIMAL,
    "AlmostSolved": Verdict.OPTIMAL,
    "InsufficientProgress": Verdict.OPTIMAL,
    "PrimalInfeasible": Verdict.INFEASIBLE,
    "AlmostPrimalInfeasible": Verdict.INFEASIBLE,
    "DualInfeasible": Verdict.UNBOUNDED,
    "AlmostDualInfeasible": Verdict.UNBOUNDED,
}
#: (t, u, r) has t u >= r^2 exactly where (t + u, t - u, 2 r) is in the second-order cone, which solves more surely.
_ROTATION = np.array([[1.0, 1.0, 0.0], [1.0, -1.0, 0.0], [0.0, 0.0, 2.0]])
#: A program with more columns than this, solved once, repays taking out those that only stand for an entry of a cone.
_LARGE = 5000


def _kind(cone: Cone) -> Any:
    if cone.power in (None, 0.5):
        return clarabel.SecondOrderConeT(len(cone.columns))
    return clarabel.ExponentialConeT() if cone.power == EXPONENTIAL else clarabel.PowerConeT(cone.power)


def _solve_aside(solver: Any, deadline: float) -> Any:
    """Clarabel's answer, or None at the deadline.

    It can stop only between factorisations, which may take many seconds. So it has a thread, which is left to end.
    """
    abandoned, thread = threading.Event(), ThreadPoolExecutor(1, "ddp")
    solver.set_termination_callback(lambda _: abandoned.is_set())
    try:
        with stoppable() as must_stop:
            job = thread.submit(solver.solve)
            while not (job.done() or must_stop() or monotonic() > deadline):
                wait([job], 0.02)
        return job.result() if job.done() else None
    finally:
        abandoned.set()
        thread.shutdown(wait=False)


class Clarabel:
    name: ClassVar[str] = "clarabel"

    def __init__(self, program: Program, *, warm: bool = True, seconds: float | None = None) -> None:
        self._program, self._settings = program, clarabel.DefaultSettings()
        settings = self._settings
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = INTERIOR
        settings.time_limit = np.inf if seconds is None else float(seconds)
        # The supernodal default took five times as long on the sparse programs of decision rules.
        settings.direct_solve_method = "qdldl"
        if not warm:  # slower and surer, which also makes a second attempt differ from the first
            settings.max_step_fraction, settings.iterative_refinement_max_iter = 0.95, 30
        self._rows = np.repeat(np.arange(len(program.rhs)), np.diff(program.matrix.indptr))
        self._cones: list[Any] = []
        parts, height = [np.zeros((3, 0))], 0
        for cone in program.cones:
            size = len(cone.columns)
            row, column = np.nonzero(_ROTATION) if cone.power == 0.5 else (np.arange(size), np.arange(size))
            value = _ROTATION[row, column] if cone.power == 0.5 else np.ones(size)
            columns = cone.columns[::-1] if cone.power == EXPONENTIAL else cone.columns
            parts.append(np.array([height + row, columns[column], -value]))
            self._cones.append(_kind(cone))
            height += size
        self._conic, self._height = np.hstack(parts), height
        self._lean = not warm and len(program.cost) > _LARGE
        settings.equilibrate_enable = not self._lean  # its caller has scaled it
        if self._lean:  # with the default of 1e-8 the last step often fails, a digit short of what the check needs
            settings.static_regularization_constant = 1e-7

    @staticmethod
    def refusal(cones: tuple[Cone, ...], integer: bool) -> str | None:
        return "integer variables" if integer else None

    def solve(self) -> Solution:
        """Clarabel takes A x + s = b with s in a product of cones, so bounds become rows."""
        program, matrix = self._program, self._program.matrix
        fixed = program.lower == program.upper
        low, high = (np.flatnonzero(np.isfinite(side) & ~fixed) for side in (program.lower, program.upper))
        bounded = np.concatenate((np.flatnonzero(fixed), low, high))
        signs = np.repeat([1.0, -1.0, 1.0], [fixed.sum(), len(low), len(high)])
        rhs = np.concatenate((program.rhs, program.upper[fixed], -program.lower[low], program.upper[high]))
        equal = np.concatenate((program.equality, np.arange(len(bounded)) < fixed.sum()))
        place = np.empty(len(rhs), np.int64)
        order = np.argsort(~equal, kind="stable")
        place[order] = np.arange(len(rhs))
        used = matrix.data != 0
        rows = np.concatenate((place[self._rows[used]], place[len(program.rhs) :], len(rhs) + self._conic[0]))
        columns = np.concatenate((matrix.indices[used], bounded, self._conic[1]))
        values = np.concatenate((matrix.data[used], signs, self._conic[2]))
        shape = (len(rhs) + self._height, len(program.cost))
        whole = sparse.csc_matrix((values, (rows.astype(np.int64), columns.astype(np.int64))), shape)
        rhs, zeros = np.concatenate((rhs[order], np.zeros(self._height))), int(equal.sum())
        solve = self._solve_lean if self._lean else self._solve
        verdict, x, z = solve(program.cost, whole, rhs, zeros)
        return Solution(verdict, x, -z[place[: len(program.rhs)]]) if verdict == Verdict.OPTIMAL else Solution(verdict)

    def _solve(self, cost: Floats, matrix: Any, rhs: Floats, zeros: int) -> tuple[Verdict, Floats, Floats]:
        """The rows are `zeros` equalities, then inequalities, and then the cones."""
        cones = [clarabel.ZeroConeT(zeros), clarabel.NonnegativeConeT(len(rhs) - zeros - self._height), *self._cones]
        quadratic = sparse.csc_matrix((len(cost),) * 2)
        deadline = monotonic() + self._settings.time_limit
        solver = clarabel.DefaultSolver(quadratic, cost, matrix, rhs, cones, self._settings)
        found = _solve_aside(solver, deadline) if may_be_long(self._program) else solver.solve()
        if found is None:
            return Verdict.FAILED, np.zeros(len(cost)), np.zeros(len(rhs))
        return _VERDICTS.get(str(found.status), Verdict.FAILED), np.array(found.x), np.array(found.z)

    def _solve_lean(self, cost: Floats, matrix: Any, rhs: Floats, zeros: int) -> tuple[Verdict, Floats, Floats]:
        """Solve without each column of a cone that one equality defines, and without that equality."""
        entries = matrix[:zeros].tocoo()
        alone = np.isin(entries.col, self._conic[1]) & (np.bincount(entries.col, minlength=len(cost))[entries.col] == 1)
        alone &= np.bincount(entries.row[alone], minlength=zeros)[entries.row] == 1
        rows, columns, pivots = entries.row[alone], entries.col[alone], entries.data[alone]
        kept, free = np.delete(np.arange(len(rhs)), rows), np.delete(np.arange(len(cost)), columns)
        rest, uses = matrix[kept][:, free], matrix[kept][:, columns]
        slopes, levels = sparse.diags(1 / pivots) @ matrix[rows][:, free], rhs[rows] / pivots
        lean = cost[free] - slopes.T @ cost[columns], sparse.csc_matrix(rest - uses @ slopes), rhs[kept] - uses @ levels
        x, z = np.empty(len(cost)), np.empty(len(rhs))
        verdict, x[free], z[kept] = self._solve(*lean, zeros - len(rows))
        x[columns], z[rows] = levels - slopes @ x[free], -(cost[columns] + uses.T @ z[kept]) / pivots
        return verdict, x, z
