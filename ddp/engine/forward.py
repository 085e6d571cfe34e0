"""Ways to choose where a path goes next. The loop calls one, and knows nothing of which."""

from typing import NamedTuple, Protocol

import numpy as np

from ddp.arrays import Floats
from ddp.engine.damping import Damping
from ddp.network.network import Network
from ddp.oracles.outcomes import Answer
from ddp.oracles.subproblem import Unbounded
from ddp.stage.structure import steady


class Step(NamedTuple):
    """A node and its outgoing state. `cause` is set where the state is the edge of a box around an unbounded stage."""

    node: int
    state: Floats
    cause: Unbounded | None = None
    gap: float = 0.0


class ForwardPass(Protocol):
    #: Whether the path is walked back, and whether solvers may stop short by a share of the present gap.
    backward: bool
    inexact: bool

    def prepare(self, network: Network, number: int, lower: float) -> None:
        """Called before each single path, with its iteration's number and the lower bound. Each worker has a copy."""
        return

    def step(self, network: Network, node: int, state: Floats, rng: np.random.Generator) -> Step | None:
        """Where the path goes from here, or None if nothing is left to learn there."""


class ByGap(ForwardPass):
    """Draws the next state in proportion to its worst-case weight times its gap, so a rare ruin is found too."""

    backward = inexact = True

    def step(self, network: Network, node: int, state: Floats, rng: np.random.Generator) -> Step | None:
        answer, children = network.update(node, state)
        gaps = answer.gaps
        scores = gaps == np.inf if gaps.max() == np.inf else answer.weights * gaps * (gaps > 1e-13 * abs(answer.value))
        return _step(network, node, answer, children, _draw(1.0 * scores, rng))


class LargestGap(ForwardPass):
    """Zhang and Sun's Algorithm 1 as printed: always on to the largest gap, and no backward pass."""

    backward = inexact = False

    def step(self, network: Network, node: int, state: Floats, rng: np.random.Generator) -> Step | None:
        answer, children = network.update(node, state)
        return _step(network, node, answer, children, int(answer.gaps.argmax()))


class Sampled(ForwardPass):
    """Classical SDDP. Under the plain mean it solves only the sample that it draws."""

    backward = inexact = True

    def __init__(self) -> None:
        self.damping = Damping()

    def prepare(self, network: Network, number: int, lower: float) -> None:
        self.damping.prepare(network, number, lower)

    def step(self, network: Network, node: int, state: Floats, rng: np.random.Generator) -> Step | None:
        transition = network.transitions[node]
        if not transition.nominal:  # half the draws ignore the weights, which rest on lower values alone
            answer, children = network.update(node, state)
            scores = answer.weights / answer.weights.sum() + 1 / len(answer.weights)
            step = _step(network, node, answer, children, _draw(scores, rng))
            return step and step._replace(state=self.damping.damped(network, step.node, step.state))
        k = (_draw(transition.chances, rng) or 0) if len(transition.chances) > 1 else 0
        oracle, child = transition.oracles[k], network.children[node][k]
        sample = oracle.samples[_draw(oracle.probabilities, rng)]
        if self.damping.weight and steady(oracle.stage.form):  # then the mean is as feasible as the samples
            sample = sample + self.damping.weight * (oracle.probabilities @ oracle.samples - sample)
        try:
            return Step(child, self.damping.damped(network, child, oracle.stage.below(state, sample[None]).states[0]))
        except Unbounded as signal:
            signal.child = child
            raise


def _step(network: Network, node: int, answer: Answer, children: np.ndarray | None, k: int | None) -> Step | None:
    if k is None:
        return None
    return Step(
        network.children[node][0 if children is None else children[k]],
        network.swept(answer.states[k], 1e-9),
        gap=answer.gaps[k],
    )


def _draw(scores: Floats, rng: np.random.Generator) -> int | None:
    sums = scores.cumsum()
    return int(sums[:-1].searchsorted(rng.random() * sums[-1], "right")) if sums[-1] > 0 else None
