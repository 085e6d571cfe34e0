"""How a result that is a table shows itself."""

from abc import ABC, abstractmethod
from html import escape
from typing import Any

import numpy as np


def figure(value: float) -> str:
    """Six significant digits, with no exponent for the sums of money that people read."""
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value + 0.0:,.6g}"


class Tabular(ABC):
    """A caption and a DataFrame, in a terminal and in a notebook."""

    @abstractmethod
    def to_frame(self) -> Any: ...

    @abstractmethod
    def _caption(self) -> str: ...

    def _shown(self) -> Any:
        return self.to_frame()

    def __repr__(self) -> str:
        return f"{self._caption()}\n{self._shown().to_string(float_format=figure, na_rep='-', max_rows=60)}"

    def _repr_html_(self) -> str:
        table = self._shown().to_html(float_format=figure, na_rep="-", max_rows=60, border=0)
        return f"<p>{escape(self._caption())}</p>{table}"
