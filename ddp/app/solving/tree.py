"""The whole scenario tree as one program: a cross-check for small models that uses no cuts, points or bounds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddp.display import Summary
from ddp.engine.graph.network import Network
from ddp.engine.graph.reduction import reduce
from ddp.engine.graph.task import AmbiguityArgument, Task
from ddp.engine.graph.tree import Tree
from ddp.engine.integers.diagnosis import require_reweighting
from ddp.errors import InfeasibleError, ModelError, SolverError, UnboundedError
from ddp.model.forms.form import by_name
from ddp.model.model import Model
from ddp.oracles.adversaries.search.oracle import SearchOracle
from ddp.solvers.programs.program import Verdict
from ddp.solvers.single.centring import solve_centred

#: The most rounds of tangents for smooth risks and users' functions, and of those that leave the optimum as it is.
_ROUNDS = 300
_STILL = 20


@dataclass(frozen=True, eq=False, repr=False)
class TreeResult(Summary):
    """What `solve_tree` found. `objective` is the optimum, in the model's sense."""

    objective: float
    #: The first stage's decisions by name; None if the first stage is random.
    first_stage: Mapping[str, Any] | None
    #: How many copies of stages the tree holds.
    size: int

    def _summary(self) -> dict[str, Any]:
        return {"objective": self.objective, "stage copies": self.size, **(self.first_stage or {})}


def solve_tree(
    model: Model, ambiguity: AmbiguityArgument = None, *, solver: str = "auto", relax: bool = False
) -> TreeResult:
    """The optimum of a small model with no cycle, from one program that holds every path."""
    task = Task.of(model, ambiguity, relax=relax)
    if task.compiled.topology.cyclic:
        raise ModelError("The graph has a cycle, so its tree has no end. Use ddp.solve.")
    task = reduce(task, unroll=True).solved
    network = Network(task, certify=False)
    if task.integer:
        require_reweighting(network)
    network.oracles[:] = [o.listing() if isinstance(o, SearchOracle) else o for o in network.oracles]
    tree = Tree(network, exponential=solver in ("auto", "native", "clarabel") and not task.integer)
    # A simplex method wanders between the vertices of branches with no weight, and each asks for a tangent. So smooth
    # risks go to the interior-point method first, and functions go to it if they do not settle.
    solvers = ["auto"] if task.integer else ["clarabel", "auto"] if tree.smooth else ["auto", "clarabel"]
    solvers = solvers if solver in ("auto", "native") else [solver]
    totals: list[float] = []
    for solver in _turns(solvers, totals):
        program, constant = tree.program()
        found = solve_centred(program, constant, solver, None)
        # An interior-point method may end far along a curve on which the cost falls for ever, with no digit proven.
        if found.verdict == Verdict.FAILED or (
            found.verdict == Verdict.OPTIMAL and 1 + np.abs(program.cost) @ np.abs(found.primal) < found.doubt < np.inf
        ):
            raise SolverError("No solver gave an answer that passed the check for the whole tree. Use ddp.solve.")
        if found.verdict == Verdict.INFEASIBLE:
            raise InfeasibleError("The model is infeasible, or its worst case is infinite. ddp.solve says where.")
        if found.verdict == Verdict.UNBOUNDED and not tree.sample_functions(program, solver):
            raise UnboundedError("The model is unbounded. ddp.solve says which variables run away.")
        totals += [float(program.cost @ found.primal)] if found.verdict == Verdict.OPTIMAL else []
        if found.verdict == Verdict.OPTIMAL and not tree.refine(values := np.append(1.0, found.primal)):
            forms, first = [tree.network.stages[node].form for node, _ in tree.first], tree.first[0][1]
            decisions = by_name(forms[0].shown, values[first]) if len(forms) == 1 else None
            return TreeResult(task.compiled.sense * (float(values[tree.total]) + constant) + 0.0, decisions, tree.size)
    raise SolverError("The tree's tangents did not settle. Use ddp.solve, which proves bounds at any iteration.")


def _turns(solvers: list[str], totals: list[float]) -> Iterator[str]:
    """The solver of each round. All but the last give way once the optima in `totals` stand still."""
    for solver in solvers:
        for turn in range(_ROUNDS):
            if solver != solvers[-1] and turn >= _STILL and np.allclose(totals[-_STILL:], totals[-1:], 1e-11, 0):
                break
            yield solver
