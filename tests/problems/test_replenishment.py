import numpy as np
import pytest

import ddp
from problems import replenishment


@pytest.mark.parametrize("fixed_cost", [0.0, 0.1])
def test_cost_follows_the_week_as_the_paper_tells_it(fixed_cost):
    """Sales are lost at midweek and at the end, and all that is left pays for holding."""
    paths, test = replenishment.sample(8, 2), replenishment.sample(100, 2, seed=1)
    model = replenishment.model(paths, fixed_cost)
    policy = ddp.solve_rules(model, paths, radius=0.5, rule="multi", partition=8, static=replenishment.STATIC).policy
    run, early, late = policy.simulate(test), test["demand"][:, 1], test["demand"][:, 2]
    warehouse, first, sent = run["warehouse"][:, 0], run["level"][:, 0], run["sent"][:, 1]
    end = np.maximum(first - early, 0) + sent - late
    lost = np.maximum(early - first, 0) + np.maximum(-end, 0)
    retail = 0.25 * first + 0.5 * lost + 0.05 * (np.maximum(end, 0) - sent) + fixed_cost * (sent > 1e-6)
    assert sent.any()
    assert run.cost == pytest.approx(0.3 * warehouse + retail.sum(axis=1))
