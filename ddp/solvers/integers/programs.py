"""Batches of small integer programs of one shape: the native search, and a general solver for what it leaves open."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ddp.arrays import Floats, Ints, Mask
from ddp.cuts.partition import Cells
from ddp.model.forms.form import Cone
from ddp.solvers.integers.branching import (
    CLOSED,
    CUT_SHORT,
    ENDING,
    LOWER,
    NODES,
    UPPER,
    Found,
    Numbers,
    Shape,
    Stack,
    search,
)
from ddp.solvers.programs.lp import Pattern
from ddp.solvers.programs.program import Program, Solution, Verdict
from ddp.solvers.programs.tolerances import INTEGER_GAP
from ddp.solvers.single.best_first import best_first
from ddp.solvers.single.whole import solve_whole
from ddp.solvers.stage import Interrupted
from ddp.solvers.stopping import stopped_by

NO_CELLS = Cells(np.full((1, 3), -1), np.zeros((1, 2)), np.zeros(2, np.int64), np.zeros((0, 2)))
#: The native search takes tableaus of up to so many entries, and keeps so many for the nodes that wait.
_ENTRIES, _STACK = 250_000, 8_000_000
#: Its nodes times their entries, for one program: about the time in which HiGHS solves a small one that needs its cuts.
# With cuts that solver is slower, as it takes the cells one by one.
_WORK, _WORK_WITH_CUTS = 8_000_000, 80_000_000
#: A program with more entries than this is taken to be dear before one has been tried.
_DEAR = 30_000


def _never() -> bool:
    return False


def _endless() -> float:
    return np.inf


@dataclass
class Effort:
    """What all the solves of a run or a policy share."""

    solver: str = "auto"
    stop: Callable[[], bool] = _never
    seconds_left: Callable[[], float] = _endless
    counts: Counter[str] = field(default_factory=Counter)


class Programs:
    """With `states`, the first so many columns are the argument of a partition, and the last column is its value."""

    def __init__(
        self,
        entries: tuple[Ints, Ints],
        equality: Mask,
        integer: Mask,
        effort: Effort,
        states: int | None = None,
        cones: tuple[Cone, ...] = (),
    ) -> None:
        self._entries, self._effort, self._cones = entries, effort, cones
        rows, n = len(equality), len(integer)
        # No more cuts can be tight than they have columns, so one slot is always slack.
        self._linked = np.zeros(0, np.int64) if states is None else np.append(np.arange(states), n - 1)
        slots = 0 if states is None else states + 2
        row = np.append(entries[0], np.repeat(rows + np.arange(slots), len(self._linked)))
        column = np.append(entries[1], np.tile(self._linked, slots))
        self._height = m = rows + slots
        self._pattern = pattern = Pattern(row, column, m, n)
        places = pattern.given_places.astype(np.int64)
        slot_places = places[len(entries[0]) :].reshape(slots, len(self._linked))
        self._shape = Shape(row, column, places, slot_places, np.array(equality), np.array(integer))
        self._lp = pattern.allocate()[0]
        self._lp.upper[pattern.width : pattern.width + m] = np.where(np.append(equality, [False] * slots), 0.0, np.inf)
        self.native = effort.solver in ("auto", "native") and not cones and n * m <= _ENTRIES
        #: Whether these programs take a general solver's time, so that few of them should be asked for.
        self.dear = not self.native or n * m > _DEAR

    def solve(self, numbers: Numbers, cells: Cells = NO_CELLS, *, thorough: bool = True) -> Found:
        """Both sides of each answer are proven. Unless `thorough`, they may be left apart."""
        count, (rows, n) = len(numbers.cost), (len(self._shape.equality), len(self._shape.integer))
        summary = np.tile([-np.inf, np.inf, CUT_SHORT, 0.0], (count, 1))
        found = Found(summary, np.full((count, n), np.nan), np.full((count, rows), np.nan))
        if self.native:
            self._search(Numbers(*map(np.ascontiguousarray, numbers)), cells, found)
        pivots = 3 * summary[:, NODES].sum() + 0.7 * self._height * count
        self._effort.counts["work"] += 400_000 + int(pivots * (n * self._height + 2000))
        # A general solver would leave the sides this far apart too.
        near = summary[:, LOWER] >= summary[:, UPPER] - 4 * INTEGER_GAP * np.minimum(np.abs(summary[:, UPPER]), 1e300)
        for k in np.flatnonzero((summary[:, ENDING] != CLOSED) & ~near).tolist() if thorough or not self.native else ():
            self.dear |= summary[k, ENDING] == CUT_SHORT
            self._effort.counts["fallbacks"] += self.native
            self._ask(Numbers(*(part[k] for part in numbers)), cells, found, k)
        return found

    def _search(self, numbers: Numbers, cells: Cells, found: Found) -> None:
        n, m, slots = len(self._shape.integer), self._height, len(self._shape.slot_places)
        size, searching = n * m + 2000, self._shape.integer.any() or len(cells.links) > 1
        depth = min(_STACK // size, 400) if searching else 2
        stack = Stack(
            np.empty((depth, n, m)),
            np.empty((depth, m + n + slots + 1), np.int64),
            np.empty((depth, 5 * n + 2 * m + 1)),
            np.zeros((7, n + self._pattern.height + 1)),
        )
        k, limit = 0, (_WORK_WITH_CUTS if slots else _WORK) // size + 2 * len(cells.links)
        while k < len(numbers.cost):
            if self._effort.stop():
                raise Interrupted
            k = search(self._lp, self._shape, cells, numbers, stack, limit, found, k)

    def _ask(self, own: Numbers, cells: Cells, found: Found, k: int) -> None:
        """Best first through the cells, each as one integer program for a general solver."""
        summary = found.summary[k]

        def expand(cell: int) -> tuple[float, list[int]]:
            answer = self._solve_cell(own, cells, cell)
            if answer.verdict == Verdict.INFEASIBLE:
                return np.inf, []
            answered = answer.verdict in (Verdict.OPTIMAL, Verdict.LIMIT)
            beside = []
            while cells.links[cell, 1] >= 0:  # down to the cell that holds the answer
                _, entry, child = cells.links[cell]
                side = int(answered and answer.primal[entry] > cells.edges[cell, 0])
                beside.append(child + 1 - side)
                cell = child + side
            if answered and not beside and (value := own.cost @ answer.primal - own.rhs[-1]) < summary[UPPER]:
                summary[UPPER], found.x[k] = value, answer.primal
                found.y[k] = answer.dual[: found.y.shape[1]] if len(answer.dual) else np.nan
            return answer.bound - own.rhs[-1] if answered else -np.inf, [cell, *beside] if beside else []

        def closes(bound: float) -> bool:
            return bool(bound >= summary[UPPER] - 4 * INTEGER_GAP * min(abs(summary[UPPER]), 1e300))

        bound = best_first(0, summary[LOWER], expand, closes)
        # A solver's bound is not checked. It is not believed where the numbers defeated the search that is, nor where
        # a checked decision contradicts it.
        if summary[ENDING] == CUT_SHORT and bound <= summary[UPPER] + 4 * INTEGER_GAP * abs(summary[UPPER]):
            summary[LOWER] = max(summary[LOWER], min(bound, summary[UPPER]))

    def _solve_cell(self, own: Numbers, cells: Cells, cell: int) -> Solution:
        if self._effort.stop():
            raise Interrupted
        lower, upper, parts, n = own.lower.copy(), own.upper.copy(), [], len(own.cost)
        while cell >= 0:
            parts.append(cells.cuts[cells.starts[cell] : cells.starts[cell + 1]])
            if (parent := cells.links[cell, 0]) >= 0:
                _, entry, first = cells.links[parent]
                if cell == first:
                    upper[entry] = min(upper[entry], cells.edges[parent, 0])
                else:
                    lower[entry] = max(lower[entry], cells.edges[parent, 1])
            cell = parent
        if (lower > upper).any():
            return Solution(Verdict.INFEASIBLE)
        cuts, equality = np.concatenate(parts), self._shape.equality
        planes: Floats = np.zeros((len(cuts), n))
        planes[:, self._linked] = cuts[:, : len(self._linked)]
        rows = sparse.csr_array((own.entries, self._entries), shape=(len(equality), n))
        matrix = sparse.vstack((rows, sparse.csr_array(planes)), format="csr")
        matrix.eliminate_zeros()
        rhs, equality = np.append(own.rhs[:-1], -cuts[:, -1]), np.append(equality, np.zeros(len(cuts), bool))
        integer = self._shape.integer & ((lower < upper) | (lower == np.rint(lower)))
        program = Program(matrix, rhs, equality, own.cost, lower, upper, self._cones, integer)
        program.integer = integer if (lower < upper)[integer].any() else None
        solver = "auto" if self._effort.solver == "native" else self._effort.solver
        self._effort.counts["work"] += 20_000_000 + 20_000 * matrix.nnz
        with stopped_by(self._effort.stop):
            return solve_whole(program, solver, max(self._effort.seconds_left(), 1e-3))
