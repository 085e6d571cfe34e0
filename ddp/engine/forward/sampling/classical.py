"""The textbook passes: Pereira and Pinto's sampled paths, and Zhang and Sun's Algorithm 1."""

from functools import cached_property

import numpy as np

from ddp.arrays import Floats
from ddp.engine.backward.backward import Backward
from ddp.engine.forward.paths import draw, follow, largest_gap, step_to
from ddp.engine.forward.sampling.chain import Chain
from ddp.engine.forward.sampling.damping import Damping
from ddp.engine.graph.network import Network
from ddp.engine.proofs.recession import prove_rays
from ddp.engine.protocols import Bounds, Budget, ForwardPass, Step, Trials
from ddp.model.forms.structure import steady
from ddp.oracles.subproblem import Unbounded


class Sampled(ForwardPass):
    """Classical SDDP: one sampled path a round, and cuts only."""

    name = "classical SDDP"
    upper = False

    def __init__(self, backward: Backward, done: int) -> None:
        """`done` paths were followed by an earlier run."""
        self._backward = backward
        self._damping = Damping(backward.heuristics)
        self._paths = done
        self._lower = -np.inf

    def propose(self, budget: Budget, rng: np.random.Generator) -> Trials:
        network = self._backward.network
        network.loosen(0.0)
        self._damping.prepare(network, self._paths, self._lower)
        self._paths += 1
        if self._chain and (swept := self._chain.iterate(rng)):
            network.select(self._chain.nodes)
            visited = list(map(Step, self._chain.nodes, swept[1])) if network.task.lipschitz else []
            return Trials(visited=visited, lower=swept[0], complete=True)
        path = follow(self._backward.convex, self.step, rng, np.inf)
        shared = () if any(step.cause for step in path) else path
        states = {node: [step.state[None]] for step in shared for node in self._beside.get(step.node, ())}
        return Trials(path[1:], states, visited=path)

    def hear(self, bounds: Bounds) -> None:
        self._lower = bounds.lower

    def step(self, network: Network, node: int, state: Floats, rng: np.random.Generator) -> Step | None:
        """Under the plain mean only the sample that is drawn is solved."""
        transition, damping = network.transitions[node], self._damping
        if not transition.nominal:  # half the draws ignore the weights, which rest on lower values alone
            answer, children = network.update(node, state)
            scores = answer.weights / answer.weights.sum() + 1 / len(answer.weights)
            step = step_to(network, node, answer, children, draw(scores, rng))
            return step and step._replace(state=damping.damped(network, step.node, step.state))
        k = (draw(transition.chances, rng) or 0) if len(transition.chances) > 1 else 0
        oracle, child = transition.oracles[k], network.children[node][k]
        sample = oracle.samples[draw(oracle.probabilities, rng)]
        if damping.weight and steady(oracle.stage.form):  # then the mean is as feasible as the samples
            sample = sample + damping.weight * (oracle.probabilities @ oracle.samples - sample)
        try:
            return Step(child, damping.damped(network, child, oracle.stage.below(state, sample[None]).states[0]))
        except Unbounded as signal:
            signal.child = child
            raise

    @cached_property
    def _beside(self) -> dict[int, list[int]]:
        """On a lattice, the nodes that learn at each node's states.

        A path meets few of them, and the bound stays near its floor while any likely node has no cut. Nodes with the
        very same children learn from one another anyway; see `Network.update`.
        """
        network = self._backward.network
        layers = () if network.task.compiled.topology.is_chain else self._backward.sweep.layers
        families = (family for layer in layers if not layer.cycle for family in layer.families)
        wide = (own.parents for own in families if len(network.siblings[own.parents[0]]) < len(own.parents))
        return {node: parents for parents in wide for node in parents}

    @cached_property
    def _chain(self) -> Chain | None:
        return Chain.of(self._backward.network, self._damping)


class Printed(ForwardPass):
    """Always on to the largest gap, with no backward pass."""

    name = "Zhang and Sun's Algorithm 1"

    def __init__(self, backward: Backward) -> None:
        self._backward = backward

    def propose(self, budget: Budget, rng: np.random.Generator) -> Trials:
        if self._backward.network.context.certify:
            prove_rays(self._backward.network)
        path = follow(self._backward.convex, largest_gap, rng, budget.gap)
        return Trials([step for step in path[1:] if step is path[-1] or step.cause], visited=path)
