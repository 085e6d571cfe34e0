"""The backward pass: each node's approximation learns at the proposed states, and then the root gives the bounds."""

from functools import cached_property

import numpy as np

from ddp.engine.backward.cells import Cells
from ddp.engine.backward.convex import CutsAndHull
from ddp.engine.backward.saddle import Saddle
from ddp.engine.backward.sweep import Sweep
from ddp.engine.executors.executor import Executor
from ddp.engine.graph.network import Network
from ddp.engine.heuristics import Heuristics
from ddp.engine.integers.futures import Futures
from ddp.engine.proofs.recession import refine_growth
from ddp.engine.protocols import Approximation, Bounds, Budget, Trials


class Backward:
    def __init__(
        self, network: Network, executor: Executor, integers: Futures | None, heuristics: Heuristics, certify: bool
    ) -> None:
        self.network = network
        self.executor = executor
        self.heuristics = heuristics
        self.convex = CutsAndHull(network)
        self.saddle = Saddle(network, network.task.drift) if network.task.drift else None
        self.cells = None if integers is None else Cells(network, integers, certify)
        #: Each node's approximation. With integers ahead it is that of the relaxation, and `cells` is the model's.
        self.approximations: dict[int, Approximation] = dict.fromkeys(network.transitions, self.convex)
        #: With integers: the bounds after each round of the relaxation, and the iterations done and left by then.
        self.relaxed: list[Bounds] = []
        self.relaxed_iterations = 0, np.inf
        self._inherited = {node: len(network.futures[node].points) for node in network.transitions}

    @cached_property
    def sweep(self) -> Sweep:
        return Sweep(self.network, self.executor, self._inherited)

    def learn(self, trials: Trials, budget: Budget) -> Bounds:
        bounds = Bounds(trials.lower) if trials.complete else self._learn(trials, budget)
        if self.cells and trials.tolerance is None and trials.paths:
            self.relaxed.append(bounds)
            self.relaxed_iterations = budget.done + trials.paths, budget.iterations - trials.paths
        return bounds

    def _learn(self, trials: Trials, budget: Budget) -> Bounds:
        if self.saddle:
            return self.saddle.sweep(trials.states)
        cells = None if trials.tolerance is None else self.cells
        for step in reversed(trials.steps):
            nonconvex = cells is not None and step.node in self.network.task.nonconvex
            (cells if cells and nonconvex else self.approximations[step.node]).learn(step, trials)
            if cells and not nonconvex:
                cells.adopt(step.node)
        if trials.states or trials.renew and not cells:
            self.sweep.backward(trials.states, trials.renew, trials.seconds)
        refine_growth(self.network)
        bounds = cells.bounds(trials) if cells else self.convex.bounds()
        self.network.select(step.node for step in trials.visited)
        if trials.renew and self.network.cyclic and not cells:
            bounds = self._iterate_values(bounds, budget)
        return Bounds(max(bounds.lower, trials.lower), bounds.upper)

    def _iterate_values(self, bounds: Bounds, budget: Budget) -> Bounds:
        """Value iteration on the kept points of the cycles, for as long as it narrows the gap quickly."""
        gap = budget.gap
        for _ in range(self.heuristics.repeats):
            if not budget.wanted < bounds.upper - bounds.lower < 0.9 * gap:
                break
            gap = bounds.upper - bounds.lower
            self.loosen(gap)
            self.sweep.backward({}, True)
            refine_growth(self.network)
            bounds = self.convex.bounds()
        return bounds

    def loosen(self, gap: float) -> None:
        """Let the solvers stop short by a share of this gap, or not at all if it is infinite."""
        network = self.network
        network.loosen(self.heuristics.looseness * gap / network.horizon if gap < np.inf else 0.0)
