"""The object on which a user writes one stage."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from math import inf
from operator import index
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ddp.errors import ModelError
from ddp.model.arguments import (
    aligned,
    aligned_support,
    checked_bounds,
    checked_flag,
    checked_region,
    checked_unit,
    lead_times,
    ordered,
    require_shape,
    sample_axes,
    spread,
)
from ddp.model.autoregression import Autoregression, lag_matrix
from ddp.model.draft import Ahead, Bounds, Draft
from ddp.model.expressions.expression import Expression
from ddp.model.expressions.labelled import defer, labelled, named_once
from ddp.model.expressions.linear import Linear, Shape, number, rearranged, stacked
from ddp.model.expressions.operands import Constraint, holds_expressions, lift, stated
from ddp.model.forms.alignment import (
    dimension_of,
    distinct,
    fitted,
    is_index,
    is_table,
    onto,
    positions,
    require_values,
)
from ddp.model.forms.axes import BY_POSITION, Axes, Dimension
from ddp.model.forms.form import Labels
from ddp.model.forms.labels import in_order, labels_of, merged
from ddp.model.forms.rewrites import NEXT, PAST, RESIDUAL, Process
from ddp.model.forms.support import Box, Polyhedron, numbers
from ddp.model.limits import limited, whole_number


@dataclass(frozen=True, eq=False)
class State:
    """A quantity that one stage hands to the next."""

    incoming: Expression
    outgoing: Expression

    __array_ufunc__ = None

    def _ambiguous(self, *_: Any) -> NoReturn:
        raise ModelError(f"{lift(self.outgoing).names()} is a state: write its .incoming or its .outgoing.")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __matmul__ = __rmatmul__ = _ambiguous
    __le__ = __ge__ = __neg__ = __getitem__ = __array__ = _ambiguous


class Stage:
    """One stage: its states, variables, uncertain values, constraints and objective. `ddp.Model` makes these."""

    def __init__(self, draft: Draft, season: Callable[[int], int]) -> None:
        self._draft, self._season = draft, season
        self._labelling = draft.labelling
        self._names: set[str] = set()
        self._added = 0

    def state(
        self,
        name: str,
        shape: Any = (),
        *,
        initial: Any,
        lb: Any = -np.inf,
        ub: Any = np.inf,
        integer: Any = False,
        unit: str = "",
    ) -> State:
        """A state. The bounds apply to `.outgoing`; `initial` is read only where the stage before lacks the state.

        A `shape` is a count, a pandas Index, or a tuple of these.
        """
        with self._declaring("state", name):
            shape, axes = self._shape(shape)
            self._describe(name, shape, axes, unit)
            initial, labels = self._initial(name, shape, initial, axes)
            self._draft.initial[name] = spread(numbers(initial, "The initial value"), shape, "initial")
            first_order = partial(self._labelling.first_order, name, shape)
            given = {"lb": lb, "ub": ub, "integer": integer}
            (lb, ub, integer), _ = aligned(given, shape, axes, labels, first_order)
            incoming = Expression(self._draft.columns("incoming", name, shape, labels=labels), None, axes)
            outgoing = self._draft.columns("state", name, shape, checked_bounds(lb, ub, integer, shape, axes), labels)
            return State(incoming, self._within(name, outgoing, lb, ub, axes))

    def variable(
        self,
        name: str,
        shape: Any = (),
        *,
        lb: Any = -np.inf,
        ub: Any = np.inf,
        integer: Any = False,
        ahead: bool = False,
        unit: str = "",
    ) -> Expression:
        """A decision that no later stage sees. A bound may be an expression, such as an uncertain demand.

        With `ahead` it is made before this stage's observation is seen, and on a graph before its node is known. The
        stage before then hands it on as the state `name.next`.
        """
        draft = self._draft
        with self._declaring("variable", name):
            shape, axes = self._shape(shape)
            (lb, ub, integer), labels = aligned({"lb": lb, "ub": ub, "integer": integer}, shape, axes, ())
            bounds = checked_bounds(lb, ub, integer, shape, axes)
            if not checked_flag(ahead, "ahead"):
                columns = draft.columns("variable", name, shape, bounds, labels, axes, checked_unit(unit))
                return self._within(name, columns, lb, ub, axes)
            self._claim(name + NEXT)
            self._describe(name + NEXT, shape, axes, unit)
            draft.ahead[name + NEXT] = Ahead(shape, bounds)
            self._labelling.first_order(name + NEXT, shape, labels)
            columns = draft.columns("incoming", name + NEXT, shape, labels=labels)
            draft.shown(name, columns, axes, unit)
            return self._within(name, columns, lb, ub, axes)

    def uncertain(
        self,
        name: str,
        samples: ArrayLike,
        *,
        probabilities: ArrayLike | None = None,
        support: Box | Polyhedron | None = None,
        independent: bool = False,
        shape: Any = None,
        unit: str = "",
    ) -> Expression:
        """A value seen before the stage decides. The first axis of `samples` counts the observations.

        Several calls in one stage are joint, row by row. Each row of an `independent` value goes with each row of the
        others. Without a `support` the value may lie anywhere. Its labels are those of `shape`, or of the samples.
        """
        with self._declaring("uncertain value", name):
            if hasattr(samples, "iloc") and hasattr(probabilities, "iloc"):
                rows = labels_of(samples, np.shape(samples))[:1]
                probabilities = in_order(probabilities, rows, "`probabilities`")
            sizes, axes = ((), sample_axes(samples)) if shape is None else self._shape(shape)
            if axes and is_table(samples) and self._labelling.declared:
                require_values(samples, "The table of samples")
            if shape is not None:
                samples = numbers(fitted(samples, axes, "A sample") if axes else samples, "The samples")
                require_shape(samples.shape[1:], sizes, "Each sample")
            factors = self._factors(name, samples, probabilities, support, independent, axes)
            self._labelling.describe(name, factors.shape, axes, checked_unit(unit))
            return Expression(factors, None, axes)

    def lag(self, name: str, expression: Any, periods: Any, *, initial: Any, unit: str = "") -> Expression:
        """The value that `expression` had `periods` stages ago. An array of `periods` gives each entry its own.

        `initial` is what the first stages get: one value for all, or an array (periods, ...) with one for each. The
        values on their way are the state `name.past`, oldest first.
        """
        with self._declaring("lag", name):
            value, carried_axes, _ = labelled(expression, counting=False)
            axes, labels = carried_axes if self._labelling.declared else (), self._draft.labels(value)
            waits = lead_times(
                fitted(periods, axes, "`periods`") if axes else in_order(periods, labels, "`periods`"), value
            )
            if longest := int(waits.max(initial=0)):
                shape = limited((longest, *value.shape), "Its state of shape")
                initial, labels = self._initial(name, value.shape, initial, axes and (BY_POSITION, *axes), labels)
                steps = np.arange(1, 1 + longest).reshape(-1, *(1,) * value.ndim)
                past, carried = self._past(name, shape, initial, labels, carried_axes, unit, used=steps <= waits)
                ahead, arrived = _shifted(past, value), past[0]
                if waits.min() < longest:
                    ahead = _chosen(steps == waits, value, _chosen(steps < waits, ahead, number(0)))
                    arrived = _chosen(waits > 0, arrived, value)
                self._draft.rows(name + PAST, carried - ahead, "==", axes and (BY_POSITION, *axes))
                value = arrived
            self._draft.shown(name, value, axes, checked_unit(unit))
            return Expression(value, None, carried_axes)

    def process(
        self,
        name: str,
        fit: Autoregression,
        *,
        initial: Any = None,
        season: int | None = None,
        known: Any = None,
        support: Box | Polyhedron | None = None,
        independent: bool = False,
        shape: Any = None,
        unit: str = "",
    ) -> Expression:
        """A value that follows a process from `ddp.fit_autoregression`, and is seen before the stage decides.

        Its earlier values are the state `name.past`, oldest first, which starts from `initial` or else from the
        seasons' means. The fit's residuals are the samples of `name.residual`, to which `support` and `independent`
        apply. `season` is by default the count of stages before this one. `known` is this stage's value, if it is sure.
        A labelled `shape` names the fit's entries, in their order.
        """
        with self._declaring("process", name):
            if not isinstance(fit, Autoregression):
                raise ModelError(f"It needs what ddp.fit_autoregression returns, not {type(fit).__name__}.")
            sizes, axes = (fit.shape, ()) if shape is None else self._shape(shape)
            require_shape(fit.shape, sizes, "The fit")
            season = self._season(fit.period) if season is None else whole_number(season, "`season`", 0) % fit.period
            initial, labels = self._initial(name, fit.shape, initial, axes and (BY_POSITION, *axes))
            known, labels = self._initial(name, fit.shape, known, axes, labels, "The known value")
            axes = axes or tuple(Dimension(None, own) for own in labels)
            self._labelling.declare(name + RESIDUAL, fit.shape, labels)
            self._describe(name + RESIDUAL, fit.shape, axes, "" if fit.multiplicative else unit)
            step = _step(name, fit, season, known)
            self._draft.processes.append(step)
            value = lift(step.intercept.reshape(fit.shape))
            if fit.order:
                initial = fit.means[np.arange(season - fit.order, season) % fit.period] if initial is None else initial
                sizes = (fit.order, *fit.shape)
                past, carried = self._past(name, sizes, initial, labels, axes, unit, positive=fit.multiplicative)
                value += (lift(step.matrix) @ past.ravel()).moved(lambda entries: entries.reshape(fit.shape))
            if known is None:
                self._claim(name + RESIDUAL)
                residuals, least = fit.residuals[season], 0.0 if fit.multiplicative else -inf
                residual = self._factors(name + RESIDUAL, residuals, None, support, independent, axes, least)
                value = value * residual if fit.multiplicative else value + residual
            if fit.order:
                self._draft.rows(name + PAST, carried - _shifted(past, value), "==", axes and (BY_POSITION, *axes))
                value = carried[-1]
            return Expression(value, None, axes)

    def add(self, constraint: Constraint | Iterable[Constraint], name: str | None = None) -> None:
        """Add a constraint, an array of them, or a list. The name labels its duals and its part in any error."""
        self._added += 1
        name = f"constraint {self._added}" if name is None else str(name)
        listed = isinstance(constraint, list | tuple | Iterator)
        parts: list[Any] = list(constraint) if listed else [constraint]  # type: ignore[arg-type]
        for part in parts:
            if not isinstance(part, Constraint):
                raise ModelError(
                    f"'{name}' is {type(part).__name__}, not a constraint. Compare expressions with <=, >= or ==."
                )
        rows = [stated(part) for part in parts]
        if listed and len({(difference.shape, relation) for difference, relation, _ in rows}) == 1:
            axes = rows[0][2] if all(own == rows[0][2] for _, _, own in rows) else ()
            rows = [(stacked([difference for difference, _, _ in rows]), rows[0][1], axes and (BY_POSITION, *axes))]
        for difference, relation, axes in rows:
            self._draft.rows(name, difference, relation, axes)

    def minimize(self, expression: Any) -> None:
        """Set this stage's cost."""
        self._draft.objective(lift(expression), 1)

    def maximize(self, expression: Any) -> None:
        """Set this stage's reward."""
        self._draft.objective(lift(expression), -1)

    @contextmanager
    def _declaring(self, kind: str, name: str) -> Iterator[None]:
        if not isinstance(name, str) or not name:
            raise ModelError(f"A {kind} needs a name first, not {name!r}.")
        self._claim(name)
        if "xarray" in sys.modules:
            defer(sys.modules["xarray"].DataArray)
        try:
            yield
        except ModelError as error:
            error.args = (f"{kind.capitalize()} '{name}': {error}",)
            raise

    def _claim(self, name: str) -> None:
        if name in self._names:
            raise ModelError(f"The name '{name}' is used twice.")
        self._names.add(name)

    def _shape(self, shape: Any) -> tuple[Shape, Axes]:
        if isinstance(shape, tuple) and not shape:
            return (), ()
        parts = shape if isinstance(shape, Sequence) else [shape]
        try:
            sizes = tuple(len(part) if is_index(part) else index(part) for part in parts)
        except TypeError:
            sizes = (-1,)
        if any(size < 0 for size in sizes):
            raise ModelError(f"The shape must be a whole number or a tuple of them, or of pandas Index, not {shape!r}.")
        if not any(map(is_index, parts)):
            return limited(sizes), ()
        self._labelling.begin()
        for kind in (sys.modules["pandas"].Series, sys.modules["pandas"].DataFrame):
            defer(kind)
        return limited(sizes), named_once(tuple(map(self._dimension, parts)))

    def _dimension(self, part: Any) -> Dimension:
        known = self._labelling.dimensions
        if id(part) not in known:
            known[id(part)] = part, distinct(dimension_of(part), "The shape") if is_index(part) else BY_POSITION
        return known[id(part)][1]

    def _describe(self, name: str, shape: Shape, axes: Axes, unit: str) -> None:
        """What is handed from stage to stage has the same labels in all."""
        first = self._labelling.describe(name, shape, axes, checked_unit(unit))
        for own, earlier in zip(axes, first, strict=True):
            if self._labelling.declared and own.labels != earlier.labels:
                positions(own, earlier, "Beside an earlier stage, it")
                raise ModelError("Its labels are in another order than in an earlier stage. Give all stages one shape.")

    def _within(self, name: str, columns: Linear, lb: Any, ub: Any, axes: Axes) -> Expression:
        """The columns, with rows for each bound that holds expressions."""
        for side, given, relation in (("lb", lb, ">="), ("ub", ub, "<=")):
            if holds_expressions(given):
                bound, own, _ = labelled(given)
                if own and axes:
                    bound = bound.pick(onto(bound.entries(), own, axes, side, loose=False))
                spread(np.zeros(bound.shape), columns.shape, side)
                self._draft.rows(f"{name}.{side}", columns - bound, relation, axes)
        return Expression(columns, None, axes)

    def _factors(
        self, name: str, samples: Any, chances: Any, support: Any, independent: Any, axes: Axes, least: float = -inf
    ) -> Linear:
        """New uncertain entries. `least` limits every support, but is not one that `Robust` would search."""
        values = numbers(samples, "The samples")
        if not values.shape or not len(values):
            raise ModelError("The samples need a first axis with at least one observation.")
        shape = values.shape[1:]
        labels = self._labelling.declare(name, shape, merged(tuple(a.labels for a in axes), labels_of(samples, shape)))
        axes = axes if self._labelling.declared else ()
        if isinstance(samples, list | tuple) and labels:  # each observation may have an order of its own
            values = numbers(ordered(samples, axes, labels, "A sample"), "The samples")
        region = checked_region(aligned_support(support, shape, axes, labels), values)
        region = region._replace(lower=np.maximum(region.lower, least))
        if support is not None:
            values = values.clip(region.lower.reshape(shape), region.upper.reshape(shape))
        factors = self._draft.factors(name, shape, region, labels)
        self._draft.noise.add(name, values, chances, independent=checked_flag(independent, "independent"))
        return factors

    def _initial(
        self, name: str, shape: Shape, values: Any, axes: Axes, labels: Labels = (), what: str = "The initial value"
    ) -> tuple[Any, Labels]:
        """The values in the order of `axes`, `labels` or the earlier stages, and the labels that `name` has here."""
        labelling = self._labelling
        if axes:
            return fitted(values, axes, what), tuple(axis.labels for axis in axes[-len(shape) :])
        labels = merged(labels, labelling.known(name, shape))
        values = in_order(values, labels, what)
        own = labelling.first_order(name, shape, labels_of(values, shape))
        return in_order(values, own, what), labelling.declare(name, shape, merged(own, labels))

    def _past(
        self,
        name: str,
        shape: Shape,
        initial: ArrayLike,
        labels: Labels,
        axes: Axes,
        unit: str,
        *,
        positive: bool = False,
        used: Any = True,
    ) -> tuple[Linear, Linear]:
        """The incoming and the outgoing side of a state that holds earlier values. What is not `used` stays at zero."""
        draft, name, used = self._draft, name + PAST, spread(np.asarray(used), shape, "periods")
        self._claim(name)
        self._describe(name, shape, axes and (BY_POSITION, *axes), unit)
        draft.lags.append(name)
        draft.initial[name] = np.where(used, spread(numbers(initial, "The initial value"), shape, "initial"), 0.0)
        if positive and (draft.initial[name] < 0).any():
            raise ModelError("The fit is multiplicative, so `initial` must not be negative.")
        bounds = Bounds(np.where(used, 0.0 if positive else -inf, 0.0), np.where(used, inf, 0.0))
        labels = self._labelling.declare(name, shape, ((), *labels) if labels else ())
        return draft.columns("incoming", name, shape), draft.columns("state", name, shape, bounds, labels)


def _chosen(mask: Any, first: Linear, second: Linear) -> Linear:
    return rearranged([first, second], lambda entries: np.where(mask, *entries))


def _shifted(past: Linear, newest: Linear) -> Linear:
    """The earlier values one stage on."""
    return rearranged([past, newest], lambda parts: np.concatenate((parts[0][1:], parts[1][None])))


def _step(name: str, fit: Autoregression, season: int, known: ArrayLike | None) -> Process:
    matrix = lag_matrix(fit, season)
    if known is None:
        return Process(name, fit.shape, fit.intercepts[season].flatten(), matrix, fit.multiplicative, known=False)
    value = spread(numbers(known, "The known value"), fit.shape, "known")
    if fit.multiplicative and (value < 0).any():
        raise ModelError("The fit is multiplicative, so `known` must not be negative.")
    return Process(name, fit.shape, value, np.zeros_like(matrix), fit.multiplicative, known=True)
