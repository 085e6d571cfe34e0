"""A whole linear or conic program: scaled, solved, checked, and solved again in units taken from its answer."""

from collections.abc import Iterator
from dataclasses import replace
from time import monotonic
from typing import Any

import numpy as np
from scipy import sparse

from ddp.arrays import Floats, totals
from ddp.solvers.external.backends import backends_for
from ddp.solvers.programs.program import Backend, Program, Solution, Verdict
from ddp.solvers.programs.scaling import Scaling
from ddp.solvers.programs.tolerances import INTERIOR, INTERIOR_CHECK, PRECISION
from ddp.solvers.programs.verifier import Verifier
from ddp.solvers.single.pruning import Pruned
from ddp.solvers.single.units import ones, scaled, units_at, units_of, unscaled

#: A limit or a cost above this, after scaling, is at first left out or capped. The check is of the true program.
_HUGE = 1e6
#: How often an answer is taken as the new origin, with what is wrong with it magnified.
_ZOOMS = 5
#: The duals of a large conic program are seldom exactly feasible. They prove that nothing better lies within this many
#: times the answer's largest entry, and by convexity the proof weakens only in proportion beyond that.
_CONIC_REACH = 100.0
#: A program with more columns than this is pruned before its first solve. Clarabel has no presolve that does it.
_PRUNED = 2000


def solve_continuous(program: Program, solver: str, deadline: float) -> Solution:
    """As `solve_whole`, for a program with no integers. The `bound` of an optimum is proven."""
    units = units_of(program)
    backends = backends_for(program, solver)
    if monotonic() > deadline:
        return Solution(Verdict.FAILED)
    return unscaled(_Search(scaled(program, units), deadline).run(backends), units)


