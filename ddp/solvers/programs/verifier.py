"""An outside solver's answer, tidied until it passes the check.

A solver leaves dust where the truth is zero, and a row made of dust alone fails a check that has no absolute floor.
So dust is swept away, and what is left is nudged onto the rows. Guessed units steer that, and prove nothing.
"""

from collections.abc import Sequence
from time import monotonic

import numpy as np

from ddp.arrays import Floats
from ddp.solvers.programs.check import Enclosure, check_lp
from ddp.solvers.programs.cones import Cones
from ddp.solvers.programs.least_squares import least_change
from ddp.solvers.programs.lp import Lp, Pattern
from ddp.solvers.programs.program import Program
from ddp.solvers.programs.repair import repaired_dual, repaired_primal
from ddp.solvers.programs.tolerances import COLUMN, DUST, INTERIOR_CHECK, PRECISION, ROW

#: What is taken for dust, in turn, after a simplex method and after an interior-point method.
_SIMPLEX_DUST, _INTERIOR_DUST = (DUST, 0.0, 1e-10), (1e-11, 1e-8, 1e-6, 0.0)
#: On a large program an interior-point method leaves coarser dust.
_COARSE_DUST = (1e-8, 1e-11, 1e-6, 0.0)
#: How often an answer is nudged, and how far an entry may move, as a multiple of the largest error.
_NUDGES, _REACH = 6, 10.0
#: Up to this many entries a matrix is quicker dense.
_DENSE = 40_000


