"""A stage problem on a general back end: one warm model, with cuts and points loaded as they turn out to matter."""

import numpy as np

from ddp.arrays import Floats, Ints
from ddp.cuts.table import Table
from ddp.cuts.value import ValueFunction
from ddp.programs.answers import CEILING, VALUE
from ddp.programs.functions import Functions
from ddp.programs.layout import Layout, Side
from ddp.programs.posing import pose_one, report_one, weigh_one
from ddp.programs.program import Backend, Verdict
from ddp.programs.scaling import Scaling
from ddp.programs.tolerances import INTERIOR_CHECK, POOL, PRECISION, ROW
from ddp.programs.verifier import Verifier
from ddp.stage.form import Form

#: Re-solves after which an answer is taken as it stands. Both of its values are valid at any round.
_ROUNDS = 80
#: How many entries of a pool are loaded in one round. An interior-point method starts anew each time, so it gets more.
_SIMPLEX_LOAD, _INTERIOR_LOAD = 4, 24
#: Boxes, in typical units, within which a function is sampled until its cuts keep the problem bounded.
_BOXES = (1e1, 1e3, 1e5, 1e7, 1e9)
#: Bounds beyond this many units are at first left out.
_REACH = 1e7
#: Points beyond this many units get an origin.
_OFFSET = 1e2
#: Tidying spreads an error over the rows, and those with an offset would hide it. So they get less than a check allows.
_ROW = ROW / 30


class _Shelf:
    """What some slots hold, as rows of (vector, number, kind), and when each was last needed."""

    def __init__(self, width: int, size: int) -> None:
        self.held, self.used = np.full((size, width + 2), np.nan), np.zeros(size, np.int64)

    def lacks(self, entries: Floats) -> Floats:
        held = {row.tobytes() for row in self.held}
        return entries[[entry.tobytes() not in held for entry in entries]]

    def place(self, entries: Floats, clock: int) -> Ints | None:
        """Put entries over the slots longest unused. If this solve needs too many of those, grow and return None."""
        slots = np.argsort(self.used, kind="stable")[: len(entries)]
        if len(slots) == len(entries) and (self.used[slots] < clock).all():
            self.held[slots], self.used[slots] = entries, clock
            return slots
        spare = len(self.used) // 2
        self.held = np.vstack((self.held, entries, np.full((spare, entries.shape[1]), np.nan)))
        self.used = np.concatenate((self.used, np.full(len(entries), clock), np.zeros(spare, np.int64)))
        return None


