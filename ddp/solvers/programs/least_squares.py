"""Rough solutions of sparse least-squares problems."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ddp.arrays import Floats

#: Beyond this many rows LAPACK starts threads, which stall on a busy machine.
_DIRECT = 64
_STEPS = 300


def _conjugate_gradients(system: Callable[[Floats], Floats], target: Floats, enough: float) -> Floats:
    """Stops at a squared residual of `enough`. SciPy's uses a threaded BLAS, which stalls on a busy machine."""
    x, residual, direction, before = 0 * target, target, 0 * target, 1.0
    for _ in range(_STEPS):
        if not (size := (residual**2).sum()) > enough:
            break
        direction, before = residual + size / before * direction, size
        image = system(direction)
        step = size / (direction * image).sum()
        x, residual = x + step * direction, residual - step * image
    return x


def least_change(matrix: Any, residual: Floats, room: Floats, freedom: Floats) -> Floats:
    """A change d with matrix @ d + s = residual, in which d is small beside `freedom` and s beside `room`.

    The matrix is a dense or a sparse array.
    """
    scaled = matrix * freedom
    sizes = np.sqrt((scaled * scaled).sum(axis=1) + room**2)
    weight = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    scaled, spare, target = scaled * weight[:, None], (room * weight) ** 2 + 1e-11, residual * weight
    dense = isinstance(scaled, np.ndarray)
    if dense and len(sizes) <= _DIRECT:
        return np.asarray(freedom * (np.linalg.solve(scaled @ scaled.T + np.diag(spare), target) @ scaled))
    scaled = scaled if dense else scaled.tocsr()
    back, enough = scaled.T if dense else scaled.T.tocsr(), 1e-16 * float((target**2).sum())
    multipliers = _conjugate_gradients(lambda v: scaled @ (back @ v) + spare * v, target, enough)
    return np.asarray(freedom * (back @ multipliers))
