"""A table for each node, as a saved policy holds them: all rows in one array, and how many each node has."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ddp.arrays import Floats


def stacked(name: str, tables: Sequence[Floats]) -> dict[str, Any]:
    return {name: np.vstack(tables), f"{name}_counts": np.array([len(table) for table in tables], np.int64)}


def unstacked(record: Mapping[str, Any], name: str, nodes: int, width: int) -> list[Floats]:
    counts = record[f"{name}_counts"]
    rows = record[name]
    if len(counts) != nodes or min(counts) < 0 or rows.shape != (sum(counts), width):
        raise ValueError(f"the {name} do not fit the model")
    if not np.isfinite(rows).all():
        raise ValueError(f"the {name} are not finite")
    return np.split(rows, np.cumsum(counts)[:-1])