class _Search:
    """The best decisions and the best duals that any attempt has proven."""

    def __init__(self, program: Program, deadline: float) -> None:
        self._program, self._deadline, self._verifier = program, deadline, Verifier(program, deadline=deadline)
        self._lower, self._upper, self._allowed = -np.inf, np.inf, 0.0
        self._x, self._y = np.zeros(len(program.cost)), np.zeros(len(program.rhs))
        #: The first answer that a solver claimed, which nothing may have proven.
        self._rough = Solution(Verdict.FAILED)
        prices = np.abs(program.cost[program.cost != 0])
        #: Where nothing is paid, the gap is held against the least price.
        self._least_price = min(float(prices.min()), 1.0) if len(prices) else np.inf

    def run(self, backends: list[type[Backend]]) -> Solution:
        for backend, warm, units, view in self._attempts(backends):
            centre, zoom, cost_zoom = np.zeros(len(view.cost)), 1.0, 1.0
            for _ in range(_ZOOMS):
                if (left := self._deadline - monotonic()) <= 0:
                    return self._best()
                zoomed = _zoomed(view, centre, zoom, cost_zoom, tame=not warm or zoom * cost_zoom > 1)
                found = _ask(backend, zoomed, warm, left)
                if found.verdict != Verdict.OPTIMAL:
                    proof = found if found.verdict == Verdict.FAILED else self._certified(zoomed, units)
                    if proof.verdict != Verdict.FAILED:
                        return proof
                    break
                centre, dual = centre + found.primal / zoom, found.dual / cost_zoom
                plain = unscaled(Solution(found.verdict, centre, dual), units)
                interior = bool(view.cones) or backend.name == "clarabel"
                if self._accept(plain, interior):
                    return self._best()
                if interior and self._upper < np.inf and self._lower == -np.inf:  # no zoom mends its duals
                    break
                if view.cones or not np.isfinite(centre.sum() + dual.sum()):
                    break
                zoom, cost_zoom = _zooms(view, centre, dual, zoom, cost_zoom)
        # An interior-point method can take an infeasible program for one whose optimum is far away.
        proof = (
            self._best() if self._upper - self._lower < np.inf else self._certified(self._program, ones(self._program))
        )
        return proof if proof.verdict != Verdict.FAILED else self._best()

    def _attempts(self, backends: list[type[Backend]]) -> Iterator[tuple[type[Backend], bool, Scaling, Program]]:
        """Each back end with and without presolve, and then in the units of the answer."""
        for again in (False, True):
            units = units_at(self._program, self._verifier.x) if again else ones(self._program)
            view = scaled(self._program, units) if again else self._program
            for warm in (False, True):
                for backend in backends:
                    yield backend, warm, units, view

    def _accept(self, answer: Solution, interior: bool) -> bool:
        """Keep what an answer proves. True once the two sides meet."""
        reach = _CONIC_REACH * max(np.abs(answer.primal).max(), 1.0) if self._program.cones else np.inf
        found = self._verifier(answer.primal, answer.dual, interior, reach=reach)
        self._rough = self._rough if len(self._rough.primal) else answer._replace(verdict=Verdict.FAILED)
        if found.lower > self._lower:
            self._lower, self._y = found.lower, self._verifier.y.copy()
        if found.upper < self._upper:
            self._upper, self._x = found.upper, self._verifier.x.copy()
            size = min(float(np.abs(self._x).max(initial=0.0)) or 1.0, 1.0) * self._least_price
            self._allowed = (INTERIOR_CHECK if interior else 10 * PRECISION) * (found.terms + 1e-2 * size)
        return self._upper < np.inf and self._upper - max(self._lower, -1e300) <= self._allowed

    def _best(self) -> Solution:
        if self._upper == np.inf:
            return self._rough
        gap = self._upper - self._lower if self._allowed < np.inf else 0.0
        return Solution(Verdict.OPTIMAL, self._x, self._y, self._lower, gap if gap > self._allowed else 0.0)

    def _certified(self, view: Program, units: Scaling) -> Solution:
        """Infeasibility or unboundedness with its proof, or FAILED. Duals that are found on `view` are tried."""
        if monotonic() > self._deadline:
            return Solution(Verdict.FAILED)
        program, feasible = self._program, self._upper < np.inf
        costless = Verifier(replace(program, cost=np.zeros(len(program.cost))), deadline=self._deadline)
        rows = np.concatenate((np.arange(len(view.rhs)), np.flatnonzero(view.equality)))
        signs = np.where(np.arange(len(rows)) < len(view.rhs), 1.0, -1.0)
        for found, interior in () if feasible else self._claims(_loosened(view, rows, signs)):
            dual = totals(rows, signs * found.dual, len(view.rhs)) / units.rows
            violated = found.primal[-1] > (10 * INTERIOR if interior else 0.0)
            if violated and costless(0 * self._x, dual, interior).lower > 0:
                return Solution(Verdict.INFEASIBLE, dual=_significant(costless.y))
            if feasible := found.primal[-1] < INTERIOR_CHECK:
                break
        rays = _recession(program)
        unproven = self._lower == -np.inf or bool(program.cones)  # with cones it holds only within a reach
        for found, interior in self._claims(rays) if feasible and unproven else ():
            verifier = Verifier(rays, deadline=self._deadline)
            proof = verifier(found.primal, 0 * found.dual, interior, optimal=False)
            if proof.upper < -(INTERIOR_CHECK if interior else PRECISION) * proof.terms:
                return Solution(Verdict.UNBOUNDED, _significant(verifier.x))
        return Solution(Verdict.FAILED)

    def _claims(self, program: Program) -> Iterator[tuple[Solution, bool]]:
        """Each optimum that some back end claims, and whether an interior-point method found it."""
        for warm in (False, True):
            for backend in backends_for(program, "auto"):
                if (left := self._deadline - monotonic()) > 0:
                    found = _ask(backend, program, warm, left)
                    if found.verdict == Verdict.OPTIMAL:
                        yield found, backend.name == "clarabel"


