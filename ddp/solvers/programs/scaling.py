"""Units in which a stage's quantities and costs are near one, which a solver is quickest in. They decide no bound."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ddp.arrays import Floats, Ints, Mask, totals
from ddp.model.forms.elementary import Elementary
from ddp.model.forms.form import Cone, Form, Function

#: Below this a number is taken for rounding, such as an initial value of 1e-12, unless nothing larger is there.
_NOISE = np.log2(1e-8)
#: A stage's cost unit stays within this many doublings below the model's, as its future is priced in the latter.
_COST_SPREAD = 13
_PASSES = 40
#: A tiny entry that balancing leaves this many doublings under one is rounding.
_DUST = 4
#: Numbers that are this many times their spread lie on an offset.
_OFFSET = 300.0
#: A matrix as (row, column, log size, height, width).
Entries = tuple[Ints, Ints, Floats, int, int]


@dataclass(frozen=True, eq=False)
class Units:
    """A typical size of each state, and of a cost, across a model. NaN stands for unknown."""

    states: Floats
    cost: float
    _known: dict[bytes, "Scaling"] = field(default_factory=dict, init=False)

    def scaling(self, form: Form) -> "Scaling":
        """A form's scaling, found once for all stages whose numbers are of the same sizes, and for all workers."""
        terms, samples, bounds = form.terms, form.samples, np.array([form.lower, form.upper])
        value, seen = _rough(terms.value), _rough(np.array([np.abs(samples).mean(axis=0), np.ptp(samples, axis=0)]))
        bounds = np.where(np.abs(bounds) > _OFFSET * (form.upper - form.lower), bounds, _rough(bounds))
        cones = [np.append(cone.columns, -1 if cone.power is None else cone.power) for cone in form.cones]
        calls = [np.frombuffer(repr((f.name, f.call, f.value)).encode(), np.uint8) for f in form.functions]
        parts = (*terms[:3], value, bounds, seen, form.equality, *cones, *calls)
        key = blake2b(b"|".join(part.tobytes() for part in parts) + b"%d" % form.incoming).digest()
        if key not in self._known:
            samples = seen[0] + np.outer([-0.5, 0.5], seen[1])
            rough = replace(form, terms=terms._replace(value=value), lower=bounds[0], upper=bounds[1], samples=samples)
            self._known[key] = Scaling.of(rough, self)
        return self._known[key]

    @staticmethod
    def of(forms: Sequence[Form], initial: Floats) -> "Units":
        """Units from a few stages spread over the model."""
        count = len(forms)
        chosen = [forms[i] for i in sorted({0, min(1, count - 1), count // 2, count - 1})]
        sizes = np.array([_sizes(form, np.full(len(initial), np.nan), initial)[1][: len(initial)] for form in chosen])
        states = np.exp2([_typical(column) for column in sizes.T])
        costs = np.array([_cost(form, _sizes(form, states)[1]) for form in chosen])
        if np.isnan(costs).all():
            costs = np.array([_cost(form, np.nan_to_num(_sizes(form, states)[1])) for form in forms])
        return Units(np.nan_to_num(states, nan=1.0), float(np.exp2(np.nan_to_num(_typical(costs)))))


class Scaling(NamedTuple):
    """The unit of each constraint, of each decision and of the objective: all powers of two."""

    rows: Floats
    columns: Floats
    cost: float

    @staticmethod
    def of(form: Form, units: Units | None = None, seen: Floats | None = None) -> "Scaling":
        """`seen` has the log sizes that some decisions had in an answer, and NaN for the others."""
        rows, columns, row_parts, parts = _sizes(form, units.states if units else np.zeros(0), answer=seen)
        cost, shared = _cost(form, columns), np.log2(units.cost) if units else np.nan
        cost = np.nan_to_num(np.fmax(np.fmin(cost, shared), shared - _COST_SPREAD))
        unknown = np.isnan(columns)
        if unknown.any() or np.isnan(rows).any():
            # A part that no number gives a size takes the size at which its cost is typical.
            rows_at_one, columns_at_one = _balance(*_entries(form))
            prices = _prices(form)
            shift = np.zeros(len(rows) + len(columns))
            priced = unknown & (prices > 0)
            for part, own in _grouped(parts[priced], np.log2(prices[priced]) + columns_at_one[priced]):
                shift[part] = cost - _typical(own)
            rows = np.where(np.isnan(rows), rows_at_one[: len(rows)] + shift[row_parts], rows)
            columns = np.where(unknown, columns_at_one + shift[parts], columns)
        rows, columns = np.round(rows), np.round(columns if seen is None else np.where(np.isnan(seen), columns, seen))
        for function in form.functions:
            if isinstance(function.call, Elementary) and function.call.rising:  # an exponent has no unit
                columns[function.arguments] = 0.0
        shift = _follow_powers(form.cones, columns, parts, unknown, len(rows) + len(columns))
        rows, columns = rows + shift[row_parts], columns + shift[parts]
        _fit_cones(form.cones, columns)
        return Scaling(np.exp2(rows), np.exp2(columns), float(np.exp2(np.round(cost))))

    def keeps(self, cones: Sequence[Cone]) -> bool:
        """Whether each cone is the same in these units. Solvers take that for granted, and so does the check."""
        for members, power in cones:
            units = np.log2(self.columns[members])
            if abs(units[0] - _top(units, power)) > 1e-10 if power else np.ptp(units) > 0:
                return False
        return True

    def extended(self, form: Form) -> "Scaling":
        """For a form with more rows, each of which holds one of these columns, and more columns in those rows."""
        if form.rows == len(self.rows):
            return self
        row, column, _, value = form.terms.where(form.terms.row > len(self.rows))
        row, column, size = row - 1, column - form.first, np.abs(_rough(value))
        rows = np.pad(self.rows, (0, form.rows - len(self.rows)))
        columns = np.pad(self.columns, (0, form.decisions - len(self.columns)))
        np.maximum.at(rows, row, size * columns[column])
        new = (column >= len(self.columns)) & (size == 1)
        np.maximum.at(columns, column[new], rows[row[new]])
        return Scaling(rows, columns, self.cost)

    def at(self, form: Form, incoming: Floats, outcome: Floats, decisions: Floats) -> "Scaling":
        """Units taken from an answer. A decision that is zero gets the size at which it would matter in some row."""
        terms, known = form.terms, np.abs(np.concatenate(([1.0], incoming, np.nan_to_num(decisions, posinf=0.0))))
        weights = np.abs(terms.value * np.append(1.0, outcome)[terms.factor])
        sizes = totals(terms.row, weights * known[terms.column], 1 + form.rows)
        sizes = np.where(sizes > 0, sizes, np.append(self.cost, self.rows))
        columns, used = np.full(form.decisions, np.inf), (terms.column >= form.first) & (terms.row > 0) & (weights > 0)
        np.minimum.at(columns, terms.column[used] - form.first, sizes[terms.row[used]] / weights[used])
        columns = np.where(
            columns < np.inf, columns, np.where(known[form.first :] > 0, known[form.first :], self.columns)
        )
        rows, columns = (np.asarray(np.round(np.log2(part)), float) for part in (sizes, columns))
        _fit_cones(form.cones, columns)
        return Scaling(np.exp2(rows[1:]), np.exp2(columns), float(np.exp2(rows[0])))


def for_sizes(form: Form) -> Form:
    """The form with its integers as constants in the rows. Their unit is one, whatever a big-M suggests."""
    whole = np.concatenate(([False], form.integer[: form.incoming], form.integer))[form.terms.column]
    return replace(form, terms=form.terms._replace(column=form.terms.column * ~(whole & (form.terms.row > 0))))


def _rough(values: Floats) -> Floats:
    """The nearest power of two that is no larger in size."""
    return (values.view(np.int64) & -(1 << 52)).view(np.float64)


def _fit_cones(cones: Sequence[Cone], columns: Floats) -> None:
    """Change these log units so that each cone stays the same cone. No column is in two cones."""
    for members, power in cones:
        if power:
            columns[members[0]] = _top(columns[members], power)
        else:
            columns[members] = np.round(columns[members].mean())


def _top(units: Floats, power: float) -> float:
    """The log unit of t that leaves t^a u^(1 - a) >= |r| as it is, from those of (t, u, r)."""
    return float((units[2] - (1 - power) * units[1]) / power)


def _follow_powers(cones: Sequence[Cone], columns: Floats, parts: Ints, unknown: Mask, count: int) -> Floats:
    """The shift of each part that gives a power's value the size of its argument's power, where that is `unknown`."""
    shift = np.zeros(count)
    for members, power in cones:
        own = parts[members]
        if power and unknown[members[0]] and own[0] not in own[1:]:
            shift[own[0]] = _top(columns[members] + shift[own], power) - columns[members[0]]
    return shift


def _limit_arguments(cones: Sequence[Cone], columns: Floats, parts: Ints, shift: Floats) -> None:
    """Where a constraint gives a power's value a size, its argument is no larger than the root of that."""
    for members, power in reversed(cones):  # outer ones come last
        own = parts[members]
        if power and own[2] not in own[:2]:
            top, base, _ = columns[members] + shift[own]
            shift[own[2]] = np.fmin(shift[own[2]], power * top + (1 - power) * base - columns[members[2]])


def _grouped(keys: Ints, values: Floats) -> Iterator[tuple[int, Floats]]:
    order = np.argsort(keys)
    distinct, starts = np.unique(keys[order], return_index=True)
    return zip(distinct.tolist(), np.split(values[order], starts[1:]), strict=False)


def _typical(logs: Floats) -> float:
    """A size on the low side of these, since huge numbers often stand for "no limit" or "never"."""
    logs = logs[np.isfinite(logs)]
    real = np.unique(logs[logs > _NOISE])
    if not len(real):
        return float(logs.max() if len(logs) else np.nan)
    return float(min(real[(len(real) - 1) // 3], real[0] + _COST_SPREAD))


def _weights(form: Form) -> Floats:
    """The size of each term's coefficient, at a typical observation."""
    seen = np.abs(form.samples).mean(axis=0)
    return np.asarray(np.abs(form.terms.value) * np.concatenate(([1.0], seen))[form.terms.factor])


def _telling(sizes: Floats, spreads: Floats) -> Floats:
    """The sizes that should set a unit. Of numbers such as 1e8 +- 5 it is the spread that matters."""
    return np.where(spreads > 0, np.clip(_OFFSET * spreads, sizes / _OFFSET**2, sizes), sizes)


def _prices(form: Form) -> Floats:
    priced = (form.terms.row == 0) & (form.terms.column >= form.first)
    return totals(form.terms.column[priced] - form.first, _weights(form)[priced], form.decisions)


def _cost(form: Form, columns: Floats) -> float:
    prices = _prices(form)
    return _typical(np.log2(prices[prices > 0]) + columns[prices > 0])


def _entries(form: Form) -> Entries:
    """An incoming state shares the column of its outgoing twin, and each second-order cone is one more row."""
    terms, weights = form.terms, _weights(form)
    twin = (terms.column > 0) & (terms.column <= min(form.incoming, form.outgoing))
    used = (terms.row > 0) & (weights > 0) & (twin | (terms.column >= form.first))
    row, column = [terms.row[used] - 1], [np.where(twin, terms.column - 1, terms.column - form.first)[used]]
    logs, height = [np.log2(weights[used])], form.rows
    for cone in form.cones:
        if cone.power is None:
            row.append(np.full(len(cone.columns), height))
            column.append(cone.columns)
            logs.append(np.zeros(len(cone.columns)))
            height += 1
    return _without_dust(np.concatenate(row), np.concatenate(column), np.concatenate(logs), height, form.decisions)


def _balance(row: Ints, column: Ints, logs: Floats, height: int, width: int) -> tuple[Floats, Floats]:
    """Log units that bring the entries nearest to one in least squares, by turns on rows and columns."""
    rows, columns = np.zeros(height), np.zeros(width)
    if logs.any():
        in_row, in_column = np.bincount(row, minlength=height).clip(1), np.bincount(column, minlength=width).clip(1)
        for _ in range(_PASSES):
            before, rows = columns, totals(row, logs + columns[column], height) / in_row
            columns = totals(column, rows[row] - logs, width) / in_column
            if np.abs(columns - before).max() < 0.05:
                break
    return rows, columns


def _without_dust(row: Ints, column: Ints, logs: Floats, height: int, width: int) -> Entries:
    """Leave out the entries that are tiny as given, and that no units bring near the rest."""
    kept = logs > _NOISE
    if not kept.all():
        rows, columns = _balance(row, column, logs, height, width)
        kept |= logs + columns[column] - rows[row] > -_DUST
    return row[kept], column[kept], logs[kept], height, width


def _sizes(
    form: Form, states: Floats, initial: Floats | None = None, answer: Floats | None = None
) -> tuple[Floats, Floats, Ints, Ints]:
    """Log units of rows and columns, NaN where nothing tells, and the connected part that each lies in.

    Balancing leaves one free factor for each part, which its constants and bounds then settle.
    """
    row, column, logs, height, width = _entries(form)
    rows, columns = _balance(row, column, logs, height, width)
    graph = sparse.csr_array((np.ones(len(row)), (row, height + column)), shape=(height + width,) * 2)
    count, parts = connected_components(graph, directed=False)
    row_parts, parts = parts[:height], parts[height:]
    constant = (form.terms.column == 0) & (form.terms.row > 0)
    at = form.terms.row[constant] - 1
    start = np.zeros(0) if initial is None else initial
    observed = _telling(np.abs(form.samples).mean(axis=0), np.ptp(form.samples, axis=0))
    constants = (form.terms.value * np.append(1.0, observed)[form.terms.factor])[constant]
    room = form.upper - form.lower
    bounds, start = _telling(np.abs([form.lower, form.upper]), room), _telling(np.abs(start), room[: len(start)])
    with np.errstate(divide="ignore"):
        seen = np.log2(np.abs(np.concatenate((constants, *bounds, start))))
    seen -= np.concatenate((rows[at], columns, columns, columns[: len(start)]))
    where = np.concatenate((row_parts[at], parts, parts, parts[: len(start)]))
    shift = np.full(count, np.nan)
    for part, own in _grouped(where[np.isfinite(seen)], seen[np.isfinite(seen)]):
        shift[part] = _typical(own)
    known = min(len(states), form.outgoing)
    np.fmin.at(shift, parts[:known], np.log2(states[:known]) - columns[:known])
    if answer is not None:
        np.fmin.at(shift, parts, answer - columns)
    _limit_arguments(form.cones, columns, parts, shift)
    for function in form.functions:  # inner ones come first
        _link(function, columns, parts, shift)
    return (rows + shift[row_parts])[: form.rows], columns + shift[parts], row_parts[: form.rows], parts


def _link(function: Function, columns: Floats, parts: Ints, shift: Floats) -> None:
    """Let a function's argument give its value a size, or the value the argument, where nothing else has."""
    call, value, first = function.call, function.value, function.arguments[:1]
    sizes, exponent = columns + shift[parts], call.exponent if isinstance(call, Elementary) else 0.0
    if exponent and np.isnan(sizes[first]).all():
        shift[parts[first]] = sizes[value] / exponent - columns[first]
    if np.isnan(sizes[value]) and len(changes := function.changes(np.exp2(np.nan_to_num(sizes[function.arguments])))):
        shift[parts[value]] = (0.0 if exponent is None else np.median(np.log2(changes))) - columns[value]
