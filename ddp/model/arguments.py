"""The arguments of a stage's declarations: checked, and put in the order of their labels."""

from collections.abc import Callable, Mapping
from math import inf
from typing import Any

import numpy as np

from ddp.arrays import Floats, Ints
from ddp.errors import ModelError
from ddp.model.draft import Bounds
from ddp.model.expressions.labelled import usable
from ddp.model.expressions.linear import Linear, Shape
from ddp.model.expressions.operands import holds_expressions
from ddp.model.forms.alignment import (
    axes_of,
    fitted,
    is_table,
)
from ddp.model.forms.axes import Axes
from ddp.model.forms.form import Block, Labels, label
from ddp.model.forms.labels import in_order, labels_of, merged
from ddp.model.forms.support import Box, Polyhedron, Region, flattened, numbers, region_of
from ddp.model.limits import whole_number


def checked_unit(unit: Any) -> str:
    if not isinstance(unit, str | None):
        raise ModelError(f"`unit` must be text, such as 'GWh', not {unit!r}.")
    return unit or ""


def ordered(values: Any, axes: Axes, labels: Labels, what: str) -> Any:
    return fitted(values, axes, what) if axes else in_order(values, labels, what)


def aligned(
    given: Mapping[str, Any], shape: Shape, axes: Axes, labels: Labels, order: Callable[[Labels], Labels] = tuple
) -> tuple[list[Any], Labels]:
    """Arrays in the order of the labels, and those labels. An axis with none takes the first array's, in `order`."""
    if axes:
        return [fitted(values, axes, what) for what, values in given.items()], tuple(axis.labels for axis in axes)
    arrays = []
    for what, values in given.items():
        values = in_order(values, labels, what)
        if own := labels_of(values, shape):
            labels = merged(labels, order(own))
            values = in_order(values, labels, what)
        arrays.append(values)
    return arrays, labels


def aligned_support(support: Any, shape: Shape, axes: Axes, labels: Labels) -> Any:
    if isinstance(support, Box):
        sides = {"The Box's lower side": support.lower, "The Box's upper side": support.upper}
        return Box(*aligned(sides, shape, axes, labels)[0])
    if isinstance(support, Polyhedron) and len(shape) == 1:
        return Polyhedron(ordered(support.A, axes, labels, "The matrix of the Polyhedron"), support.b)
    return support


def sample_axes(samples: Any) -> Axes:
    """The axes of one observation, from a table with a row for each or from a list of tables."""
    if is_table(samples):
        return usable(axes_of(samples, counting=False)[1:])
    first = samples[0] if isinstance(samples, list | tuple) and samples else None
    return usable(axes_of(first, counting=False)) if is_table(first) else ()


def require_shape(shape: Shape, declared: Shape, what: str) -> None:
    if shape != declared:
        raise ModelError(f"{what} has shape {shape}, but `shape` says {declared}.")


def lead_times(periods: Any, value: Linear) -> Ints:
    """The lead time of each entry."""
    waits = np.asarray(periods)
    if not waits.ndim:
        waits = np.asarray(min(whole_number(periods, "`periods`", 0), 2**62))
    if waits.dtype.kind not in "iu" or (waits < 0).any():
        raise ModelError(f"`periods` must be whole numbers of at least 0, not {waits.tolist()!r}.")
    return spread(waits, value.shape, "periods").astype(np.int64).reshape(value.shape)


def checked_flag(value: Any, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"`{what}` must be True or False, not {value!r}.")
    return bool(value)


def checked_bounds(lb: Any, ub: Any, integer: Any, shape: Shape, axes: Axes) -> Bounds:
    """The bounds that are numbers."""
    lb = -inf if lb is None or holds_expressions(lb) else lb
    ub = inf if ub is None or holds_expressions(ub) else ub
    whole = integer if isinstance(integer, bool) else spread(np.asarray(integer), shape, "integer")
    return Bounds(*_limits(lb, ub, shape, axes), whole)


def _limits(lb: Any, ub: Any, shape: Shape, axes: Axes) -> tuple[float | Floats, float | Floats]:
    """Checked bounds, as two numbers or two flat arrays."""
    if isinstance(lb, (float, int)) and isinstance(ub, (float, int)) and lb < ub:
        return float(lb), float(ub)
    lower = spread(numbers(lb, "lb", finite=False), shape, "lb")
    upper = spread(numbers(ub, "ub", finite=False), shape, "ub")
    if (lower < upper).all():
        return lower, upper
    # Bounds that cross by a rounding error fix the variable.
    crossed = lower > upper
    if crossed.any() and np.allclose(lower[crossed], upper[crossed], 1e-12, 0):
        lower = np.minimum(lower, upper)
    empty = (lower > upper) | (lower == inf) | (upper == -inf)
    if empty.any():
        place = f" at {label([Block('', shape, 0, axes=axes)], int(empty.argmax()))}" if axes else ""
        raise ModelError(f"No value lies between lb = {lower[empty][0]:g} and ub = {upper[empty][0]:g}{place}.")
    return lower, upper


def spread(values: Any, shape: Shape, what: str) -> Floats:
    try:
        return flattened(values, shape)
    except ValueError:
        raise ModelError(f"{what} has shape {values.shape}, which does not fit the shape {shape}.") from None


def checked_region(support: Box | Polyhedron | None, samples: Floats) -> Region:
    flat = samples.reshape(len(samples), samples.size // len(samples))
    if support is None:
        return Region.whole(flat.shape[1])
    if not isinstance(support, Box | Polyhedron):
        raise ModelError(f"The support must be a ddp.Box, a ddp.Polyhedron or None, not {support!r}.")
    region = region_of(support, samples.shape[1:])
    outside = np.flatnonzero(~region.holds(flat))
    if len(outside):
        raise ModelError(f"Sample {outside[0]}, {samples[outside[0]].tolist()}, lies outside the support.")
    return region
