import numpy as np
import pytest

import ddp
from problems import suppliers


def test_cost_follows_the_papers_formula_with_lead_times():
    paths, test = suppliers.sample(10, 4)[0], suppliers.sample(50, 4, seed=1)[0]
    run = ddp.solve_rules(suppliers.model(paths), paths, radius=100, norm=2, rule="multi").policy.simulate(test)
    fast, slow = run["fast"][:, :4], run["slow"][:, :4]
    level = (fast - test["demand"][:, 1:]).cumsum(axis=1) + slow.cumsum(axis=1) - slow
    assert slow.any()
    assert run.cost == pytest.approx((fast + 0.5 * slow + np.maximum(0.25 * level, -11 * level)).sum(axis=1))


def test_covariates_predict_demand():
    paths, covariates = suppliers.sample(2000)
    assert np.corrcoef(paths["demand"][:, 1], covariates[:, 0])[0, 1] > 0.7
