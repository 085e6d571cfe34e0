"""A user's convex function: calling it, and holding its answers to convexity."""

from collections import deque

import numpy as np

from cuts.arrays import Floats
from oracles.errors import ModelError
from oracles.form import Form, Function
from oracles.intervals import propagate
from oracles.support import Region

#: Each answer is held against this many earlier ones, with this much relative room for the function's own rounding.
_MEMORY, _ROOM = 256, 1e-7


class CheckedFunction:
    def __init__(self, function: Function, form: Form) -> None:
        self.function, self._title = function, f"The function '{function.name}' in {form.title}"
        endless = np.full(form.incoming, np.inf)
        (low, high), _ = propagate(form, (-endless, endless), Region.whole(form.dimension)[:2])
        self._domain = low[function.arguments], high[function.arguments]
        self._seen: deque[Floats] = deque(maxlen=_MEMORY)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """The value and a subgradient at a flat point."""
        # A solver may leave a bound by a rounding error, where a root or a logarithm has no value.
        shape, point = self.function.shape, np.clip(point, *self._domain)
        answer = self.function.call(point.reshape(shape).copy() if shape else float(point[0]))
        try:
            number, gradient = answer
            value, slope = float(np.asarray(number).item()), np.asarray(gradient, dtype=float).reshape(len(point))
        except (TypeError, ValueError):
            raise ModelError(
                f"{self._title} must return a number and a subgradient of shape {shape}, not {answer!r}."
            ) from None
        if not np.isfinite(value) or not np.isfinite(slope).all():
            raise ModelError(
                f"{self._title} returned {value} with subgradient {slope.tolist()} at {point.tolist()}. "
                "Both must be finite, so bound its argument to where they are."
            )
        self._hold_to_convexity(point, value, slope)
        self._seen.append(np.concatenate((point, slope, [value])))
        return value, slope

    def _hold_to_convexity(self, point: Floats, value: float, slope: Floats) -> None:
        if not self._seen:
            return
        seen = np.array(self._seen)
        points, slopes, values = seen[:, : len(point)], seen[:, len(point) : -1], seen[:, -1]
        step = point - points
        size = np.abs(values) + abs(value) + ((np.abs(slopes) + np.abs(slope)) * (np.abs(points) + abs(point))).sum(1)
        forward, backward = values + (slopes * step).sum(axis=1) - value, value - step @ slope - values
        k = int(np.argmax(np.maximum(forward, backward) - _ROOM * size))
        excess = max(forward[k], backward[k])
        if excess > _ROOM * size[k]:
            source, target = (points[k], point) if forward[k] > backward[k] else (point, points[k])
            raise ModelError(
                f"{self._title} is not convex, or its subgradient is wrong: the tangent at {source.tolist()} "
                f"lies {excess:.6g} above the value at {target.tolist()}."
            )
