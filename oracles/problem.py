"""A stage as its oracle sees it: something to solve at any state and observation, against both approximations."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cuts.arrays import Floats
from cuts.value import ValueFunction
from oracles.form import Form
from oracles.protocols import Outcomes
from oracles.solvers.answers import Answers
from oracles.solvers.layout import Side
from oracles.solvers.program import Verdict
from oracles.solvers.scaling import Scaling, Units
from oracles.solvers.stage import StageSolver, choose
from oracles.transforms import recession


class Infeasible(Exception):
    """No decision is feasible at `state` after `observation`, nor wherever value + slope @ (z - state) > 0.

    The engine catches this and makes a feasibility cut. With no observation it is the worst case that is infinite.
    """

    #: The number of the stage's node, once the engine knows it.
    child = -1

    def __init__(
        self, stage: "StageProblem", state: Floats, observation: Floats | None, value: float, slope: Floats
    ) -> None:
        self.stage, self.state, self.observation, self.value, self.slope = stage, state, observation, value, slope


class Unbounded(Exception):
    """The stage has no least cost against what is known of the future so far. The engine catches this too."""

    child = -1

    def __init__(self, stage: "StageProblem", state: Floats, observation: Floats) -> None:
        self.stage, self.state, self.observation = stage, state, observation


@dataclass(eq=False)
class Context:
    """What the stages of one solve share. Without `certify` no upper value is computed."""

    units: Units
    solver: str = "auto"
    certify: bool = True
    counts: Counter[str] = field(default_factory=Counter)


class StageProblem:
    """One stage, for writing an oracle: its `samples` and `probabilities`, and `evaluate`."""

    def __init__(
        self,
        form: Form,
        context: Context,
        future: ValueFunction | None = None,
        asymptote: ValueFunction | None = None,
        scaling: Scaling | None = None,
    ) -> None:
        """`future` is None at a last stage. `asymptote` encloses the future's recession function."""
        choose(form, context.solver)
        self._form, self._context, self._future, self._asymptote = form, context, future, asymptote
        self._solvers: dict[Side, StageSolver] = {}
        self._recessions: dict[tuple[bool, bool], StageProblem] = {}
        self._base = self
        #: Outgoing directions along which the asymptote is not yet known well enough for a growth rate.
        self._wanted: list[Floats] = []
        if scaling is not None:
            self._scaling = scaling

    @property
    def samples(self) -> Floats:
        """The observations, one flat vector in each row."""
        return self._form.samples.copy()

    @property
    def probabilities(self) -> Floats:
        return self._form.probabilities.copy()

    @property
    def node(self) -> object:
        return self._form.node

    def evaluate(self, state: Floats, observations: Floats) -> Outcomes:
        """Solve the stage from `state` at each row of `observations`, against both approximations of the future.

        Let the exceptions of this method pass: they tell the engine of infeasible and unbounded stages.
        """
        below = self._below(state, observations)
        return Outcomes(below.values, below.slopes, self._above(state, observations, below), below.states, observations)

    def _below(self, state: Floats, observations: Floats, full: bool = False) -> Answers:
        answers = self._solver(Side.BELOW).solve(state, observations, full=full)
        if answers.unsolved:
            infeasible = answers.verdicts == Verdict.INFEASIBLE
            if not infeasible.any():
                raise Unbounded(self, state, observations[np.argmax(answers.verdicts)])
            k = int(np.argmax(np.where(infeasible, answers.values, -np.inf)))
            raise Infeasible(self, state, observations[k], float(answers.values[k]), answers.slopes[k])
        return answers

    def _above(self, state: Floats, observations: Floats, below: Answers | None = None) -> Floats:
        if not self._context.certify or (self._future is not None and not len(self._future.points)):
            return np.full(len(observations), np.inf)
        if self._future is None and below is not None:
            return below.ceilings
        answers = self._solver(Side.ABOVE).solve(state, observations, shifts=below.shifts if below else None)
        return np.where(answers.solved, answers.ceilings, np.inf) if answers.unsolved else answers.ceilings

    @cached_property
    def _scaling(self) -> Scaling:
        return self._context.units.scaling(self._form)

    def _solver(self, side: Side) -> StageSolver:
        side = Side.NONE if self._future is None else side
        if side not in self._solvers:
            self._solvers[side] = StageSolver(
                self._form,
                self._context.solver,
                future=self._future,
                side=side,
                scaling=self._scaling,
                counts=self._context.counts,
            )
        return self._solvers[side]

    def _forget(self) -> None:
        """Drop the solvers whose slots may hold points or rays that were only a guess."""
        self._solvers.pop(Side.ABOVE, None)
        for problem in self._recessions.values():
            problem._forget()

    def _variant(self, form: Form) -> "StageProblem":
        """Another form of this stage, with the same future."""
        return StageProblem(form, self._context, self._future, self._asymptote)

    def _recession(self, *, state: bool, uncertainty: bool) -> "StageProblem":
        if (state, uncertainty) not in self._recessions:
            form = recession(self._form, state=state, uncertainty=uncertainty)
            self._recessions[state, uncertainty] = _Recession(form, self._base)
        return self._recessions[state, uncertainty]

    def _growth(self, state: Floats, rays: Floats) -> Outcomes:
        """The rate at which the stage's value grows, far out along each ray of observations: Zhang and Sun's (25)."""
        size = float(np.abs(self._form.samples).mean()) or 1.0
        try:
            found = self._recession(state=False, uncertainty=True).evaluate(state, size * rays)
        except Unbounded:  # then so is the stage itself, and it is that which the engine must hear of
            self._below(state, self._form.samples[self._form.probabilities > 0])
            nothing = np.zeros(len(rays))
            return Outcomes(nothing - 1e30, np.zeros((len(rays), len(state))), nothing + np.inf, rays[:, :0], rays)
        loose = found.upper - np.maximum(found.lower, 0) > 1e-10 * (self._scaling.cost + np.abs(found.lower))
        self._wanted[:] = [*self._wanted, *found.states[loose]][-4 * len(rays) :]
        return Outcomes(found.lower / size, found.slopes / size, found.upper / size, found.states, rays)


class _Recession(StageProblem):
    """A stage's problem for an endless step, whose future is the stage's asymptote."""

    def __init__(self, form: Form, base: StageProblem) -> None:
        moves = form.lower[: form.outgoing].any() or form.upper[: form.outgoing].any()
        context = replace(base._context, certify=True)
        super().__init__(form, context, base._asymptote if moves else None, scaling=base._scaling)
        self._base, self._wanted = base, base._wanted

    def _below(self, state: Floats, observations: Floats, full: bool = False) -> Answers:
        try:
            return super()._below(state, observations, full)
        except Unbounded:
            if self._future is None or self._base._future is None:
                raise
            # The slopes that bound the stage itself hold far away too.
            for slope in self._base._future.cuts.vectors:
                self._future.add_cut(slope, 0.0)
            for slope in self._base._future.walls.vectors:
                self._future.add_wall(slope, 0.0)
            return super()._below(state, observations, full)
