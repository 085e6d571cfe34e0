import numpy as np
import pytest

import ddp
from problems import allocation


@pytest.mark.parametrize(("norm", "dual"), [(1, np.inf), (2, 2), (np.inf, 1)])
def test_the_objective_is_the_cvar_of_the_worst_returns(norm, dual):
    paths = allocation.sample(40)[0]
    result = ddp.solve_rules(allocation.model(paths), paths, radius=0.02, norm=norm, rule="multi")

    def value(share):
        gains = paths["return"][:, 1] @ share - 0.02 * np.linalg.norm(share, dual)
        return -np.sort(gains)[:2].mean() - gains.mean()

    assert result.objective == pytest.approx(value(result.policy.decide(0)["share"]), abs=1e-8)
    assert result.objective < min(map(value, np.random.default_rng(0).dirichlet(np.ones(6), 300)))
