"""The problems of Zhang and Sun, and of Gao, Arora and Huang."""

import numpy as np
import pytest

import ddp
from problems import hydro, inventory, network, portfolio, prices
from tests.examples import SHARED, optimum, shared_tool


@pytest.mark.parametrize("solver", ["native", "highs", "gurobi"])
def test_three_brazilian_stages_bracket_the_whole_tree(solver):
    result = ddp.solve(shared_tool("brazil").model(ddp, 3), gap=1e-4, solver=solver)
    assert result.lower_bound - 1e-3 <= 767_743.247 <= result.upper_bound + 1e-3 and result.gap <= 1e-4


def test_the_published_folder_gives_the_same_system():
    shared_tool("brazil")
    system = hydro.read(SHARED / "data" / "brazil")
    assert system.history.shape == (82, 12, 4) and system.incomplete_years == (1983,)
    assert optimum(hydro.model(system, 3), gap=1e-7) == pytest.approx(767_743.247, 2e-7)
    drawn = hydro.paths(4000, 25, system=system)["inflow"][:, 13:]
    assert np.median(drawn, axis=0) == pytest.approx(np.roll(np.median(system.history, axis=0), -1, axis=0), rel=0.3)


def test_the_inventory_problem_closes_to_one_percent_in_forty_iterations():
    assert ddp.solve(inventory.model(10), ddp.Wasserstein(0.1), gap=0.01, iterations=40).status == ddp.Status.CONVERGED


def test_the_demand_shocks_follow_the_paper():
    shocks = inventory.paths(20_000)["shock"].reshape(-1, 3)
    low = shocks[:, 0] <= 0.5
    assert (shocks[low, 1] <= (1 + shocks[low, 0]) / 2).all() and (shocks[~low, 1] >= shocks[~low, 0] / 2).all()
    assert [shocks[low, 1].mean(), shocks[~low, 1].mean()] == pytest.approx([5 / 16, 11 / 16], abs=0.005)


@pytest.mark.parametrize(
    ("model", "ambiguity"),
    [
        (hydro.model(stages=3, years=3), ddp.Wasserstein(300)),
        (inventory.model(inventory.paths(3, stages=3, products=2)), ddp.Wasserstein(0.1)),
        (prices.model(prices.paths(3, stages=3)), ddp.Wasserstein(0.3)),
        (portfolio.model(portfolio.paths(2, stages=3)), ddp.Nested(0.02)),
        (network.model(12, stages=3, samples=4, stores=2), ddp.CVaR(0.5)),
    ],
    ids=["hydro", "inventory", "prices", "portfolio", "network"],
)
def test_small_instances_meet_their_trees(model, ambiguity):
    assert optimum(model, ambiguity, 1e-6) == pytest.approx(ddp.solve_tree(model, ambiguity).objective, 2e-6)
