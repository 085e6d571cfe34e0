"""What a solve gives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np

from cuts.arrays import Floats
from ddp.display import Summary

if TYPE_CHECKING:
    from ddp.policies.policy import Policy


class Status(StrEnum):
    """Why a solve ended. The bounds hold in every case."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    #: The callback asked for it.
    STOPPED = "stopped"
    #: No limit was set, and the bounds had stopped moving.
    STALLED = "stalled"


class Progress(NamedTuple):
    """The best bounds after an iteration, and the work done up to then."""

    iteration: int
    lower_bound: float
    upper_bound: float
    gap: float
    seconds: float
    oracle_calls: int


class History(Sequence[Progress]):
    """One `Progress` for each iteration. Each of its fields is also here as an array, such as `history.lower_bound`."""

    def __init__(self, rows: Iterable[Progress] = ()) -> None:
        self._rows = tuple(rows)

    @overload
    def __getitem__(self, index: int) -> Progress: ...
    @overload
    def __getitem__(self, index: slice) -> "History": ...
    def __getitem__(self, index: int | slice) -> "Progress | History":
        return History(self._rows[index]) if isinstance(index, slice) else self._rows[index]

    def __len__(self) -> int:
        return len(self._rows)

    def __getattr__(self, name: str) -> Floats:
        if name not in Progress._fields:
            raise AttributeError(f"A history has no {name!r}. It has {', '.join(Progress._fields)}.")
        return np.array([getattr(row, name) for row in self._rows])

    def to_frame(self) -> Any:
        """A DataFrame with a row for each iteration."""
        import pandas as pd

        return pd.DataFrame(list(self._rows), columns=Progress._fields).set_index("iteration")

    def __repr__(self) -> str:
        return str(self.to_frame().to_string(max_rows=12)) if self._rows else "History of no iterations"

    def _repr_html_(self) -> str:
        return str(self.to_frame().to_html(max_rows=12))


@dataclass(frozen=True, eq=False, repr=False)
class Result(Summary):
    """lower_bound <= optimum <= upper_bound, whether the model minimises or maximises."""

    lower_bound: float
    upper_bound: float
    #: The bounds' distance over the larger of their sizes; near zero, over a small share of a typical cost.
    gap: float
    status: Status
    iterations: int
    seconds: float
    history: History
    policy: "Policy"
    #: Why a bound is infinite and what would mend it, and anything else that the bounds rest on.
    notes: tuple[str, ...]
    #: Whether integer variables were relaxed, so that the bounds are those of the relaxation.
    relaxed: bool
    #: The constant that was assumed, if any.
    lipschitz: float | None
    #: Stage problems solved in this call, and how many of them had to go to another solver.
    solves: int
    fallbacks: int

    def to_frame(self) -> Any:
        """A DataFrame of one row, to set beside other results."""
        import pandas as pd

        names = ("lower_bound", "upper_bound", "gap", "status", "iterations", "seconds", "solves", "fallbacks")
        return pd.DataFrame([{name: getattr(self, name) for name in names}]).astype({"status": str})

    def _summary(self) -> dict[str, Any]:
        lines = {
            "lower bound": self.lower_bound,
            "upper bound": self.upper_bound,
            "gap": f"{self.gap:.4%}" if self.gap < np.inf else "inf",
            "status": f"{self.status} after {self.iterations:,} iterations and {self.seconds:.3g} s",
        }
        return lines | ({"notes": "\n".join(self.notes)} if self.notes else {})


def relative_gap(lower: float, upper: float, cost_unit: float) -> float:
    if not np.isfinite(upper - lower):
        return np.inf
    size = max(abs(lower), abs(upper))
    if size <= 1e-7 * cost_unit:  # both are zero within the solvers' tolerances
        return float((upper - lower) / cost_unit)
    return float((upper - lower) / max(size, 1e-4 * cost_unit))
