"""Parts that share only limits, such as one truck: a price on each such row lets them be solved apart.

For any prices >= 0, the Lagrangian relaxation's cost-to-go is under the model's, and is a sum over the parts. So the
sum of the parts' cuts is one more outer approximation (the price decomposition of Carpentier, Chancelier, De Lara
and Pacaud). A node's prices are the mean duals of the present policy. The parts' upper values say nothing of the model.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable

import numpy as np

from ddp.arrays import Floats, Mask
from ddp.cuts.value import Part, ValueFunction
from ddp.engine.forward.parts import PartRun, adds_up, narrow_domain, owners_of, part_states, part_tasks
from ddp.engine.graph.network import Network
from ddp.engine.graph.task import Task
from ddp.engine.heuristics import Heuristics
from ddp.engine.protocols import Bounds, Budget, ForwardPass, Trials
from ddp.errors import Error
from ddp.model.forms.parts import Owners, joining_rows, priced
from ddp.model.forms.sharing import interned
from ddp.solvers.programs.layout import Side

#: The states of each node at which its duals are taken.
_STATES = 64
#: The work of setting up one node of one part, in seconds.
_SETUP = 3e-3
#: The first prices come from a poor policy, so their runs are solved roughly. Each later set is solved more closely.
_ROUGH, _SETTLED = 0.1, 2e-3


class PricedParts(ForwardPass):
    """Takes turns with a pass on the `whole` model, for as long as the parts' bound rises enough to matter."""

    upper = False
    whole_pass: ForwardPass

    def __init__(
        self,
        network: Network,
        joining: list[Mask],
        owners: list[Owners],
        heuristics: Heuristics,
        start: Callable[[Task], PartRun],
    ) -> None:
        self._network, self._joining, self._owners = network, joining, owners
        self._heuristics, self._start = heuristics, start
        states = part_states(network, owners)
        for node, future in enumerate(network.futures):
            if network.children[node] and [at.tolist() for at, _ in future.parts] != [at.tolist() for at in states]:
                future.parts = [Part(at, ValueFunction(future.lower[at], future.upper[at])) for at in states]
        self._runs: list[PartRun] = []
        self._tolerance = _ROUGH
        #: The work on the whole model, and that at which prices are next set.
        self._work, self._due = 0.0, _SETUP * len(states) * network.start
        #: The work and the bound of the present runs after each round.
        self._spent: list[float] = []
        self._bounds: list[float] = []
        self._lower, self._adopted, self._own_turn = -np.inf, False, False

    @staticmethod
    def of(network: Network, heuristics: Heuristics, start: Callable[[Task], PartRun]) -> "PricedParts | None":
        """Call this before the network's solvers are made, and then set `whole_pass`."""
        if network.cyclic or not network.task.many_states or not adds_up(network):
            return None
        forms = network.task.compiled.forms
        joining = [joining_rows(form) for form in forms]
        if not any(rows.any() for rows in joining):
            return None
        free = interned(priced(form, rows, np.zeros(form.rows)) for form, rows in zip(forms, joining, strict=True))
        owners = owners_of(network, free)
        return PricedParts(network, joining, owners, heuristics, start) if owners else None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.whole_pass.name + " under price decomposition" * self._adopted

    def propose(self, budget: Budget, rng: np.random.Generator) -> Trials:
        counts = self._network.context.counts
        self._own_turn = self._work >= self._due
        if not self._own_turn:
            before, trials = counts["work"], self.whole_pass.propose(budget, rng)
            self._work += max(counts["work"] - before, 1e6) / 1e9
            return trials
        try:
            return self._advance(budget, rng)
        except Error:  # the whole model's passes will say what is wrong, if anything is
            self._runs, self._due = [], np.inf
            return Trials(paths=0, complete=True)

    def hear(self, bounds: Bounds) -> None:
        self._lower = max(self._lower, bounds.lower)
        if not self._own_turn:
            self.whole_pass.hear(bounds)

    def _advance(self, budget: Budget, rng: np.random.Generator) -> Trials:
        if not self._runs:
            self._reprice(rng)
        done, work = min(len(run.history) for run in self._runs), 0.0
        for run in (run for run in self._runs if len(run.history) == done):
            before = Counter(run.counts)
            run.advance(budget)
            self._network.context.counts.update(run.counts - before)
            work += (run.counts["work"] - before["work"]) / 1e9
        self._spent.append(self._spent[-1] + work)
        self._bounds.append(bound := sum(run.lower for run in self._runs))
        if bound > self._lower:
            self._adopt()
        self._due += self._heuristics.whole_per_priced * work
        if self._is_settled():
            again = self._tolerance > _SETTLED and bound > self._lower - self._tolerance * abs(bound)
            self._runs, self._tolerance = [], max(self._tolerance / 3, _SETTLED)
            self._due = self._due if again else np.inf
        paths = min(len(run.history) for run in self._runs) - done if self._runs else 1
        return Trials(paths=int(np.clip(paths, 1, budget.iterations)))

    def _is_settled(self) -> bool:
        """Whether the second half of the parts' work gained little, beside their bound or what it lacks."""
        if self._spent[-1] < _SETUP * self._network.start or len(self._spent) < 8:
            return False
        bound = self._bounds[-1]
        gain = bound - self._bounds[bisect_left(self._spent, self._spent[-1] / 2) - 1]
        return not gain > max(self._tolerance * abs(bound), 0.1 * (self._lower - bound))

    def _reprice(self, rng: np.random.Generator) -> None:
        task = self._network.task
        forms = list(map(priced, task.compiled.forms, self._joining, self._mean_duals(rng)))
        self._runs = list(map(self._start, part_tasks(task, forms, self._owners)))
        self._spent, self._bounds, self._due = [0.0], [-np.inf], self._work

    def _mean_duals(self, rng: np.random.Generator) -> list[Floats]:
        """For each node, the mean size of each row's dual on some paths of the cuts' policy."""
        network = self._network
        left, means = {network.start: network.initial[None]}, {}
        for (node,) in network.components:
            stage, reached = network.stages[node], np.vstack([left[parent] for parent in network.parents[node]])
            outcomes = rng.choice(stage.form.samples, _STATES, p=stage.form.probabilities)
            states = rng.choice(reached, _STATES)
            found = stage.solver(Side.BELOW).solve(states, outcomes, full=True, lenient=True)
            left[node] = found.states[found.solved] if found.solved.any() else states
            means[node] = np.abs(found.duals[found.solved]).sum(axis=0) / max(found.solved.sum(), 1)
        return [means[node] for node in range(network.start)]

    def _adopt(self) -> None:
        """Sums must not mix the cuts of two sets of prices, so each part's cuts are replaced whole."""
        self._adopted = True
        for node, future in enumerate(self._network.futures):
            for (_, function), run in zip(future.parts, self._runs, strict=False):
                function.cuts.assign(run.network.futures[node].cuts.entries)
                function.domain = run.network.futures[node].domain
            narrow_domain(future)