class General:
    def __init__(
        self,
        form: Form,
        scaling: Scaling,
        future: ValueFunction,
        side: Side,
        backend: type[Backend],
        functions: Functions,
        warm: bool = True,
    ) -> None:
        self.name = backend.name
        self._form, self._scaling, self._future, self._side = form, scaling, future, side
        self._kind, self._functions, self.warm, self._clock = backend, functions, warm, 0
        self._interior = bool(form.cones) or backend.name == "clarabel"
        self._shelf = _Shelf(form.outgoing, (2 * form.outgoing + 12) * bool(side))
        self._tangents = [_Shelf(len(function.arguments), 16) for function in form.functions]
        self._tables = (future.rays, future.points) if side == Side.ABOVE else (future.feasibility_cuts, future.cuts)
        self._posed, self._origin = (np.zeros((0, 0)), np.zeros((0, 0))), np.zeros(form.outgoing)
        self._reach, self._details = _REACH, np.zeros(form.decisions + form.rows)
        self._build()

    def solve(self, incoming: Floats, outcome: Floats, answer: Floats) -> Verdict:
        """Solve for one outcome into `answer`; all three have one row.

        Both sides of `answer` are true whatever the verdict.
        """
        self._clock += 1
        self._posed, boxes = (incoming, outcome), iter(_BOXES)
        if self._side and not self._shelf.used.any():
            self._centre()
            self._shelve(np.vstack([_marked(table, kind)[-8:] for kind, table in enumerate(self._tables)]))
        for round_ in range(_ROUNDS + 1):
            verdict = self._attempt(answer, np.inf)
            if verdict == Verdict.OPTIMAL:
                short = self._price_functions(answer, refine=round_ < _ROUNDS)
                if round_ == _ROUNDS or not (short or self._refine()):
                    return verdict if answer[0, CEILING] < np.inf else Verdict.FAILED
            elif (
                verdict == (Verdict.INFEASIBLE if self._side == Side.ABOVE else Verdict.UNBOUNDED) and self._load_all()
            ):
                continue
            elif verdict == Verdict.UNBOUNDED and self._functions.checked and (size := next(boxes, None)):
                if self._attempt(answer, size) == Verdict.OPTIMAL:
                    self._price_functions(answer, refine=True)
            else:
                if self._functions.checked:  # their tangents lie under them, so the cost is not yet proven
                    answer[0, CEILING] = np.inf
                return verdict
        answer[0, VALUE], answer[0, CEILING] = -np.inf, np.inf
        return Verdict.FAILED

    def details(self) -> Floats:
        """The last answer's decisions and duals, scaled."""
        return self._details

    def _centre(self) -> None:
        """Measure the points from the latest one wherever it is large, so that 1e8 +- 5 keeps its digits."""
        if self._side == Side.ABOVE and len(self._future.points):
            point, units = self._future.points.vectors[-1], self._scaling.columns[: self._form.outgoing]
            self._origin = np.where(np.abs(point) > _OFFSET * units, point, 0.0)

    def _build(self) -> None:
        pairs = zip(self._tangents, self._form.functions, strict=True)
        spare = [(len(shelf.used), np.append(function.arguments, function.value)) for shelf, function in pairs]
        self._layout = Layout(self._form, self._scaling, self._side, len(self._shelf.used), spare)
        self._write_future(np.flatnonzero(self._shelf.used))
        for f, shelf in enumerate(self._tangents):
            self._write_tangents(f, np.flatnonzero(shelf.used))
        self._program = self._layout.program()
        self._verifier = Verifier(self._program, self._layout.lp, _ROW)
        self._backend = self._kind(self._program, warm=self.warm)

    def _attempt(self, answer: Floats, box: float) -> Verdict:
        """One solve of the problem as loaded, and its check."""
        (incoming, outcome), layout, program = self._posed, self._layout, self._program
        lp, bounds = layout.lp, (program.lower.copy(), program.upper.copy())
        pose_one(lp, layout.varying, incoming, outcome)
        layout.refresh(program)
        if box < np.inf:
            program.lower[:], program.upper[:] = confined(*bounds, box)
        else:  # a huge bound costs a solver its digits, and the check will tell if it mattered
            program.lower[program.lower < -self._reach], program.upper[program.upper > self._reach] = -np.inf, np.inf
        solution, dropped = self._backend.solve(), not np.array_equal(bounds, (program.lower, program.upper))
        if box == np.inf:
            program.lower[:], program.upper[:] = bounds
        answer[0, VALUE], answer[0, CEILING], verdict = -np.inf, np.inf, solution.verdict
        if verdict == Verdict.OPTIMAL:
            found = self._verifier(solution.primal, solution.dual, self._interior)
            if self._side == Side.ABOVE and weigh_one(lp, layout.slots):
                found = self._verifier.again()
            report_one(lp, layout.varying, layout.slots, outcome, found, answer)
            self._details = np.concatenate((lp.x[: self._form.decisions], lp.y[: self._form.rows]))
            size = min(found.terms, 10 * abs(found.upper) + 10)
            allowed = INTERIOR_CHECK * (size + 1e-2) if self._interior else PRECISION * (size + 1e-3)
            if not found.upper - found.lower <= allowed + min(6 * found.rounding, 100 * allowed):
                verdict = Verdict.FAILED
        program.lower[:], program.upper[:] = bounds
        if verdict == Verdict.UNBOUNDED and dropped and box == np.inf:
            self._reach = np.inf
            return self._attempt(answer, box)
        return verdict

    def _refine(self) -> bool:
        """Load the entries of the pools that would change the answer; False if there are none."""
        if not self._side:
            return False
        lp, slots, unit = self._layout.lp, self._layout.slots, self._scaling.cost
        states, count = slots.states, len(slots.entries)
        if self._side == Side.BELOW:
            weights, level = np.append(lp.x[:states] * slots.units[:states], 1.0), -unit * lp.x[slots.link]
            active = np.abs(lp.y[slots.first : slots.first + count])
        else:
            duals = lp.y[slots.link : slots.link + states + 1]
            weights, level = np.append(-unit * duals[:-1] / slots.units[:states], -1.0), unit * duals[-1]
            active = lp.x[slots.first : slots.first + count]
        self._shelf.used[(active > 1e-7) & (self._shelf.used > 0)] = self._clock
        margins = (
            POOL * (1.0 if self._side == Side.BELOW else unit),
            POOL * (1e-3 * unit + abs(level)) + self._future.accuracy,
        )
        wanted = []
        for kind, table in enumerate(self._tables):
            if len(table):
                data = table.pool.data[:, : len(table)] - kind * np.append(self._origin, 0.0)[:, None]
                scores = weights @ data + (kind * level - margins[kind])
                found = (scores > 0).nonzero()[0]
                if len(found):
                    best = found[np.argsort(-scores[found])[: _INTERIOR_LOAD if self._interior else _SIMPLEX_LOAD]]
                    wanted.append(np.column_stack((table.pool.data[:, best].T, np.full(len(best), float(kind)))))
        return bool(wanted) and self._shelve(self._shelf.lacks(np.vstack(wanted)))

    def _load_all(self) -> bool:
        if not self._side:
            return False
        self._shelf.used[self._shelf.used > 0] = self._clock
        return self._shelve(self._shelf.lacks(np.vstack([_marked(t, kind) for kind, t in enumerate(self._tables)])))

    def _shelve(self, entries: Floats) -> bool:
        if len(entries):
            slots = self._shelf.place(entries, self._clock)
            self._build() if slots is None else self._write_future(slots)
        return bool(len(entries))

    def _write_future(self, chosen: Ints) -> None:
        if not len(chosen):
            return
        lp, slots, held = self._layout.lp, self._layout.slots, self._shelf.held[chosen]
        units, kind, at = slots.units[: slots.states], held[:, -1], slots.first + chosen
        if self._side == Side.BELOW:
            per_unit = np.where(kind > 0, 1 / slots.cost_unit, 1.0)
            self._write_rows(
                slots.entries[chosen], at, held[:, :-2] * units * per_unit[:, None], kind, held[:, -2] * per_unit
            )
        else:
            lp.rhs[slots.link : slots.link + slots.states] = self._origin / units
            entries = np.column_stack(((kind[:, None] * self._origin - held[:, :-2]) / units, kind))
            scale = 1 / np.sqrt(np.abs(entries).max(axis=1, initial=1.0))
            lp.values[slots.entries[chosen]] = scale[:, None] * entries
            lp.cost[at], lp.upper[at] = scale * held[:, -2] / slots.cost_unit, np.inf

    def _write_tangents(self, f: int, chosen: Ints) -> None:
        function, held, units = self._form.functions[f], self._tangents[f].held[chosen], self._scaling.columns
        slopes, unit = held[:, :-2] * units[function.arguments], units[function.value]
        slots = self._layout.spare[f]
        self._write_rows(slots.entries[chosen], slots.first + chosen, slopes / unit, held[:, -1], held[:, -2] / unit)

    def _write_rows(self, entries: Ints, rows: Ints, slopes: Floats, weight: Floats, intercepts: Floats) -> None:
        """Rows intercept + slope @ x <= weight * value."""
        scale = 1 / np.sqrt(np.abs(slopes).max(axis=1, initial=1.0))
        self._layout.lp.values[entries] = scale[:, None] * np.column_stack((slopes, -weight))
        self._layout.lp.rhs[rows] = -scale * intercepts

    def _price_functions(self, answer: Floats, refine: bool) -> bool:
        """Put the functions' true values in the ceiling, and add tangents where the model is short. True if so."""
        if not self._functions.checked:
            return False
        lp, spare, added = self._layout.lp, self._layout.spare, False
        priced = self._functions.price(self._details[None], *self._posed, answer[:, VALUE], self._future.accuracy)
        answer[0, CEILING] += priced.shortfall[0]
        for f, (tangents, short) in enumerate(zip(priced.tangents, priced.short, strict=True)):
            shelf, rows = self._tangents[f], spare[f].first + np.arange(len(spare[f].entries))
            shelf.used[: len(rows)][np.abs(lp.y[rows]) > 1e-9] = self._clock
            tangent = shelf.lacks(np.append(tangents, [[1.0]], axis=1))
            if refine and len(tangent) and (short[0] or not shelf.used.any()):
                self._functions.checked[f].keep(tangents)
                slots, added = shelf.place(tangent, self._clock), True
                self._build() if slots is None else self._write_tangents(f, slots)
        return added


def _marked(table: Table, kind: int) -> Floats:
    return np.column_stack((table.entries, np.full(len(table), float(kind))))


def confined(lower: Floats, upper: Floats, box: float) -> tuple[Floats, Floats]:
    """Bounds in which each infinite side lies `box` beyond zero and the other side."""
    low, high = np.minimum(upper, 0) - box, np.maximum(lower, 0) + box
    return np.where(np.isinf(lower), low, lower), np.where(np.isinf(upper), high, upper)
