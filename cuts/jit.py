"""How kernels are compiled, and the notice that they are."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Without `_nrt` nothing is reference-counted, which matters when a step receives dozens of arrays; such code cannot
# allocate. The fast-math flags leave infinities and NaN alone, because bounds are infinite and checks must see NaN.
_LEAN = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract", "nsz", "arcp"}, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """A cached function that Python calls. It releases the GIL and may not allocate."""
    return cast(F, numba.njit(cache=True, nogil=True, **_LEAN)(function))


def step(function: F) -> F:
    """A part of a kernel, inlined where it is called. Python cannot call it."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_LEAN)(function))


def rare_step(function: F) -> F:
    """A part of a kernel that runs too seldom to be worth inlining."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_LEAN)(function))


def allocating_kernel(function: F) -> F:
    """A cached function that may make arrays."""
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once that the wait is compilation. Loading from the cache raises no event."""

    said = False

    def on_start(self, compilation: Any) -> None:
        module = getattr(compilation.data["dispatcher"].py_func, "__module__", None) or ""
        if not self.said and module.startswith(("cuts.", "oracles.")):
            self.said = True
            print("ddp: compiling its kernels, which takes up to half a minute and is kept.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())
