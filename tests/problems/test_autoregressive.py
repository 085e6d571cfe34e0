import numpy as np
import pytest

import ddp
from problems import autoregressive


def test_demand_has_the_papers_covariance():
    demand = autoregressive.sample(50_000, 5, 0.5)["demand"][:, 1:]
    loading = np.eye(5) + 0.5 * np.tri(5, k=-1)
    assert np.cov(demand.T) == pytest.approx(loading @ loading.T * 40**2 / 3, rel=0.05)


def test_rules_from_100_paths_cost_what_table_1_says():
    paths = autoregressive.sample(100, 10, 0.25, seed=1)
    policy = ddp.solve_rules(autoregressive.model(paths), paths, radius=1).policy
    assert policy.simulate(autoregressive.sample(10_000, 10, 0.25)).cost.mean() == pytest.approx(206.3, abs=0.6)
