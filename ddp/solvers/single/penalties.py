"""Huge prices that an answer does not pay, cut down before an integer program goes to a back end.

Beside such a penalty the other costs would fall under a solver's tolerances, and its dual bound would be wrong.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ddp.arrays import Floats
from ddp.solvers.programs.program import Program
from ddp.solvers.single.units import units_of

#: A price is a penalty if a unit of its variable costs this many times the largest term that its row has.
_PENALTY = 1e4


def without_penalties(program: Program, x: Floats) -> tuple[Program, float]:
    """A relaxation that is the same at `x`, and a constant to add to its objective.

    A price is an entry of the objective, or of an inequality, whose variable is at the bound where its term is least.
    Making it smaller, as measured from that bound, lowers the row everywhere.
    """
    entries = sparse.vstack((program.matrix, sparse.csr_array(program.cost[None]))).tocoo()
    row, column, value, shape = entries.row, entries.col, entries.data, entries.shape
    side = np.where(value > 0, program.lower[column], program.upper[column])
    prices = ~np.append(program.equality, False)[row] & (x[column] == side) & (value != 0)
    rest = sparse.csr_array((value[~prices], (row[~prices], column[~prices])), shape=shape)
    units = units_of(replace(program, matrix=rest[:-1], cost=0 * program.cost)).columns[column]
    largest, least = np.zeros(shape[0]), np.full(shape[0], np.inf)
    np.maximum.at(largest, row, np.abs(value * x[column]))
    np.minimum.at(least, row, np.where(value != 0, np.abs(value) * units, np.inf))
    limit = _PENALTY * np.maximum(largest, least)[row] / units
    capped = prices & (np.abs(value) > limit)
    if not capped.any():
        return program, 0.0
    smaller = np.where(capped, np.copysign(limit, value), value)
    saved = np.bincount(row[capped], (value - smaller)[capped] * side[capped], shape[0])
    matrix = sparse.csr_array((smaller, (row, column)), shape=shape)
    return replace(program, matrix=matrix[:-1], rhs=program.rhs - saved[:-1], cost=matrix[[-1]].toarray()[0]), saved[-1]
