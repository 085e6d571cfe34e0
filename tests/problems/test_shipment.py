import numpy as np
import pytest

import ddp
from problems import shipment


def test_one_facility_is_a_newsvendor():
    """Early units cost 5 and late ones 100, so the best quantity is the 95% quantile of the total demand."""
    paths = shipment.sample(30, 4)[0]
    result = ddp.solve_rules(shipment.model(paths, facilities=1), paths, rule="multi")
    total = paths["demand"][:, 1].sum(axis=1)
    assert result.policy.decide(0)["made"] == pytest.approx([np.sort(total)[28]])
    assert result.policy.simulate(paths).cost.mean() == pytest.approx(result.objective)
    assert result.objective > 0
