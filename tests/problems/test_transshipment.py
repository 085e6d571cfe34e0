import numpy as np
import pytest

import ddp
from problems import transshipment


@pytest.mark.parametrize("distribution", ["uniform", "normal", "lognormal"])
def test_demand_lies_in_the_papers_support(distribution):
    demand = transshipment.sample(200, distribution=distribution)["demand"][:, 1]
    assert demand.shape == (200, 10)
    assert 0 <= demand.min() <= demand.max() <= 20
    assert demand.sum(axis=1).max() <= 20 * 10**0.5


def test_a_radius_buys_feasibility_and_the_whole_support_needs_full_stock():
    paths, test = transshipment.sample(6, 3), transshipment.sample(300, 3, seed=1)
    model = transshipment.model(paths)
    results = [ddp.solve_rules(model, paths, radius=radius, norm=2, rule="multi") for radius in (0, 5, 40)]
    failures = [result.policy.simulate(test).infeasible for result in results]
    assert failures[0] > failures[1] >= failures[2] == 0
    assert results[2].policy.decide(0)["stock"] == pytest.approx(np.full(3, 20))
