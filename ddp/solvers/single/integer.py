"""A whole program with integers.

A solver takes 1e-9 for a whole zero, and a big-M turns that into a free lunch. So its incumbent counts only once it
is rounded, fixed and checked. Big-Ms are cut down to what can be proven to suffice, and where they cannot be, we
branch on their integers ourselves.
"""

from dataclasses import replace
from time import monotonic
from typing import Any

import numpy as np
from scipy import sparse

from ddp.arrays import Floats, Ints, Mask
from ddp.solvers.external.backends import backends_for
from ddp.solvers.programs.program import Program, Solution, Verdict
from ddp.solvers.programs.tolerances import INTEGER_GAP
from ddp.solvers.single.best_first import best_first
from ddp.solvers.single.continuous import solve_continuous
from ddp.solvers.single.penalties import without_penalties
from ddp.solvers.single.units import scaled, units_of, unscaled

#: An integer's coefficient is a big-M if it is this many times the size of the rest of its row.
_BIG = 1e4
#: A variable beyond this many units gets an origin, and a bound that much further still is left out.
_LOOSE = 1e8
#: With time for fewer relaxations than this, the back end may find no incumbent, so the relaxation is first rounded up.
_HURRY = 100
#: The seconds past the deadline that the check of an incumbent may take.
_GRACE = 1.0


def solve_integer(program: Program, solver: str, deadline: float) -> Solution:
    """As `solve_whole`. The `bound` rests on the back end's own dual bound, for a program with no big-M."""
    backends_for(program, solver)
    began = monotonic()
    relaxed = solve_continuous(replace(program, integer=None), solver, deadline)
    if relaxed.verdict != Verdict.OPTIMAL:
        return relaxed
    return _Tree(program, solver, deadline, relaxed, monotonic() - began).search()


