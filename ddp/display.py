"""How results print, in a terminal and in a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np


def text(value: Any) -> str:
    """A value as it should be read: eight digits, and no rounding noise."""
    if isinstance(value, np.ndarray):
        return np.array2string(value + 0, precision=6, suppress_small=True, separator=", ", threshold=40)
    return f"{value + 0.0:,.8g}" if isinstance(value, float) else str(value)


def listing(title: str, values: Mapping[str, Any]) -> str:
    """A title over aligned names and values."""
    width = max(map(len, values), default=0)
    indent = "\n" + " " * (width + 4)
    return "\n".join(
        [title, *(f"  {name:<{width}}  " + text(value).replace("\n", indent) for name, value in values.items())]
    )


class Summary(ABC):
    """Prints as a title over labelled values."""

    @abstractmethod
    def _summary(self) -> dict[str, Any]: ...

    def __repr__(self) -> str:
        return listing(type(self).__name__, self._summary())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left; white-space: pre-wrap">{1}</{0}>'.format
        rows = (f"<tr>{cell('th', escape(k))}{cell('td', escape(text(v)))}</tr>" for k, v in self._summary().items())
        return f"<table><caption>{type(self).__name__}</caption>{''.join(rows)}</table>"
