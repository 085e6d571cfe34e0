"""The general back ends, by name."""

from oracles.solvers.clarabel import Clarabel
from oracles.solvers.gurobi import Gurobi
from oracles.solvers.highs import Highs
from oracles.solvers.program import Backend

BACKENDS: dict[str, type[Backend]] = {backend.name: backend for backend in (Highs, Gurobi, Clarabel)}
