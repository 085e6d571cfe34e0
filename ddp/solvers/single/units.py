"""A whole program in the units that a stage with the same numbers would get."""

from dataclasses import replace

import numpy as np

from ddp.arrays import Floats
from ddp.model.forms.form import Form, Terms
from ddp.solvers.programs.program import Program, Solution
from ddp.solvers.programs.scaling import Scaling, for_sizes


def units_of(program: Program) -> Scaling:
    """An integer keeps the unit one."""
    form = _as_form(program)
    scaling = Scaling.of(for_sizes(form))
    return scaling._replace(columns=np.where(form.integer, 1.0, scaling.columns))


def ones(program: Program) -> Scaling:
    return Scaling(np.ones(len(program.rhs)), np.ones(len(program.cost)), 1.0)


def units_at(program: Program, x: Floats) -> Scaling:
    """Units taken from an answer."""
    return ones(program).at(_as_form(program), x[:0], x[:0], x)


def scaled(program: Program, units: Scaling) -> Program:
    matrix = program.matrix.copy()
    matrix.data = matrix.data * units.columns[matrix.indices] / np.repeat(units.rows, np.diff(matrix.indptr))
    return replace(
        program,
        matrix=matrix,
        rhs=program.rhs / units.rows,
        cost=program.cost * units.columns / units.cost,
        lower=program.lower / units.columns,
        upper=program.upper / units.columns,
    )


def unscaled(found: Solution, units: Scaling) -> Solution:
    primal = found.primal * units.columns if len(found.primal) else found.primal
    dual = found.dual * units.cost / units.rows if len(found.dual) else found.dual
    return Solution(found.verdict, primal, dual, found.bound * units.cost, found.doubt * units.cost)


def _as_form(program: Program) -> Form:
    entries = program.matrix.tocoo()
    rows, columns = (1 + np.arange(size) for size in entries.shape)
    parts = (
        (0, columns, 0, program.cost),
        (rows, 0, 0, -program.rhs),
        (1 + entries.row, 1 + entries.col, 0, entries.data),
    )
    terms = Terms.joined(Terms.of(*part) for part in parts)
    integer = np.zeros(len(columns), bool) if program.integer is None else program.integer
    bounds = program.lower, program.upper
    return Form(None, terms.where(terms.value != 0), program.equality, *bounds, integer, 0, 0, cones=program.cones)