class _Tree:
    def __init__(self, program: Program, solver: str, deadline: float, relaxed: Solution, spent: float) -> None:
        """`spent` is the time that the relaxation took. About as much is kept back to check the last incumbent."""
        assert program.integer is not None
        self._whole: Mask = program.integer
        self._program, self._solver, self._deadline, self._relaxed = program, solver, deadline, relaxed
        self._reserve = 1.5 * spent
        self._value, self._x = np.inf, np.zeros(0)
        self._sizes = _row_sizes(program, self._whole, relaxed.primal)

    def search(self) -> Solution:
        program = self._program
        if self._deadline - monotonic() < _HURRY * self._reserve:
            self._try(np.ceil(self._relaxed.primal - 1e-9))
        if len(self._big_entries(program)[0]):
            if program.nodes is not None:  # each big-M takes a linear program, and that work has no such limit
                return Solution(Verdict.FAILED)
            self._solve_node(self._shrunk(program, 0.1 * _BIG * self._sizes), trusting=True)
            if len(self._x):
                self._sizes = np.maximum(self._sizes, _row_sizes(program, self._whole, self._x))
            program = self._tightened(program)
        lower = np.where(self._whole, np.ceil(program.lower - 1e-9), program.lower)
        upper = np.where(self._whole, np.floor(program.upper + 1e-9), program.upper)
        bound = self._value
        if (lower <= upper).all():
            root = replace(program, lower=lower, upper=upper)
            bound = min(best_first(root, self._relaxed.bound, self._expand, self._is_over), self._value)
        if self._value == np.inf:
            return Solution(Verdict.INFEASIBLE if bound == np.inf else Verdict.FAILED)
        return Solution(Verdict.OPTIMAL if self._closes(bound) else Verdict.LIMIT, self._x, bound=bound)

    def _expand(self, node: Program) -> tuple[float, list[Program]]:
        bound, column, value = self._solve_node(node)
        if column < 0 or node.nodes is not None:
            return bound, []
        split = min(np.floor(value), node.upper[column] - 1)
        here = np.arange(len(node.lower)) == column
        down = replace(node, upper=np.where(here, split, node.upper))
        return bound, [down, replace(node, lower=np.where(here, split + 1, node.lower))]

    def _is_over(self, bound: float) -> bool:
        return self._closes(bound) or monotonic() >= self._deadline

    def _closes(self, bound: float) -> bool:
        if self._value == np.inf:
            return bound == np.inf
        return self._value - bound <= self._tolerance()

    def _tolerance(self) -> float:
        return max(2 * INTEGER_GAP, 1.2 * self._program.gap) * abs(self._value) + 1e-9 * float(
            np.abs(self._program.cost) @ np.abs(self._x)
        )

    def _solve_node(self, node: Program, trusting: bool = False) -> tuple[float, int, float]:
        """A bound on a node, and the column to branch on with its value. The column is -1 if there is none."""
        free = self._whole & (node.lower < node.upper)
        rest, constant = _without_fixed(node, self._whole)
        risky = np.unique(self._big_entries(rest)[1])
        found = self._ask_backend(rest) if free.any() and (trusting or not len(risky)) else self._relax(rest)
        if found.verdict == Verdict.INFEASIBLE:
            return np.inf, -1, 0.0
        answered = found.verdict in (Verdict.OPTIMAL, Verdict.LIMIT)
        x = np.clip(found.primal if answered else self._relaxed.primal, node.lower, node.upper)
        blamed = self._try(np.round(x))
        bound = found.bound + constant if answered else -np.inf
        inside = len(self._x) and ((node.lower <= self._x) & (self._x <= node.upper))[self._whole].all()
        if inside and bound - self._value > self._tolerance():  # a checked answer shows that the back end is wrong
            bound = -np.inf
        if len(risky):
            self._try(np.ceil(x))
        if answered and blamed.any() and not len(risky):  # the back end's tolerance let an infeasible answer pass
            if (blamed & free).any():
                free &= blamed
            elif self._relax(rest).verdict == Verdict.INFEASIBLE:
                return np.inf, -1, 0.0
        candidates = risky if len(risky) else np.flatnonzero(free)
        if not len(candidates):
            return bound, -1, 0.0
        harm = (np.abs(x - np.round(x)) + 1e-20) * abs(node.matrix).sum(axis=0)
        column = int(candidates[harm[candidates].argmax()])
        return bound, column, float(x[column])

    def _relax(self, node: Program) -> Solution:
        return solve_continuous(replace(node, integer=None), self._solver, self._deadline)

    def _ask_backend(self, node: Program) -> Solution:
        """Its answer to a relaxation with no huge numbers, on which it could be wrong, or hang."""
        known = self._x if len(self._x) else self._relaxed.primal
        node, saved = without_penalties(node, known)
        units, left = units_of(node), self._deadline - monotonic()
        movable = ~self._whole & (np.abs(known) > _LOOSE * units.columns)
        for cone in node.cones:
            movable[cone.columns] = False
        centre = np.where(movable, known, 0.0)
        posed = scaled(node.measured_from(centre), units)
        far = _LOOSE * np.maximum(np.abs(known - centre) / units.columns, 1.0)
        posed.lower[posed.lower < -far], posed.upper[posed.upper > far] = -np.inf, np.inf
        seconds = max(min(0.95 * left, left - self._reserve), left / 2, 1e-3) if left < np.inf else None
        found = unscaled(backends_for(node, self._solver)[0](posed, warm=False, seconds=seconds).solve(), units)
        primal = found.primal + centre if len(found.primal) else found.primal
        return found._replace(primal=primal, bound=found.bound + saved + float(node.cost @ centre))

    def _try(self, values: Floats) -> Mask:
        """Fix the integers at these whole values, solve for the rest, and keep the answer if it is the best.

        If there is no answer, returns the integers in the rows that prove it.
        """
        program, whole, blamed = self._program, self._whole, np.zeros_like(self._whole)
        if len(self._x) and np.array_equal(values[whole], self._x[whole]):
            return blamed
        fixed = replace(
            program, lower=np.where(whole, values, program.lower), upper=np.where(whole, values, program.upper)
        )
        late = self._deadline + _GRACE
        found = solve_continuous(replace(_without_fixed(fixed, whole)[0], integer=None), self._solver, late)
        if found.verdict == Verdict.OPTIMAL and ((program.lower <= values) & (values <= program.upper))[whole].all():
            x = np.where(whole, values, found.primal)
            if (value := float(program.cost @ x)) < self._value:
                self._value, self._x = value, x
        if found.verdict == Verdict.INFEASIBLE and len(found.dual):
            blamed = whole & (np.abs(found.dual) @ abs(program.matrix) > 0)
        return blamed

    def _big_entries(self, program: Program) -> tuple[Ints, Ints, Floats]:
        entries = program.matrix.tocoo()
        big = self._whole[entries.col] & (np.abs(entries.data) > _BIG * self._sizes[entries.row])
        return entries.row[big], entries.col[big], entries.data[big]

    def _switches(self, program: Program) -> list[tuple[int, int, float]]:
        """The big-Ms that turn an inequality off: when the integer is at least 1, or when a binary one is 0."""
        rows, columns, values = self._big_entries(program)
        usable = ~program.equality[rows] & (np.bincount(rows)[rows] == 1) & (program.lower[columns] == 0)
        usable &= (values < 0) | (program.upper[columns] == 1)
        return list(zip(rows[usable].tolist(), columns[usable].tolist(), values[usable].tolist(), strict=True))

    def _shrunk(self, program: Program, slack: Floats) -> Program:
        """The program in which a row that is turned off may exceed its limit by no more than its `slack`."""
        matrix, rhs = program.matrix.tolil(), program.rhs.copy()
        for row, column, value in self._switches(program):
            if slack[row] < abs(value):
                matrix[row, column] = np.sign(value) * slack[row]
                rhs[row] = rhs[row] - value + slack[row] if value > 0 else rhs[row]
        return replace(program, matrix=sparse.csr_array(matrix), rhs=rhs)

    def _tightened(self, program: Program) -> Program:
        """Shrink each big-M to the most that its row can need in any answer as good as the incumbent."""
        if self._value == np.inf:
            return program
        slack, limit = np.full(len(program.rhs), np.inf), self._value + 1e-6 * abs(self._value)
        matrix = sparse.vstack((program.matrix, sparse.csr_array(program.cost[None])), format="csr")
        good = replace(program, matrix=matrix, rhs=np.append(program.rhs, limit), integer=None)
        good.equality = np.append(program.equality, False)
        for row, column, value in self._switches(program):
            rest = program.matrix[[row]].toarray()[0]
            rest[column] = 0.0
            found = solve_continuous(replace(good, cost=-rest), "auto", self._deadline)
            if found.verdict == Verdict.OPTIMAL:
                needed = -found.bound - (program.rhs[row] - max(value, 0.0))
                slack[row] = 1.01 * max(needed, self._sizes[row])
                self._sizes[row] = max(self._sizes[row], min(slack[row], 100 * self._sizes[row]))
        return self._shrunk(program, slack)


