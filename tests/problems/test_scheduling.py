import numpy as np
import pytest

import ddp
from problems import scheduling


@pytest.mark.parametrize("distribution", ["uniform", "normal", "lognormal"])
def test_lengths_have_the_stated_moments(distribution):
    lengths, (mean, deviation) = scheduling.sample(20_000, 4, distribution)["length"][:, 1], scheduling.moments(4)
    assert lengths.mean(axis=0) == pytest.approx(mean, rel=0.01)
    assert lengths.std(axis=0) == pytest.approx(deviation, rel=0.03)


def test_cost_follows_the_waiting_recursion():
    paths = scheduling.sample(12)
    result = ddp.solve_rules(scheduling.model(paths), paths, rule="multi")
    wait, total = np.zeros(12), np.zeros(12)
    for length, allotted in zip(paths["length"][:, 1].T, result.policy.decide(0)["allotted"], strict=True):
        total, wait = total + wait, np.maximum(wait + length - allotted, 0)
    assert result.policy.simulate(paths).cost == pytest.approx(total + 2 * wait)
    assert result.objective == pytest.approx((total + 2 * wait).mean())