def _ask(backend: type[Backend], program: Program, warm: bool, seconds: float) -> Solution:
    """A back end that refuses huge coefficients may drop their rows, and answer for what is left."""
    deadline = monotonic() + seconds
    pruned = Pruned(program) if not warm and len(program.cost) > _PRUNED else None
    posed = pruned.program if pruned else program
    found = backend(posed, warm=warm, seconds=max(deadline - monotonic(), 1e-3) if seconds < np.inf else None).solve()
    if found.verdict != Verdict.OPTIMAL:
        return found
    if (len(found.dual), len(found.primal)) != posed.matrix.shape:
        return Solution(Verdict.FAILED)
    return pruned.extended(found) if pruned else found


def _zoomed(program: Program, centre: Floats, zoom: float, cost_zoom: float, tame: bool) -> Program:
    """The program for zoom * (x - centre). A `tame` one has no huge limits or costs, which spoil a solver's digits."""
    rhs, cost = zoom * (program.rhs - program.matrix @ centre), cost_zoom * program.cost
    rhs[np.abs(rhs) < zoom * 2e-16 * (abs(program.matrix) @ np.abs(centre))] = 0.0
    lower, upper, matrix = zoom * (program.lower - centre), zoom * (program.upper - centre), program.matrix
    if tame:
        lower[lower < -_HUGE], upper[upper > _HUGE], cost = -np.inf, np.inf, np.clip(cost, -_HUGE, _HUGE)
        if (loose := ~program.equality & (rhs > _HUGE)).any():
            matrix, rhs[loose] = sparse.csr_array(sparse.diags_array(1.0 - loose) @ matrix), 1.0
    return replace(program, matrix=matrix, rhs=rhs, cost=cost, lower=lower, upper=upper)


def _zooms(program: Program, x: Floats, y: Floats, zoom: float, cost_zoom: float) -> tuple[float, float]:
    """Magnifications under which what is wrong with an answer is no longer within a solver's tolerances."""
    excess, reduced = program.matrix @ x - program.rhs, program.cost - y @ program.matrix
    missed = np.where(program.equality, np.abs(excess), excess) - 1e-15 * (abs(program.matrix) @ np.abs(x))
    missed = max(missed.max(initial=0.0), (program.lower - x).max(), (x - program.upper).max())
    movable = np.where(reduced > 0, x > program.lower, x < program.upper)
    wrong = np.abs(reduced) - 1e-14 * (np.abs(y) @ abs(program.matrix))
    mispriced = max(wrong[movable].max(initial=0.0), y[~program.equality].max(initial=0.0))
    zoom = min(max(1e-3 / missed, zoom), 1e6 * zoom) if missed > 0 else zoom
    return zoom, min(max(1e-4 / mispriced, cost_zoom), 1e6 * cost_zoom) if mispriced > 0 else cost_zoom


def _significant(values: Any) -> Floats:
    """The values with an interior-point method's dust set to zero."""
    return np.where(np.abs(values) > 1e-6 * np.abs(values).max(), values, 0.0)


def _loosened(program: Program, rows: Any, signs: Floats) -> Program:
    """Minimise the largest violation of `signs` times these rows, which is the last column."""
    matrix = sparse.hstack((sparse.diags_array(signs) @ program.matrix[rows], -np.ones((len(rows), 1))), format="csr")
    cost = np.append(np.zeros(len(program.cost)), 1.0)
    lower, upper = np.append(program.lower, 0.0), np.append(program.upper, np.inf)
    return Program(matrix, signs * program.rhs[rows], np.zeros(len(rows), bool), cost, lower, upper, program.cones)


def _recession(program: Program) -> Program:
    """The directions in which the feasible set is endless, cut off where the cost has fallen by one."""
    lower, upper = (np.where(np.isfinite(side), 0.0, side) for side in (program.lower, program.upper))
    matrix = sparse.vstack((program.matrix, sparse.csr_array(-program.cost[None])), format="csr")
    rhs, equality = np.append(np.zeros(len(program.rhs)), 1.0), np.append(program.equality, False)
    return Program(matrix, rhs, equality, program.cost, lower, upper, program.cones)
