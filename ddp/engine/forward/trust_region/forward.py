"""A trust region on the first decision, where that has many states and plain cutting planes jump about.

Each round tries a master problem's best state near the best one so far, and goes on from there as another pass would.
The first stage has a master for each of its outcomes. They share the cuts of `MultiCut`.
"""

from collections import deque

import numpy as np

from ddp.arrays import Floats
from ddp.engine.backward.backward import Backward
from ddp.engine.backward.multi_cut import Evaluation, MultiCut
from ddp.engine.forward.paths import Rule, by_gap, follow
from ddp.engine.forward.trust_region.region import Region
from ddp.engine.forward.trust_region.start import rough_state
from ddp.engine.graph.network import Network
from ddp.engine.proofs.recession import prove_rays, rays_work
from ddp.engine.protocols import Bounds, Budget, ForwardPass, Step, Trials
from ddp.solvers.hull import above
from ddp.solvers.master import Master, Proposal
from ddp.solvers.programs.layout import Side

#: The box is widened while it promises less than these shares of the wanted gap and of the present one.
_OF_WANTED, _OF_GAP = 0.5, 0.05
#: A gain below this share of the objective's terms is the master's rounding.
_NOISE = 1e-10
#: How often, for one state, the box may be widened and the adversary's weights renewed.
_WIDENINGS, _REWEIGHINGS = 20, 10
#: The pass retires once the gap at its own state, which lies in the later stages, is over this share of the root's.
_LATER = 0.05


class TrustRegion(ForwardPass):
    name = "multi-cut with a trust region"
    sampled = True

    def __init__(self, backward: Backward, onward: Rule) -> None:
        self._backward = backward
        self._network = backward.network
        self._onward = onward
        self._outcomes = _first_outcomes(backward)
        self._searches: dict[int, _Search] = {}
        self._fresh = not any(len(self._network.futures[node].points) for node, _ in self._outcomes)
        self._turn = 0
        self._first_step: Step | None = None
        self._tried: _Search | None = None
        #: Whether the root has been evaluated since the masters last had something to offer.
        self._checked = False

    def price(self) -> float:
        return 0.0 if self._outcomes else np.inf

    def propose(self, budget: Budget, rng: np.random.Generator) -> Trials:
        network, backward = self._network, self._backward
        deep = not all(network.is_last_but_one[node] for node, _ in self._outcomes)
        if deep and network.context.certify and rays_work(network) <= backward.heuristics.head_start:
            prove_rays(network)
        if deep and self._first_step is None:  # a plain path shows whether the masters are worth setting up
            path = follow(backward.convex, self._onward, rng, budget.gap)
            self._first_step = path[min(len(path) - 1, 1)]
            return Trials(path[1:], visited=path)
        for _ in self._outcomes:
            self._tried = search = self._search(self._turn % len(self._outcomes))
            self._turn += 1
            if proposal := search.propose(budget):
                self._checked = False
                backward.loosen(min(budget.gap, search.promise))
                path = follow(backward.convex, self._onward, rng, budget.gap, Step(search.node, proposal.state))
                return Trials(path, visited=path)
        # The masters' bound is reached, or they are unbounded, or they lack the digits.
        self._tried = None
        backward.loosen(np.inf)
        self._checked = not self._checked
        if self._checked:
            return Trials()
        if network.context.certify:
            prove_rays(network)
        for search in self._searches.values():
            search.restart()
        path = follow(backward.convex, by_gap if network.context.certify else self._onward, rng, budget.gap)
        return Trials(path[1:], visited=path)

    def hear(self, bounds: Bounds) -> None:
        network, search = self._network, self._tried
        step = search.hear() if search else None if self._searches else self._first_step
        if step is None:
            return
        future, state = network.futures[step.node], step.state
        if network.is_last_but_one[step.node]:
            # Rays can cost more than the whole run, so they wait until a point is out of reach, if only by rounding.
            if bounds.upper == np.inf and len(future.points):
                prove_rays(network)
            return
        lower = float(future.below(state))
        later = above(future, state[None], network.context.units, network.context.stop)[0] - lower
        if not later <= _LATER * min(bounds.upper - bounds.lower, abs(lower) + abs(bounds.lower)) < np.inf:
            for node, _ in self._outcomes:
                self._backward.approximations[node] = self._backward.convex
                network.futures[node].multi_cuts = None
            self._outcomes, self._searches = [], {}

    def _search(self, k: int) -> "_Search":
        if k not in self._searches:
            backward, (node, outcome) = self._backward, self._outcomes[k]
            pieces = backward.approximations[node]
            if not isinstance(pieces, MultiCut):
                pieces = backward.approximations[node] = MultiCut(backward.convex, node, backward.heuristics.groups)
            self._searches[k] = _Search(self._network, node, outcome, pieces, guess=self._fresh)
        return self._searches[k]


def _first_outcomes(backward: Backward) -> list[tuple[int, Floats]]:
    """The first nodes with each of their outcomes, if they are linear and hand on many states."""
    network, found = backward.network, []
    for node in network.children[network.start]:
        form, oracle = network.stages[node].form, network.oracles[node]
        if not network.children[node] or node in network.cyclic or form.cones or form.functions:
            return []
        if form.outgoing < backward.heuristics.region_states:  # asked before `listed`, which may take long
            return []
        outcomes = oracle.listed() if form.dimension else form.samples[:1]
        if outcomes is None or (form.dimension and oracle.stage.form is not form):
            return []
        found += [(node, outcome) for outcome in outcomes]
    return found if len(found) <= backward.heuristics.masters else []


