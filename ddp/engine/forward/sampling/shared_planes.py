"""SDDP with shared planes, for many states: a few outcomes are solved at each state, and planes stand in for the rest.

Paths follow the cuts, as the policy will. On the way back each solve is refined against the planes of the next stage,
and leaves a plane of its own; see cuts/planes.py. The cuts at the paths' states then cost no solve.
"""

from functools import cached_property
from statistics import fmean

import numpy as np
from scipy import sparse

from ddp.arrays import Floats, Ints, distinct_rows
from ddp.cuts.planes import Chooser, Planes
from ddp.engine.backward.backward import Backward
from ddp.engine.graph.network import Network
from ddp.engine.heuristics import Heuristics
from ddp.engine.protocols import Bounds, Budget, ForwardPass, Trials
from ddp.engine.stopping import CLOSED
from ddp.model.forms.structure import steady
from ddp.oracles.adversaries.samples import SampleOracle
from ddp.oracles.reweighting import CVaR, Expectation
from ddp.solvers.programs.layout import Side
from ddp.solvers.programs.tolerances import ROUNDOFF

#: The most numbers in the planes of all nodes together.
_NUMBERS = 3e7
#: Python's work on one batch, in nanoseconds.
_CALL = 60_000


class SharedPlanes(ForwardPass):
    upper = False

    def __init__(self, backward: Backward, classical: ForwardPass, done: int) -> None:
        """`done` paths were followed by an earlier run.

        The first paths are `classical`. So is one after each round that met an infeasible state or gained nothing, so
        the method converges.
        """
        self._network = network = backward.network
        self._heuristics = heuristics = backward.heuristics
        self._classical, self.name = classical, classical.name
        self._paths = done
        self._lower = -np.inf
        self._stuck = self._was_classical = False
        #: Whether the classical start goes on; the run's work before the last classical path, and that path's work.
        self._early, self._began, self._path_work = True, 0, 0.0
        self._nodes = [network.start, *(part[0] for part in network.components)]
        self._oracles: list[SampleOracle] = [network.transitions[node].oracles[0] for node in self._nodes[:-1]]
        self._floors = [network.futures[node].cuts.entries[-1:] for node in self._nodes[:-1]]
        for node, oracle in zip(self._nodes, self._oracles, strict=False):
            risk = oracle.rule if isinstance(oracle.rule, CVaR) else CVaR(1.0, 1.0)
            most = min(heuristics.planes, _NUMBERS / network.start / (len(network.initial) + len(oracle.samples)))
            mixture = risk.alpha, risk.beta, network.transitions[node].discount
            network.futures[node].planes = Planes(network.initial, oracle.probabilities, *mixture, max(int(most), 100))

    @staticmethod
    def fits(network: Network, heuristics: Heuristics) -> bool:
        """A chain with many states and uncertain right-hand sides, under the mean or CVaR.

        On a cycle each cut must rest on the next node's cuts, for engine/proofs/extrapolation.py.
        """
        task, oracles = network.task, network.oracles
        if not task.compiled.topology.is_chain or not task.many_states or network.start < 3:
            return False
        if any(type(own) is not SampleOracle or type(own.rule) not in (Expectation, CVaR) for own in oracles):
            return False
        if not all(steady(own.stage.form) and own.stage.solver(Side.BELOW).native for own in oracles):
            return False
        floors = all(len(network.futures[node].cuts) for node in network.transitions)
        return floors and fmean(len(own.stage.form.samples) for own in oracles) > heuristics.solved_outcomes

    def propose(self, budget: Budget, rng: np.random.Generator) -> Trials:
        network, heuristics = self._network, self._heuristics
        self._paths = max(self._paths, budget.done)  # a team's other members count too
        self._early &= self._paths * self._path_work < heuristics.classical_start
        self._was_classical, self._stuck = self._stuck or self._early, False
        if self._was_classical:
            self._paths, self._began = self._paths + 1, network.context.counts["work"]
            return self._classical.propose(budget, rng)
        self.name = "SDDP with shared planes"
        network.loosen(0.0)
        count = int(np.clip(self._paths // 16, 2, heuristics.batch).clip(max=budget.iterations))
        self._paths += count
        states = [np.tile(network.initial, (count, 1))]
        for step, oracle in enumerate(self._oracles[:-1]):
            picks = rng.permutation(_spread(oracle.probabilities, len(states[step]), rng))
            states.append(self._solve(step, states[step], picks, 0))
        for step in reversed(range(len(states))):
            trials, outcomes = states[step][distinct_rows(states[step])[0]], len(self._oracles[step].samples)
            each = min(outcomes, heuristics.solved_outcomes * count // max(len(trials), 1))
            picks = np.resize(rng.permutation(outcomes), each * len(trials))
            for _ in range(1 if step else count):  # the first stage has one state, and gains by being solved again
                reached = self._solve(step, trials.repeat(each, axis=0), picks, heuristics.plane_cuts)
                if not step:
                    self._cut(1, reached[:1])
                    self._cut(1, self._solve(0, trials, picks[:1], 0))
            self._cut(step, trials)
        return Trials(paths=count, lower=float(network.futures[network.start].below(network.initial)))

    def hear(self, bounds: Bounds) -> None:
        if self._was_classical:
            self._classical.hear(bounds)
            self._path_work = (self._network.context.counts["work"] - self._began) / 1e9
        self._stuck |= not self._was_classical and not bounds.lower - self._lower > CLOSED * abs(bounds.lower)
        self._lower = max(self._lower, bounds.lower)

    def _solve(self, step: int, states: Floats, picks: Ints, rounds: int) -> Floats:
        """Keep the planes of these pairs of a state and an outcome, and give the states that feasible ones reach."""
        oracle, network = self._oracles[step], self._network
        solver, ahead = oracle.stage.solver(Side.BELOW), network.futures[self._nodes[step + 1]].planes
        assert solver.native
        if not len(picks):
            return states[:0]
        network.context.counts.update({"oracle calls": 1, "work": _CALL})
        chooser = Chooser(ahead) if ahead and rounds else None
        solver.native.consult(chooser, rounds)
        try:
            found = solver.solve(states, oracle.samples[picks], full=True, lenient=True)
        finally:
            solver.native.consult(None, 0)
        if chooser:
            chooser.mark_used()
        rows = np.flatnonzero(found.solved)
        self._stuck |= len(rows) < len(picks)
        sides, slopes = self._sides[step], found.slopes[rows]
        duals = np.column_stack((np.full(len(rows), -1.0), found.duals[rows]))
        own = np.arange(len(rows)), picks[rows]
        moves, sizes = duals @ sides, np.abs(duals) @ np.abs(sides)
        levels = found.values[rows] - np.einsum("nd,nd->n", slopes, states[rows]) - moves[own]
        rounding = 4 * ROUNDOFF * (sizes + sizes[own][:, None])
        self._planes(step).add(np.hstack((slopes, levels[:, None] + moves - rounding)))
        return found.states[rows]

    def _cut(self, step: int, states: Floats) -> None:
        """Add the planes' cuts at these states. The oldest cuts go once there are many: the planes know them."""
        future, most = self._network.futures[self._nodes[step]], self._heuristics.kept_cuts
        if len(future.cuts) > 1.2 * most:
            future.cuts.assign(np.vstack((self._floors[step], future.cuts.entries[-most:])))
        if planes := self._planes(step):
            cuts = Chooser(planes).cuts(states)
            future.add_cuts(cuts[:, :-1], cuts[:, -1])
            self._network.context.counts["work"] += cuts.size * (len(planes) + 2 * len(future.cuts)) // 10

    def _planes(self, step: int) -> Planes:
        planes = self._network.futures[self._nodes[step]].planes
        assert planes is not None
        return planes

    @cached_property
    def _sides(self) -> list[Floats]:
        """For each stage, how far each outcome moves the objective's and each row's side from the first outcome's."""
        found = []
        for oracle in self._oracles:
            form = oracle.stage.form
            row, _, factor, value = form.terms.where(form.terms.factor > 0)
            matrix = sparse.csr_array((-value, (row, factor - 1)), shape=(1 + form.rows, form.dimension))
            found.append(matrix @ (oracle.samples - oracle.samples[0]).T)
        return found


def _spread(chances: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Outcomes by systematic sampling."""
    return chances.cumsum()[:-1].searchsorted((np.arange(count) + rng.random()) / max(count, 1), "right")


def sampling_pass(backward: Backward, classical: ForwardPass, done: int) -> ForwardPass:
    """The quickest way to cuts alone."""
    return (
        SharedPlanes(backward, classical, done)
        if SharedPlanes.fits(backward.network, backward.heuristics)
        else classical
    )
