"""The second stage as pieces, each a convex function of the state with cuts of its own, and how they are weighed."""

from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ddp.arrays import Floats
from ddp.engine.sweeping.sharing import Crew
from ddp.engine.team import Team
from ddp.engine.worker import Worker
from ddp.oracles.reweighting import worst_weights
from ddp.programs.answers import Answers
from ddp.programs.layout import Side

#: Under the mean, outcomes are merged into this many groups. More would save iterations, but slow the master.
_GROUPS = 100
#: An adversary weighs each outcome anew, so there are no groups. With more outcomes than this there is one cut.
_OUTCOMES = 2000


class Evaluation(NamedTuple):
    """Each piece's value and slope at a state, and the upper value of the whole cost-to-go."""

    values: Floats
    slopes: Floats
    upper: float


class Recourse:
    """The cost-to-go of a node whose children are last stages. It has no pieces if an oracle lists no outcomes."""

    def __init__(self, main: Worker, team: Team, node: int) -> None:
        self._main, self._team, children = main, team, main.network.children[node]
        self._transition = transition = main.network.transitions[node]
        listed = [outcomes for oracle in transition.oracles if (outcomes := oracle.listed()) is not None]
        self._ends = np.cumsum([len(outcomes) for outcomes in listed], dtype=int)
        #: Whether the pieces' weights are the same at all values.
        self.linear, self.pieces = transition.nominal, 0
        if len(listed) < len(children) or not self.linear and self._ends[-1] > _OUTCOMES:
            return
        count = int(self._ends[-1])
        self.pieces = min(count, _GROUPS) if self.linear else count
        groups, shares = np.arange(count) * self.pieces // count, self._chances() if self.linear else np.ones(count)
        self._weights: Floats = np.bincount(groups, shares).astype(float)
        self._means = sparse.csr_array((shares / self._weights[groups], (groups, np.arange(count))))
        # A member keeps its outcomes for the whole run, and with them its warm starts.
        worth = sum(map(Crew(main, team).seconds, children)) >= team.least_work
        self._shares: list[list[tuple[int, Floats]]] = [[] for _ in range(team.size if worth else 1)]
        owners = np.split(np.arange(count) * len(self._shares) // count, self._ends[:-1])
        for child, outcomes, owner in zip(children, listed, owners, strict=True):
            for k in np.unique(owner).tolist():
                self._shares[k].append((child, outcomes[owner == k]))

    def evaluate(self, state: Floats) -> Evaluation | None:
        """None if some outcome has no optimum at this state."""
        tables, counts = [], self._main.network.context.counts
        for own, work in self._team.run([partial(_job, share, state) for share in self._shares]):
            tables += own
            counts.update(work)
        counts["oracle calls"] += len(self._ends)
        answers = Answers(np.concatenate(tables), len(state))
        if not answers.solved.all():
            return None
        upper = self.weigh(self._means @ answers.ceilings, True)[1] if answers.ceilings.max() < np.inf else np.inf
        return Evaluation(self._means @ answers.values, self._means @ answers.slopes, upper)

    def weigh(self, values: Floats, upper: bool = False) -> tuple[Floats, float]:
        """The adversary's discounted weights at these values of the pieces, and the cost-to-go.

        At any other values the cost-to-go is at least that plus weights @ (the change).
        """
        transition = self._transition
        if self.linear:
            weights, risk = self._weights, self._weights @ values
        elif transition.joint:
            weights, constant = worst_weights(transition.rule, values, self._chances())
            risk = weights @ values + constant
        else:
            parts = zip(transition.oracles, np.split(values, self._ends[:-1]), strict=True)
            inner, risks = zip(*(oracle.weigh(own[None], upper) for oracle, own in parts), strict=True)
            outer, constant = worst_weights(transition.rule, np.concatenate(risks), transition.chances)
            weights = np.concatenate([weight * own[0] for weight, own in zip(outer, inner, strict=True)])
            risk = outer @ np.concatenate(risks) + constant
        return np.asarray(transition.discount * weights), transition.discount * float(risk)

    def _chances(self) -> Floats:
        pairs = zip(self._transition.chances, self._transition.oracles, strict=True)
        return np.concatenate([chance * oracle.probabilities for chance, oracle in pairs])


def _job(share: list[tuple[int, Floats]], state: Floats, new: bool) -> tuple[Any, tuple[Any, ...]]:
    return _solve, (share, state)


def _solve(worker: Worker, share: list[tuple[int, Floats]], state: Floats) -> tuple[list[Floats], Counter[str]]:
    solvers = [(worker.network.oracles[child].stage.solver(Side.BELOW), outcomes) for child, outcomes in share]
    return [solver.solve(state, outcomes, lenient=True).table for solver, outcomes in solvers], worker.counts()
