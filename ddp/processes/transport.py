"""Optimal transport between two finite distributions."""

import numpy as np
from scipy import sparse

from cuts.arrays import Floats
from oracles.errors import SolverError


def transport(costs: Floats, sources: Floats, sinks: Floats) -> float:
    """The least mean cost of a plan with these margins, for non-negative costs."""
    from scipy.optimize import linprog

    if min(costs.shape) == 1 or not np.ptp(costs):
        return float(sources @ costs @ sinks)
    (m, n), unit = costs.shape, costs.max()
    margins = sparse.vstack((sparse.kron(sparse.eye(m), np.ones(n)), sparse.kron(np.ones(m), sparse.eye(n))))
    # The last margin follows from the others. Masses near one keep the solver's tolerances small beside them.
    masses = max(m, n) * np.concatenate((sources, sinks))
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    plan = linprog(costs.ravel() / unit, A_eq=margins.tocsr()[:-1], b_eq=masses[:-1], options=options)
    if not plan.success:
        raise SolverError(f"A transport problem could not be solved: {plan.message}")
    return max(float(plan.fun * unit / max(m, n)), 0.0)
