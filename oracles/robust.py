"""The worst case over the support."""

from dataclasses import dataclass

import numpy as np

from oracles.concave import Dual, DualOracle
from oracles.convex import PenaltyOracle
from oracles.extreme import support_points
from oracles.problem import StageProblem
from oracles.protocols import Oracle
from oracles.reweighting import SampleOracle, WorstSample
from oracles.structure import Curvature, curvature, used_entries


@dataclass(frozen=True)
class Robust:
    """The worst point of the support, and the worst sample for values that have none. On a graph, the worst child."""

    def oracle(self, stage: StageProblem) -> Oracle:
        form, support = stage._form, stage._form.support
        if not (support.declared & used_entries(form)).any():
            return SampleOracle(stage, WorstSample())
        if curvature(form, "Robust with a support", support.declared) is Curvature.CONCAVE:
            low = np.where(support.declared, support.lower, form.samples.min(axis=0))
            high = np.where(support.declared, support.upper, form.samples.max(axis=0))
            return DualOracle(stage, Dual(form, None, support.declared), WorstSample(), (low, high))
        oracle = PenaltyOracle(stage, support_points(form, "Robust"))
        oracle.worst = True
        return oracle