class _Search:
    """The master problem and the region for one outcome of a first node."""

    def __init__(self, network: Network, node: int, outcome: Floats, pieces: MultiCut, guess: bool) -> None:
        self.node = node
        self._network = network
        self._outcome = outcome
        self._pieces = pieces
        self._future = network.futures[node]
        stage = network.stages[node]
        self._master = Master(stage.form, stage.scaling, network.initial, outcome, pieces.pieces, network.context)
        self._master.load(self._future, True)
        self._unseen: deque[Evaluation] = deque(maxlen=64)
        pieces.queues.append(self._unseen)
        self._region: Region | None = None
        self._last: Proposal | None = None
        self._guess = guess
        #: Whether every piece has a cut in the master.
        self._begun = False
        saved = self._future.multi_cuts
        if saved is not None and pieces.pieces and saved[0, 0] == pieces.key:
            self._master.add_cuts(saved[1:, 0].astype(int), saved[1:, 1:-1], saved[1:, -1])
            self._master.add_weights(*self._tangent(np.zeros(pieces.pieces)))
            self._begun = True

    @property
    def promise(self) -> float:
        """What the last proposal should gain on the centre."""
        return self._region.value - self._last.cost - self._last.future if self._region and self._last else np.inf

    def propose(self, budget: Budget) -> Proposal | None:
        self._load()
        last, self._last = self._last, self._near(self._region, budget) if self._region else self._first()
        # A cut that the master cannot tell from rounding would bring it to the same state for ever.
        if (
            last
            and self._last
            and np.array_equal(last.state, self._last.state)
            and self._network.is_last_but_one[self.node]
        ):
            return None
        return self._last

    def hear(self) -> Step | None:
        """Move the region by what the last proposal turned out to cost. Returns its state, if that was feasible."""
        proposal, region, future = self._last, self._region, self._future
        assert proposal is not None
        self._load()
        value = proposal.cost + float(future.below(proposal.state))
        if future.excludes(proposal.state) or value == -np.inf:
            return None
        if region is None:
            self._region = Region(proposal.state, proposal.cost, value, self._network.context.units.states)
        elif region.step(proposal.state, proposal.cost, value, proposal.cost + proposal.future):
            self._master.drop_idle()
        if self._begun and self._master.has_pieces:
            cuts = self._master.piece_cuts()
            future.multi_cuts = np.vstack((np.full(cuts.shape[1], self._pieces.key), cuts))
        return Step(self.node, proposal.state)

    def restart(self) -> None:
        self._region = self._last = None

    def _load(self) -> None:
        """Give the master the cuts that are new. At its own state it needs only those that it was short of."""
        master, last = self._master, self._last
        master.load(self._future, not self._unseen)
        while self._unseen:
            state, values, slopes = self._unseen.popleft()
            own = self._begun and last is not None and state is last.state
            short = np.flatnonzero(values > (last.values + _NOISE * np.abs(values) if own and last else -np.inf))
            master.add_cuts(short, slopes[short], values[short] - slopes[short] @ state)
            if not (self._pieces.linear and self._begun):
                master.add_weights(*self._tangent(values))
            self._begun = True

    def _tangent(self, values: Floats) -> tuple[Floats, float]:
        weights, risk = self._pieces.weigh(values)
        return weights, risk - float(weights @ values)

    def _first(self) -> Proposal | None:
        """A rough guess, once; or the best state that is proven, as by an earlier run; or the best by the cuts."""
        network = self._network
        state = rough_state(network, self.node, self._outcome) if self._guess else None
        self._guess = False
        if state is None and len(self._future.points):
            best = network.stages[self.node].solver(Side.ABOVE).solve(network.initial, self._outcome[None])
            state = best.states[0] if best.solved[0] else None
        if state is not None and (proposal := self._master.solve(state, state)):
            return proposal
        endless = np.full(len(network.initial), np.inf)
        return self._master.solve(-endless, endless)

    def _near(self, region: Region, budget: Budget) -> Proposal | None:
        """A state that promises a gain, in a box that is widened until one does."""
        region.value = max(region.value, region.cost + float(self._future.below(region.centre)))
        gap = budget.gap if budget.gap < np.inf else 0.0
        for _ in range(_WIDENINGS):
            if (proposal := self._solve(region)) is None:
                return None
            if cut := self._master.aggregate():
                self._future.add_cut(*cut)
                self._master.load(self._future, False)
            gain = region.value - proposal.cost - proposal.future
            least = max(_OF_WANTED * budget.wanted, _NOISE * (abs(proposal.cost) + abs(proposal.future)))
            if gain > max(least, _OF_GAP * gap * proposal.confined):
                return proposal
            if not proposal.confined:
                return None
            region.radius *= 4
        return None

    def _solve(self, region: Region) -> Proposal | None:
        """Solve the master, and again while the adversary's reply to its values takes away much of the gain."""
        for left in reversed(range(_REWEIGHINGS)):
            proposal = self._master.solve(*region.box)
            if proposal is None or self._pieces.linear or not self._begun or not left:
                break
            weights, constant = self._tangent(proposal.values)
            risk = constant + weights @ proposal.values
            if risk - proposal.future <= 0.3 * (region.value - proposal.cost - proposal.future):
                break
            self._master.add_weights(weights, constant)
        return proposal
