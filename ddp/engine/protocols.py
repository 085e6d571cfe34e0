"""The parts of the loop in run.py, and what they hand one another."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ddp.arrays import Floats
from ddp.oracles.subproblem import Unbounded


class Budget(NamedTuple):
    """How the run stands before a round, and what the round may spend."""

    #: The iterations so far.
    done: int
    #: The present gap, and the one that would end the run. Both are absolute.
    gap: float
    wanted: float
    iterations: float
    #: The seconds that the pass may take from now until the run's limit, in this round and later ones.
    seconds: float
    #: The work that it may spend on preparations.
    work: float = np.inf


class Step(NamedTuple):
    """A node and its outgoing state."""

    node: int
    state: Floats
    #: Set where the state is the edge of a box around an unbounded stage.
    cause: Unbounded | None = None
    gap: float = 0.0
    #: (outcomes, states): where good decisions are known to lead from here.
    targets: Floats | None = None


class Trials(NamedTuple):
    """Where a forward pass wants the approximations to learn."""

    #: Learnt one at a time, from the last to the first.
    steps: Sequence[Step] = ()
    #: Then swept in batches, a layer at a time. Each array is (count, states).
    states: Mapping[int, list[Floats]] = {}
    #: Whether that sweep values all kept points again, and the seconds in which it should end.
    renew: bool = False
    seconds: float = np.inf
    #: The iterations that the round counts for, and the first path.
    paths: int = 1
    visited: Sequence[Step] = ()
    #: With integers: the error allowed in each stage. None is a round of the relaxation.
    tolerance: float | None = None
    #: A lower bound that was proven on the way, and whether that leaves nothing to evaluate.
    lower: float = -np.inf
    complete: bool = False


class Bounds(NamedTuple):
    """On the minimised objective. A `lower` bound of infinity says that the model is infeasible."""

    lower: float = -np.inf
    upper: float = np.inf


class ForwardPass(Protocol):
    """Proposes states. Whichever it proposes, the bounds stay true."""

    #: What `result.method` calls it.
    name: str
    #: Whether its rounds compute upper values.
    upper: bool = True
    #: Whether it keeps integers whole. Otherwise it works on the relaxation.
    whole: bool = False
    #: Whether it follows sampled paths too, so that classical SDDP needs no share beside it.
    sampled: bool = False
    #: Whether the other passes have nothing to add for as long as this one runs.
    sole: bool = False

    def price(self) -> float:
        """The work that it needs before it gives anything. Infinite while it has nothing to offer."""
        return 0.0

    def propose(self, budget: Budget, rng: np.random.Generator) -> Trials: ...

    def hear(self, bounds: Bounds) -> None:
        """The bounds at the root after its round."""
        return


class Approximation(Protocol):
    """How a node's cost-to-go is learnt from its children."""

    def learn(self, step: Step, trials: Trials) -> None: ...
