"""A stage problem set up for the native solver, with a dense inverse or with sparse factors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ddp.arrays import Floats
from ddp.cuts.planes import Chooser
from ddp.cuts.scores import Scores
from ddp.cuts.table import Table
from ddp.cuts.value import ValueFunction
from ddp.kernels.handles import Handle
from ddp.kernels.jit import clock
from ddp.kernels.lanes import WIDTH, padded
from ddp.model.forms.form import Form
from ddp.solvers.native.basis import (
    AGE,
    CHOICE,
    DEADLINE,
    EVICT,
    OUTCOME,
    PIVOTS,
    ROUNDS,
    SCANNED,
    SCORES,
    STEPS,
    Basis,
)
from ddp.solvers.native.curves import Curves, split
from ddp.solvers.native.dense import dense_inverse
from ddp.solvers.native.fixed import settled
from ddp.solvers.native.lazy import Sum
from ddp.solvers.native.solver import PAUSED, Problem, adopt_basis, solve_batch, solve_sparse
from ddp.solvers.native.sparse.inverse import Storage
from ddp.solvers.native.starts import Lenders, Start
from ddp.solvers.native.vertices import solve_for_vertices, sparse_vertices
from ddp.solvers.programs.answers import VERDICT
from ddp.solvers.programs.layout import Layout, Side
from ddp.solvers.programs.scaling import Scaling

#: A program with more rows than this gets sparse factors. Tests set it to zero. On warm solves the two are level a
#: little later, as benchmarks/crossover.py measures, but a stage that is often infeasible builds its inverse often.
DENSE_ROWS = 200
#: The operations between two pauses of a sparse solve: about a tenth of a second.
STINT = 5 * 10**7
#: Solves times squared rows that are sure to take well under a second.
_FIRST_STRIDE = 10**6
NO_DETAILS = np.zeros((0, 0))
#: The most points that stay loaded beyond those that a basis can hold.
_POINTS = 80
#: A pool of more numbers than this has its scores kept between scans.
LARGE_POOL = 20_000
#: Slots are dense, so with over 1,400 states there are fewer than a basis could hold. That can only loosen a bound.
_SLOT_ENTRIES = 2_000_000


class Native:
    """One stage problem against one side of a value function. A function is seen as its pool of `tangents`.

    `pause` is called a few times a second during a solve, and may raise. Large stages that share `lenders` start from
    one another's bases.
    """

    def __init__(
        self,
        form: Form,
        scaling: Scaling,
        future: ValueFunction,
        side: Side,
        tangents: list[Table],
        pause: Callable[[], None],
        lenders: Lenders,
        fine: bool,
    ) -> None:
        self.scaling = scaling
        own_units, self.detail_count = np.array(scaling.columns, dtype=float), form.decisions + form.rows
        form, scaling, parts = split(form, scaling) if form.cones else (form, scaling, [])
        curves = [part.columns for part in parts] + [np.append(f.arguments, f.value) for f in form.functions]
        # A basis can hold as many slots as they have columns, and one more is needed to load into.
        spare = [(len(columns) + 1, columns) for columns in curves]
        last, held = settled(form)
        rows, free = form.rows - len(last), form.outgoing - np.count_nonzero(held < form.outgoing)
        taken = rows + sum(count for count, _ in spare) if side == Side.BELOW else form.decisions
        # The dearer a pivot, the more it pays to keep the points that neighbouring solves used.
        extra = 2 if side == Side.BELOW else 2 + min(max(WIDTH, 2 * form.rows // 3), _POINTS)
        tight = min(int(free if side == Side.BELOW else form.outgoing), _SLOT_ENTRIES // (1 + form.outgoing))
        slots = padded(taken + tight + extra) - taken  # use up the padding
        layout = Layout(form, scaling, side, slots, spare, last.tolist())
        lp = layout.searched
        layout.slots = layout.slots._replace(units=own_units)  # so that the details leave out the cones' parts
        self.future, self._curves, self._pause = future, Curves(layout, parts, tangents, fine), pause
        self._tables = (future.points, future.rays) if side == Side.ABOVE else (future.cuts, future.feasibility_cuts)
        self.dense = lp.height <= DENSE_ROWS
        if self.dense:
            basis = Basis.of(lp, dense_inverse(lp))
            self._stride = max(1, _FIRST_STRIDE // (1 + form.rows) ** 2)
        else:
            self._storage = Storage(lp)
            basis = Basis.of(lp, self._storage.inverse)
            self._start = Start(layout, basis, lenders)
        self._flags, self._scored = basis.flags, LARGE_POOL // (1 + form.outgoing)
        self._flags[EVICT] = not self.dense and side == Side.BELOW
        addresses: Any = self._curves.addresses, *(table.address for table in self._tables)
        self._problem = Problem(lp, basis, layout.varying, layout.slots, layout.fixed, _sum(future, side), *addresses)
        self._fresh: list[Any] = []
        self._step_work = 120 + 2 * (lp.height + lp.width) + len(form.terms.row) // 2 + self.dense * lp.height**2 // 8
        self._metered = 0
        self.handle = Handle(self._problem)

    def spent(self) -> int:
        """About the nanoseconds of work since this was last asked, from counts alone."""
        flags = self._flags
        steps, scanned = flags[STEPS : SCANNED + 1].tolist()
        flags[STEPS : SCANNED + 1] = 0
        work = steps * self._step_work + scanned // 5
        if not self.dense:
            work += 2 * (self._storage.work - self._metered)
            self._metered = self._storage.work
        return int(work)

    def restart(self) -> None:
        """Make a dense problem as it was before its first solve. The first call must come before that."""
        lp, basis, scores = self._problem.lp, self._problem.basis, self._flags[SCORES]
        arrays = [part for part in (*lp, *basis, self._problem.slots.origins) if isinstance(part, np.ndarray)]
        self._fresh = self._fresh or [array.copy() for array in arrays]
        for array, fresh in zip(arrays, self._fresh, strict=True):
            array[...] = fresh
        self._flags[SCORES] = scores

    def consult(self, chooser: Chooser | None, rounds: int) -> None:
        """From now on, end each solve with up to so many cuts from these planes."""
        self._chooser = chooser
        self._flags[CHOICE], self._flags[ROUNDS] = chooser.handle.address if chooser else 0, rounds

    def solve(self, incoming: Floats, outcomes: Floats, answers: Floats, details: Floats) -> int:
        """Fill `answers`, and `details` unless it is empty. Gives the count of outcomes left unsolved."""
        if self._tables[0].pool.size[0] > self._scored:
            self._scored = padded(2 * len(self._tables[0]))
            self._scores = Handle(Scores.of(self._tables[0].width + 1, self._scored))
            self._flags[SCORES] = self._scores.address
        if not self.dense:
            return self._solve_sparse(incoming, outcomes, answers, details)
        if len(outcomes) > self._stride:
            return self._solve_in_strides(incoming, outcomes, answers, details)
        return solve_batch(self.handle.address, self.future.accuracy, incoming, outcomes, answers, details)

    def mixtures(self, incoming: Floats, outcomes: Floats, answers: Floats, vertices: Floats) -> None:
        """Solve from a row of `incoming` each, and fill in the `vertices` of the answers that are optimal."""
        address, stride = self.handle.address, self._stride if self.dense else 1
        for start in range(0, len(outcomes), stride):
            self._pause()
            part = _part((incoming, outcomes, answers, NO_DETAILS), start, start + stride)
            if self.dense:
                solve_for_vertices(address, self.future.accuracy, *part, vertices[start : start + stride])
            elif not self._solve_sparse(*part):
                sparse_vertices(address, vertices, start)

    def _solve_in_strides(self, *batch: Floats) -> int:
        """The dense kernel does not pause, so it gets a tenth of a second's work at a time."""
        done, count, unsolved, began = 0, len(batch[1]), 0, clock()
        while done < count:
            self._pause()
            start, done = done, min(done + self._stride, count)
            unsolved += solve_batch(self.handle.address, self.future.accuracy, *_part(batch, start, done))
            self._stride = max(1, min(int(0.1 * done / max(clock() - began, 1e-6)), 8 * self._stride))
        return unsolved

    def _solve_sparse(self, *batch: Floats) -> int:
        """Where the kernel pauses has no effect on its answers."""
        flags, storage, verdicts = self._flags, self._storage, batch[2][:, VERDICT]
        if not len(verdicts):
            return 0
        if self._start.borrow():
            adopt_basis(self.handle.address)
        flags[PIVOTS] = 0  # an interrupted solve is not taken up again
        done = 0
        while True:
            if storage.cramped:
                storage.grow()
                flags[PIVOTS], flags[AGE] = 0, 2**62
            if storage.work > flags[DEADLINE]:
                flags[DEADLINE] = storage.work + STINT
                self._pause()
            if solve_sparse(self.handle.address, self.future.accuracy, *_part(batch, done, len(verdicts))) != PAUSED:
                break
            done += int(flags[OUTCOME])
        if not verdicts[-1]:
            self._start.offer()
        return int(np.count_nonzero(verdicts))


def _sum(future: ValueFunction, side: Side) -> Sum:
    pools = [(part.function.points if side == Side.ABOVE else part.function.cuts).address for part in future.parts]
    columns = [np.zeros(0, np.int64), *(part.columns for part in future.parts)]
    ends = np.cumsum([len(own) for own in columns])
    return Sum(np.array(pools, np.int64), ends, np.concatenate(columns), np.zeros((len(future.lower) + 1, 1)))


def _part(batch: tuple[Floats, ...], start: int, stop: int) -> tuple[Floats, Floats, Floats, Floats]:
    incoming, outcomes, answers, details = batch
    states = incoming[start:stop] if len(incoming) > 1 else incoming
    return states, outcomes[start:stop], answers[start:stop], details[start:stop]
