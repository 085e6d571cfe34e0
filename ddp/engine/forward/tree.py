"""One solve of a small model's whole tree, which names every node's best states at once, and bounds the optimum."""

from collections import defaultdict
from functools import cached_property
from itertools import zip_longest

import numpy as np

from ddp.engine.backward.backward import Backward
from ddp.engine.graph.tree import Tree
from ddp.engine.proofs.recession import prove_rays, rays_work
from ddp.engine.protocols import Budget, ForwardPass, Step, Trials
from ddp.errors import SolverError
from ddp.oracles.adversaries.concave import MultiplierOracle
from ddp.oracles.adversaries.samples import SampleOracle
from ddp.oracles.balls.wasserstein import Wasserstein
from ddp.oracles.reweighting import CVaR, Expectation, WorstSample
from ddp.solvers.programs.program import Verdict
from ddp.solvers.programs.tolerances import INTEGER_GAP
from ddp.solvers.single.whole import solve_whole
from ddp.solvers.stopping import stopped_by

#: The most coefficients in the tree, and what each copy of a stage adds to them in Python's time.
_ENTRIES, _COPY = 1e6, 40
#: An integer program may take this many nodes of branch and bound, over its coefficients.
_NODES = 2e7


class WholeTree(ForwardPass):
    name = "the whole tree"
    whole = True

    def __init__(self, backward: Backward, target: float) -> None:
        self._target = target
        self._backward = backward
        self._network = backward.network
        self._spent = False

    def price(self) -> float:
        heuristics = self._backward.heuristics
        return np.inf if self._spent else heuristics.tree_price + heuristics.tree_price_per_entry * self._entries

    def propose(self, budget: Budget, rng: np.random.Generator) -> Trials:
        network, cells = self._network, self._backward.cells
        price = self.price()
        self._spent = True
        if budget.seconds < 3 * price:  # a linear program that is cut short gives nothing
            return Trials(paths=0, complete=True)
        network.context.counts["work"] += int(1e9 * price)
        tree = Tree(network, exponential=False)
        program, constant = tree.program()
        program.gap = max(0.8 * self._target, INTEGER_GAP)
        program.nodes = int(_NODES / self._entries)
        # A simplex method's states are exact enough to be reached again, and an interior-point method's are not.
        solver = "gurobi" if network.context.solver == "gurobi" else "highs"
        try:
            with stopped_by(network.context.stop):
                found = solve_whole(program, solver, max(0.8 * budget.seconds, 1e-3))
        except SolverError:
            return Trials(paths=0, complete=True)
        if found.verdict not in (Verdict.OPTIMAL, Verdict.LIMIT):  # the other passes will say what is wrong
            return Trials(paths=0, complete=True)
        values = np.append(1.0, found.primal)
        lower = found.bound + constant - found.doubt
        network.loosen(0.0)
        if network.context.certify and rays_work(network) <= 0.5 * price:
            prove_rays(network)
        if cells is None:
            states = defaultdict(list)
            for node, columns, _ in tree.visits[1:]:
                states[node].append(network.swept(values[None, columns], 1e-9))
            return Trials(states=states, lower=lower)
        cells.adopt_relaxation()
        steps = [
            Step(node, network.swept(values[columns], 1e-9), targets=network.swept(values[np.array(ahead)], 1e-9))
            for node, columns, ahead in tree.visits
        ]
        return Trials(steps, renew=True, tolerance=0.0, lower=lower)

    @cached_property
    def _entries(self) -> float:
        """The tree's coefficients. Infinite unless it is a linear program, or an integer one that cuts close slowly."""
        network = self._network
        rules = [transition.rule for transition in network.transitions.values()]
        for oracle, ambiguity in zip_longest(network.oracles, network.task.sets):
            if oracle.stage.form.cones or oracle.stage.form.functions:
                return np.inf
            if isinstance(oracle, SampleOracle) and not isinstance(oracle, MultiplierOracle):
                rules.append(oracle.rule)
            elif not (type(ambiguity) is Wasserstein and ambiguity.finite):
                return np.inf
        if network.cyclic or any(type(rule) not in (Expectation, CVaR, WorstSample) for rule in rules):
            return np.inf
        if (cells := self._backward.cells) and all(
            (own.whole & (np.ptp(own.boxes[0], axis=0) <= 1) | (np.ptp(own.boxes[0], axis=0) == 0)).all()
            for node, own in enumerate(cells.futures.partitions)
            if node in network.task.nonconvex
        ):  # on binary states Lagrangian cuts are tight
            return np.inf
        below = np.zeros(network.start + 1)
        for node in [part[0] for part in reversed(network.components)] + [network.start]:
            for child in network.children[node]:
                oracle = network.oracles[child]
                count, terms = len(oracle.stage.form.samples), len(oracle.stage.form.terms.row)
                moves = 0 if isinstance(oracle, SampleOracle) else count * (_COPY + oracle.stage.form.decisions)
                below[node] += count * (_COPY + terms + moves + below[child])
            if below[node] > _ENTRIES:
                return np.inf
        return float(below[-1])