def _row_sizes(program: Program, whole: Mask, x: Floats) -> Floats:
    """The size of the continuous terms of each row; infinite where it has none."""
    units = units_of(_without_fixed(replace(program, lower=0 * x, upper=0 * x), whole)[0])
    amounts = np.abs(x / units.columns)[~whole]
    typical = units.columns * (np.median(amounts[amounts > 0]) if amounts.any() else 1.0)
    magnitudes, columns = abs(program.matrix), np.where(whole, 0.0, np.maximum(np.abs(x), typical))
    # The only continuous variable of an equality, as in state == on, is as large as the integers make it.
    entries, given = magnitudes.tocoo(), magnitudes @ whole
    alone = program.equality & ((magnitudes > 0) @ (1.0 - whole) == 1)
    own = alone[entries.row] & ~whole[entries.col] & (entries.data > 0)
    np.maximum.at(columns, entries.col[own], given[entries.row[own]] / entries.data[own])
    sizes = magnitudes @ columns
    return np.where(sizes > 0, sizes, np.inf)


def _without_fixed(program: Program, whole: Mask) -> tuple[Program, float]:
    """The program with its fixed integers moved into the right-hand side, and what they cost."""
    fixed = whole & (program.lower == program.upper)
    values = np.where(fixed, program.lower, 0.0)
    matrix: Any = sparse.csr_array(program.matrix @ sparse.diags_array(1.0 - fixed))
    matrix.eliminate_zeros()
    rhs = program.rhs - program.matrix @ values
    rhs[np.abs(rhs) < 1e-15 * (abs(program.matrix) @ np.abs(values))] = 0.0
    return replace(program, matrix=matrix, rhs=rhs, cost=program.cost * ~fixed), float(program.cost @ values)
