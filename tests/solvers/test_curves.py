"""Cones and functions on the native solver, against an interior-point method and closed forms."""

from collections import Counter

import numpy as np
import pytest

import ddp
from ddp.model.forms.form import Extension
from ddp.solvers.programs.layout import Side
from ddp.solvers.programs.program import Verdict
from ddp.solvers.programs.scaling import Scaling
from ddp.solvers.stage import StageSolver
from tests.examples import optimum
from tests.solvers.test_random_programs import random_form, random_future


def with_cones(rng, form):
    """A norm that is limited, a norm that costs, and a power that costs, each of some random sums of decisions."""
    extension = Extension(form)
    for size, power in ((rng.integers(2, 5), None), (rng.integers(2, 5), None), (3, rng.choice([0.5, 1 / 3, 2 / 3]))):
        cone, rows = extension.cone(size, power), extension.rows(size - 1, equality=True)
        extension.add(rows, cone[1:], -1.0)
        extension.add(rows, 0, rng.integers(1, 3, size - 1))
        sums = rows[power is not None :]
        extension.add(sums[:, None], form.first + np.arange(3), rng.integers(-1, 2, (len(sums), 3)))
        if rows[0] == 1 + form.rows:
            extension.add(extension.rows(1, equality=False), [cone[0], 0], [1.0, -3.5])
        else:
            extension.add(0, cone[0], rng.uniform(0.2, 2))
    return extension.finish()


@pytest.mark.parametrize("side", list(Side))
def test_cones_match_clarabel(side):
    counts, solved = Counter(), 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        form = with_cones(rng, random_form(rng, seed % 2, ("sides", "costs", "all")[seed % 3])[0])
        options = {"future": random_future(rng, form) if side else None, "side": side}
        options["scaling"] = Scaling(np.ones(form.rows), np.ones(form.decisions), 1.0)
        ours = StageSolver(form, "native", counts=counts, **options).solve(np.ones(2), form.samples, full=True)
        theirs = StageSolver(form, "clarabel", **options).solve(np.ones(2), form.samples)
        assert (ours.solved == theirs.solved).all() and (side == Side.ABOVE or (ours.verdicts == theirs.verdicts).all())
        for values in (ours.values, ours.ceilings):
            assert values[ours.solved] == pytest.approx(theirs.values[ours.solved], rel=1e-6, abs=1e-6), seed
        for x in ours.decisions[ours.solved]:
            (a, _), (b, _), (c, power) = form.cones
            assert max(np.linalg.norm(x[cone[1:]]) - x[cone[0]] for cone in (a, b)) <= 1e-6
            assert abs(x[c[2]]) ** (1 / power) <= x[c[0]] * x[c[1]] ** (1 / power - 1) * (1 + 1e-6) + 1e-6
        solved += ours.solved.sum()
    assert solved > 30 and counts["fallbacks"] <= 0.02 * counts["solves"]


def test_a_square_stops_a_ray_however_steep():
    """x**2 - 2 a x is least at a, where it is -a**2."""

    def stage(s, t):
        x = s.variable("x")
        s.minimize(ddp.sum_squares(x) - 2 * s.uncertain("a", [0.0, -3, 500]) * x)

    form = ddp.Model(stage, stages=1)._compiled.forms[0]
    solver = StageSolver(form, "native")
    answers = solver.solve(np.zeros(0), form.samples)
    assert (answers.verdicts == Verdict.OPTIMAL).all()
    assert (answers.values <= [1e-9, -9 + 1e-9, -250_000 + 1e-9]).all()
    assert answers.ceilings == pytest.approx([0, -9, -250_000], rel=1e-6, abs=1e-5)


@pytest.mark.parametrize("solver", ["native", "highs"])
def test_two_functions_with_uncertain_weights_match_the_same_squares(solver):
    def model(square):
        def stage(s, t):
            stock, order = s.state("stock", initial=1, lb=0, ub=9), s.variable("order", 2)
            s.add(stock.outgoing == stock.incoming + order.sum() - s.uncertain("demand", [1, 6]))
            weight = s.uncertain("weight", [2, 0.5], support=ddp.Box(0, 2))
            s.minimize(weight * square(order) + 0.1 * square(stock.outgoing[None]))

        return ddp.Model(stage, stages=2)

    own = model(lambda x: ddp.convex(lambda v: (v @ v, 2 * v), x))
    assert optimum(own, gap=1e-6, solver=solver) == pytest.approx(
        ddp.solve_tree(model(ddp.sum_squares)).objective, 2e-6
    )


@pytest.mark.parametrize("solver", ["native", "clarabel"])
@pytest.mark.parametrize("p", [2, 3])
@pytest.mark.parametrize("loose", [80, 1e4])
def test_powers_that_share_a_constraint_keep_it_whatever_their_bounds(solver, p, loose):
    """By symmetry, x + y is largest at x = y = 1."""

    def stage(s, t):
        x = s.variable("x", 2, lb=0, ub=[loose, 10])
        s.add(ddp.power(x, p).sum() <= 2)
        s.maximize(x.sum())

    result = ddp.solve(ddp.Model(stage, stages=1), solver=solver)
    assert [result.lower_bound, result.upper_bound] == pytest.approx([2, 2], rel=1e-6)
    assert result.policy.decide(0)["x"] == pytest.approx([1, 1], rel=1e-3)


def test_units_that_would_change_a_cone_are_refused():
    rng = np.random.default_rng(0)
    form = with_cones(rng, random_form(rng, False, "sides")[0])
    scaling = Scaling.of(form)
    for cone in form.cones:
        columns = scaling.columns.copy()
        columns[cone.columns[0]] *= 2
        with pytest.raises(ddp.SolverError, match="would change one of its cones"):
            StageSolver(form, "native", scaling=scaling._replace(columns=columns))