class Verifier:
    """Checks answers to a program, whose numbers `lp` shares. `x` and `y` are then the tidied answer."""

    def __init__(
        self, program: Program, lp: Lp | None = None, row_share: float = ROW, deadline: float = np.inf
    ) -> None:
        self.program, self.lp, self._cones = program, lp or _lp_of(program), Cones(program.cones)
        self._row_share, self._deadline = row_share, deadline
        self._height, self._width = program.matrix.shape
        self.x, self.y = self.lp.x[: self._width], self.lp.y[: self._height]
        self._shares, self._depths = (ROW, COLUMN), np.zeros(0)
        self._large = self._height * self._width > _DENSE

    def __call__(
        self, primal: Floats, dual: Floats, interior: bool, *, optimal: bool = True, reach: float = np.inf
    ) -> Enclosure:
        """What the answer proves. Without `optimal` only its upper side is worked on.

        With a `reach`, the lower side is for decisions no larger than that.
        """
        if reach < np.inf:
            self.lp.lower[: self._width] = np.maximum(self.program.lower, -reach)
            self.lp.upper[: self._width] = np.minimum(self.program.upper, reach)
        self._shares = (INTERIOR_CHECK, INTERIOR_CHECK) if interior else (self._row_share, COLUMN)
        precision = INTERIOR_CHECK if interior else PRECISION
        lower, upper, best_x, best_y = -np.inf, np.inf, primal, dual
        dusts = (_COARSE_DUST if self._large else _INTERIOR_DUST) if interior else _SIMPLEX_DUST
        if self._large:
            found = self._repair(primal, dual, sorted(dusts) if interior else dusts, precision, optimal)
            if _is_close(found, precision) or (found.upper < np.inf and not optimal):
                return found
            lower, upper, best_x, best_y = found.lower, found.upper, self.x.copy(), self.y.copy()
        for dust in dusts:
            x = best_x if upper < np.inf else np.where(np.abs(primal) < dust, 0.0, primal)
            y = np.where(np.abs(dual) < dust, 0.0, dual)
            for nudges in range(_NUDGES, -1, -1):
                found = self._check(x, y)
                if _is_close(found, precision):
                    return found
                if found.upper < upper:
                    upper, best_x = found.upper, self.x.copy()
                if found.lower > lower:
                    lower, best_y = found.lower, self.y.copy()
                if upper < np.inf and not optimal:
                    return found
                if not nudges or not np.isfinite(self.x.sum() + self.y.sum()) or monotonic() > self._deadline:
                    break
                # Nudges are dear on a large program, and duals that two of them leave with no bound seldom get one.
                if interior and self._large and upper < np.inf and lower == -np.inf and nudges <= _NUDGES - 2:
                    break
                x = best_x if upper < np.inf else self._nudged_primal(cones_stay=bool(nudges % 2))
                y = self._nudged_dual(precision * (found.terms + 1e-3), bool(nudges % 2)) if optimal else y
                if np.array_equal(x, self.x) and np.array_equal(y, self.y) and not nudges % 2:
                    break
        return self._check(best_x, best_y)

    def again(self) -> Enclosure:
        """What `x` and `y` prove as they now stand, with no tidying."""
        return self._check(self.x.copy(), self.y.copy())

    def missed(self) -> Floats:
        """By how much the last answer misses each row."""
        excess = self.lp.activity[: self._height] - self.program.rhs
        return np.where(self.program.equality, excess, np.maximum(excess, 0.0))

    def _repair(
        self, primal: Floats, dual: Floats, dusts: Sequence[float], precision: float, optimal: bool
    ) -> Enclosure:
        """The best that moving single entries proves, which costs far less than a nudge on a large program."""
        program, (row_share, column_share) = self.program, self._shares
        x, y = (np.where(np.abs(part) < dusts[0], 0.0, part) for part in (primal, dual))
        found = self._check(x, y)
        for dust in dusts:
            if found.upper == np.inf and monotonic() < self._deadline:
                x = repaired_primal(program, self._cones, np.where(np.abs(primal) < dust, 0.0, primal), row_share / 4)
                found = self._check(x, y)
        for dust in dusts if optimal and found.upper < np.inf else ():
            if _is_close(found, precision) or monotonic() > self._deadline:
                break
            other = repaired_dual(program, self._cones, np.where(np.abs(dual) < dust, 0.0, dual), column_share / 4)
            y = other if self._check(x, other).lower > found.lower else y
            found = self._check(x, y)
        return found

    def _check(self, x: Floats, y: Floats) -> Enclosure:
        """The cones take their part z of the reduced costs, as z @ x >= 0 in them. The rest is a linear program."""
        program, lp, conic = self.program, self.lp, self._cones.columns
        self.x[:], self.y[:] = x, y
        if not len(conic):
            return check_lp(lp, *self._shares)
        self.x[:] = self._cones.lift(x, dual=False)
        self.y[:] = np.where(program.equality, y, np.minimum(y, 0.0))
        check_lp(lp, *self._shares)
        cost, taken = lp.cost[conic], self._cones.lift(lp.reduced[: self._width], dual=True)[conic]
        terms = float(np.abs(program.cost) @ np.abs(self.x))
        self._depths = self._cones.depths(lp.reduced[: self._width])
        lp.cost[conic] -= taken
        found = check_lp(lp, *self._shares)
        lp.cost[conic] = cost
        upper = found.upper + float(taken @ self.x[conic])
        return found._replace(upper=upper if upper < np.inf else np.inf, terms=terms + abs(lp.rhs[lp.height]))

    def _leeway(self, cones_stay: bool, reach: float) -> Floats:
        """How far each entry of a dual cone may move without leaving it, or `reach` if the cones need not stay."""
        return np.maximum(self._depths, 0.0 if cones_stay else reach)

    def _matrix(self) -> Floats:
        matrix = self.program.matrix
        return matrix if self._large else matrix.toarray()  # type: ignore[no-any-return]

    def _nudged_primal(self, cones_stay: bool) -> Floats:
        """Spread what the broken rows miss over the rows that can afford it."""
        program, x, missed = self.program, self.x, self.missed()
        terms = self.lp.row_terms[: self._height]
        allowed = 0.1 * self._shares[0] * np.minimum(terms, 10.0)
        missed[np.abs(missed) <= allowed] = 0.0
        room = np.where(program.equality, 0.0, np.maximum(program.rhs - self.lp.activity[: self._height], 0.0))
        freedom = _freedom(-missed @ program.matrix, x - program.lower, program.upper - x, missed)
        freedom[self._cones.columns if cones_stay else self._cones.tops] = 0.0
        return _moved(x, least_change(self._matrix(), -missed, room + allowed, freedom))

    def _nudged_dual(self, allowed: float, cones_stay: bool) -> Floats:
        """Bring to zero the reduced costs that would cost more than is `allowed` at their bounds."""
        program, x, y = self.program, self.x, self.y
        reduced, rounding = self.lp.reduced[: self._width], 0.1 * self._shares[1] * self.lp.column_terms[: self._width]
        travel = np.where(reduced > 0, x - self.lp.lower[: self._width], self.lp.upper[: self._width] - x)
        far = np.abs(reduced) * np.minimum(travel, 1e100) > allowed / len(x)
        wrong = np.where(far & (np.abs(reduced) > rounding), reduced, 0.0)
        if not wrong.any():
            return y.copy()
        room = np.maximum(np.where(far, 0.0, np.abs(reduced)), allowed / (program.upper - program.lower + 1) / len(x))
        room[self._cones.columns] += self._leeway(cones_stay, _REACH * np.abs(wrong).max())
        freedom = _freedom(
            program.matrix @ wrong, np.full(len(y), np.inf), np.where(program.equality, np.inf, -y), wrong
        )
        return _moved(y, least_change(self._matrix().T, wrong, room + rounding, freedom))


def _is_close(found: Enclosure, precision: float) -> bool:
    return found.upper - found.lower <= precision * (found.terms + 1e-3) + 6 * found.rounding


def _freedom(pull: Floats, below: Floats, above: Floats, errors: Floats) -> Floats:
    """How far each entry may move: to the bound that it is pulled towards, or to the nearer one, and never far."""
    room = np.where(pull > 0, above, np.where(pull < 0, below, np.minimum(below, above)))
    return np.asarray(np.minimum(room, _REACH * np.abs(errors).max(initial=0.0)))


def _moved(values: Floats, change: Floats) -> Floats:
    """What is tiny beside the changes is what solving for them left behind."""
    moved = values + change
    return np.where((change != 0) & (np.abs(moved) < 1e-3 * np.abs(change).max(initial=0.0)), 0.0, moved)


def _lp_of(program: Program) -> Lp:
    entries, (height, width) = program.matrix.tocoo(), program.matrix.shape
    pattern = Pattern(entries.row, entries.col, height, width)
    lp = pattern.allocate()[0]
    np.add.at(lp.values, pattern.given_places, entries.data)
    lp.cost[:width], lp.lower[:width], lp.upper[:width] = program.cost, program.lower, program.upper
    lp.rhs[:height], lp.upper[lp.width :] = program.rhs, np.inf
    lp.upper[lp.width : lp.width + height][program.equality] = 0.0
    return lp
