"""The policy that `ddp.solve` gives: each stage, solved against what is known of its future."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from ddp.arrays import Floats
from ddp.cuts.records import stacked, unstacked
from ddp.cuts.value import PARTS, ValueFunction
from ddp.engine.graph.diagnosis import conflict_error, runaway_error
from ddp.engine.graph.network import Network
from ddp.engine.graph.task import Absent, Task, rebuilt
from ddp.engine.progress import History, Progress
from ddp.engine.proofs.ranges import state_ranges
from ddp.errors import ModelError, UnboundedError
from ddp.model.forms.axes import quoted
from ddp.model.forms.form import Form, by_name
from ddp.model.forms.transforms import with_multiplier
from ddp.model.model import Compiled
from ddp.model.reductions.terminal import Ending
from ddp.oracles.reweighting import Expectation
from ddp.policies.acting import Manner, act
from ddp.policies.adversary import worst_case
from ddp.policies.answers import Decision, Proof, WorstCase
from ddp.policies.base import Actions, BasePolicy, Visit
from ddp.policies.estimation.estimate import Estimate, estimate
from ddp.policies.estimation.tree import Tree
from ddp.policies.in_sample import act_in_sample, require_uncertain_costs
from ddp.policies.inputs.observations import outcome_of
from ddp.policies.inputs.states import outgoing_states, planning_form
from ddp.policies.values import cut_frame, least_value, slopes, without_multiplier
from ddp.solvers.hull import above
from ddp.solvers.ordering import curve_order
from ddp.solvers.programs.answers import Answers
from ddp.solvers.programs.layout import Side
from ddp.solvers.programs.program import Verdict
from ddp.solvers.programs.scaling import Scaling
from ddp.solvers.stage import StageSolver

#: Under this gap the over-approximation is good enough to decide by.
_TIES_BELOW = 1e-4


class Policy(BasePolicy):
    """Decides at any stage, from any state, after any observation. The same question always gets the same answer."""

    _KIND = "cuts"
    #: Whether this version's checks proved all its cuts and points, so that another solve may build on them.
    _sound = False
    #: Why `result.policy` decides as it does, in a sentence. Empty for any other policy.
    _choice = ""
    _unique = True

    def __init__(
        self, task: Task, futures: Sequence[ValueFunction], multiplier: Floats, history: History, solver: str = "auto"
    ) -> None:
        super().__init__(task.compiled)
        self._task, self._futures, self._multiplier, self._solver = task, futures, multiplier, solver
        #: The bounds at each iteration of the solve that made this policy.
        self.history = history
        gap = history[-1].gap if history and task.lipschitz is None else np.inf
        self._trust = self._ties = max(1e-7, 10 * gap) if gap <= _TIES_BELOW else 0.0
        # An adversary leaves outcomes of no weight unexplored, and there the cuts can be wrong by any amount.
        if self._ties and not all(type(s) is Expectation for s in task.sets):
            self._trust = np.inf
        self._mode, self._usual_trust = "cuts", self._trust
        self._projected: dict[int, ValueFunction] = {}
        self._forms: dict[int, tuple[Form, Scaling]] = {}

    def decide(
        self, node: Hashable, state: Mapping[str, Any] | None = None, observed: Mapping[str, Any] | None = None
    ) -> Decision:
        """The decisions and duals of a stage, given its incoming state and its observation by name.

        A first stage starts from the initial state unless given another. Where it decides something ahead, the node
        `ddp.ROOT` gives those decisions.
        """
        compiled, number = self._compiled, self._number(node)
        form, incoming = compiled.forms[number], self._entering(number, state)[0]
        outcome = outcome_of(compiled, form, observed, incoming, f"The observation of {form.title}")
        answers = self._solve(number, incoming[None], outcome[None], True)
        if not answers.solved[0]:
            raise conflict_error(compiled, number, incoming, outcome, "No decision is feasible")
        duals = by_name(form.constraints, self._duals(number, answers.duals[0]))
        values, shown = answers.decisions[0] + 0.0, self._form(number)[0].shown
        cost = compiled.sense * float(answers.costs[0])
        proof = Proof(partial(self._prove, number, incoming.copy(), outcome.copy(), float(answers.costs[0]), values))
        return Decision(by_name(shown, values), duals, cost, by_name(form.present, values), proof)

    def cost_to_go(self, node: Hashable, state: Mapping[str, Any]) -> tuple[Any, Any]:
        """Lower and upper bounds on the objective of all that follows `node`, discounted to it, if it leaves `state`.

        Each entry of `state` may have one more axis in front, to ask about many states at once. Each side is proven or
        infinite, at any state. Under `Nested` with a finite p the adversary has the whole radius left.
        """
        number = self._compiled.number(node)
        states, many = outgoing_states(self._compiled, number, state, f"The state after stage {quoted(node)}")
        future, bounds = self._shown_cuts(number), np.zeros((2, len(states)))
        if self._compiled.topology.children[number]:
            below = np.where(future.covers(states), future.below(states), -np.inf)
            bounds[0] = np.where(future.excludes(states), np.inf, below)
            ceilings = above(self._futures[number], self._extended(states), self._task.units)
            bounds[1] = np.maximum(ceilings + self._task.budget * self._multiplier.sum(), bounds[0])
        lower, upper = bounds if self._compiled.sense > 0 else -bounds[::-1]
        return (lower, upper) if many else (float(lower[0]), float(upper[0]))

    def marginal_values(self, node: Hashable, state: Mapping[str, Any]) -> dict[str, Any]:
        """The slope of `cost_to_go` by state name: what a unit more, left by `node`, adds to all that follows.

        It is the slope of the cuts, so it is as good as `cost_to_go` is narrow, and NaN where they prove nothing. Water
        that saves a cost has a negative slope. `state` may hold many states, as in `cost_to_go`.
        """
        compiled, number = self._compiled, self._compiled.number(node)
        states, many = outgoing_states(compiled, number, state, f"The state after stage {quoted(node)}")
        found = np.zeros(states.shape)
        if compiled.topology.children[number]:
            found = compiled.sense * slopes(self._shown_cuts(number), states) + 0.0
        blocks = compiled.forms[number].present
        return {block.name: block.read(found) for block in blocks} if many else by_name(blocks, found[0])

    def cuts(self, node: Hashable, *, feasibility: bool = False) -> Any:
        """A DataFrame with a row for each cut on what follows `node`: its intercept, and a slope for each state entry.

        The cost to go is at least every row, and a reward at most, between the states in `attrs["domain"]`. With
        `feasibility` the rows are the feasibility cuts, each at most zero at every state that has a feasible future.
        """
        number = self._compiled.number(node)
        form, future = self._compiled.forms[number], self._shown_cuts(number)
        rows = future.feasibility_cuts.entries if feasibility else self._compiled.sense * future.listed_cuts()
        frame = cut_frame(form, rows, form.lower[: form.outgoing])
        sides = ({block.name: block.read(side).tolist() for block in form.present} for side in future.domain)
        frame.attrs["domain"] = tuple(sides)
        return frame

    def worst_case(self, node: Hashable, state: Mapping[str, Any] | None = None) -> WorstCase:
        """The points and weights that the adversary picks for the observation of `node`, entered in `state`."""
        number = self._compiled.number(node)
        return worst_case(self._task, self._futures, number, self._extended(self._entering(number, state))[0])

    def estimate(self, paths: int = 100, *, confidence: float = 0.95, seed: int | None = 0) -> Estimate:
        """This policy's expected objective with a confidence interval, far narrower than a simulation's. No bound.

        Under a risk measure or a ball, `mean` is against the best adversary found, so it errs on the hopeful side,
        and the pessimistic end may be infinite. A path that is found infeasible raises `InfeasibleError`.
        """
        return estimate(tree_of(self), self.history, paths, confidence, seed)

    def certified(self) -> Self:
        """The policy that decides by the over-approximation, whose own worst-case objective is within the bounds.

        `result.policy` is this one, unless the cuts were measured to do no worse.
        """
        if not self.history or self.history[-1].gap == np.inf or self._task.lipschitz is not None:
            raise ModelError("A certified policy needs a solve that proved both bounds, without `lipschitz`.")
        return self._twin("certified", np.inf)

    def by_cuts(self) -> Self:
        """The policy that decides by the cuts even once the gap is closed, as in classical SDDP.

        Under `Robust` or `CVaR` it is often better on average, but its worst case can be far outside the bounds.
        """
        return self._twin("by_cuts", self._ties)

    def in_sample(self) -> Self:
        """The policy that only ever takes a decision planned for a sample (Gao, Arora and Huang, Proposition 3).

        It is as good in the worst case, and needs uncertain costs under `Nested`. An observation outside every
        sample's ball, for which the paper defines nothing, gets the decision of the nearest sample.
        """
        for form, ambiguity in zip(self._compiled.forms, self._task.sets, strict=True):
            require_uncertain_costs(form, ambiguity)
        return self._twin("in_sample", self._usual_trust)

    def _twin(self, mode: str, trust: float) -> Self:
        twin = copy.copy(self)
        twin._mode, twin._trust, twin._choice = mode, trust, ""
        return twin

    @property
    def _manner(self) -> Manner:
        return Manner(self._solver, self._trust, self._unique)

    @classmethod
    def _of(cls, network: Network, history: Sequence[Progress]) -> Self:
        """A copy of what a network knows now."""
        task, multiplier = network.task, np.zeros(0)
        futures = [future.copy() for future in network.futures]
        if task.budget:
            first, multiplier = network.stages[-1], np.zeros(1)
            for side in (Side.BELOW, Side.ABOVE):
                found = StageSolver(first.form, future=futures[-2], side=side, scaling=first.scaling).solve(
                    task.initial, np.zeros((1, 0))
                )
                multiplier = found.states[0, -1:] if found.solved[0] else multiplier
        return cls(task, futures, multiplier, History(history), network.context.solver)

    def _tree(self) -> Tree:
        return Tree(self._task, self._futures, self._act, self._mode == "certified")

    def _ending(self, node: Hashable) -> Ending:
        """What follows a node, for another model to end on."""
        number = self._compiled.number(node)
        future = self._shown_cuts(number)
        parts = [future.widened(columns, function.cuts.entries) for columns, function in future.parts]
        rows = future.cuts.entries, parts if all(map(len, parts)) else [], future.feasibility_cuts.entries
        return Ending(self._compiled.sense, self._compiled.forms[number], *rows)

    def _learnt(self) -> "Learnt":
        return Learnt(self._task, self._futures, self._sound, self._mode, self._choice)

    def _record(self) -> dict[str, Any]:
        record: dict[str, Any] = {
            "ambiguity": self._task.described(),
            "lipschitz": self._task.lipschitz,
            "multiplier": self._multiplier,
            "mode": self._mode,
            "history": np.array(list(self.history), dtype=float).reshape(-1, len(Progress._fields)),
        }
        record |= {"sound": True} if self._sound else {}
        record |= {"choice": self._choice} if self._unique else {}
        record["domains"] = np.array([future.domain for future in self._futures]).reshape(len(self._futures), -1)
        records = [future.record() for future in self._futures]
        for part in PARTS:
            record |= stacked(part, [own[part] for own in records])
        extras = {
            "multi_cuts": {n: own.multi_cuts for n, own in enumerate(self._futures) if own.multi_cuts is not None},
            "parts": {n: own.parts_record() for n, own in enumerate(self._futures) if own.parts},
        }
        for name, kept in (pair for pair in extras.items() if pair[1]):
            record[name] = np.vstack([np.insert(rows, 0, node, axis=1) for node, rows in kept.items()])
        return record

    @classmethod
    def _restore(cls, compiled: Compiled, record: Mapping[str, Any]) -> Self:
        task = Task(compiled, rebuilt(record["ambiguity"]), record["lipschitz"])
        boxes, size = task.boxes(), len(task.initial)
        parts = {part: unstacked(record, part, len(boxes), size + 1) for part in PARTS}
        if len(task.sets) != len(compiled.forms) or record["multiplier"].shape != (size - len(compiled.initial),):
            raise ValueError("the ambiguity sets do not fit the model")
        futures = [ValueFunction(*box) for box in boxes]
        domains = record["domains"].reshape(len(boxes), 2, size) if "domains" in record else _reachable(task)
        for number, future in enumerate(futures):
            future.domain = domains[number][0], domains[number][1]
            future.restore({part: parts[part][number] for part in PARTS})
        for number, rows in _by_node(record, "multi_cuts", size + 2):
            futures[number].multi_cuts = rows
        for number, rows in _by_node(record, "parts", size + 3):
            futures[number].restore_parts(rows)
        history = History(Progress._make((int(i), *rest, int(calls))) for i, *rest, calls in record["history"].tolist())
        policy = cls(task, futures, record["multiplier"], history)
        # Before format 3, two powers in one constraint could get units that changed it.
        exposed = any(sum(bool(cone.power) for cone in form.cones) > 1 for form in compiled.forms)
        policy._sound = record.get("sound") is True and ("choice" in record or not exposed)
        modes = {"certified": policy.certified, "by_cuts": policy.by_cuts, "in_sample": policy.in_sample}
        policy = policy if record["mode"] == "cuts" else modes[record["mode"]]()
        policy._unique, policy._choice = "choice" in record, str(record.get("choice", ""))
        return policy

    def _act(self, visit: Visit) -> Actions:
        """Solve the paths in an order that keeps neighbours together, and hand them back in their own."""
        form, scaling = self._form(visit.number)
        order = curve_order(_effects(form, scaling, self._extended(visit.incoming), visit.outcomes))
        answers = self._solve(visit.number, visit.incoming[order], visit.outcomes[order], visit.duals)
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        decisions = answers.decisions[back]
        if len(self._multiplier):
            decisions = np.delete(decisions, form.outgoing - 1, axis=1)
        costs, duals = np.where(answers.solved, answers.costs, np.nan)[back], None
        if visit.duals:
            duals = np.where(answers.solved[:, None], self._duals(visit.number, answers.duals), np.nan)[back]
        return Actions(decisions, costs, duals)

    def _prove(self, number: int, incoming: Floats, outcome: Floats, cost: float, values: Floats) -> tuple[float, ...]:
        """The bounds and the gap of a decision, of which `cost` is the minimised objective."""
        (form, scaling), sense = self._form(number), self._compiled.sense
        future = self._futures[number] if self._compiled.topology.children[number] else None
        budget = self._task.budget if future else 0.0
        least = least_value(form, scaling, future, self._extended(incoming[None])[0], outcome, budget)
        ahead = self.cost_to_go(form.node, by_name(self._compiled.forms[number].states, values))
        most = max(cost + max(sense * side for side in ahead), least)
        lower, upper = sorted((sense * least + 0.0, sense * most + 0.0))
        return lower, upper, float(self._task.gap(least, most))

    def _plan(self, parent: int, child: Form, states: Floats) -> Floats:
        form = planning_form(self._compiled.forms[parent])
        form = with_multiplier(form) if self._task.budget else form
        scaling, future = self._task.units.scaling(form), self._futures[parent]
        answers = act(form, scaling, future, self._manner, self._extended(states), states[:, :0])
        if (answers.verdicts == Verdict.UNBOUNDED).any():
            raise UnboundedError(f"The policy has too few cuts to decide ahead for {child.title}.", stage=child.node)
        return np.where(answers.solved[:, None], answers.decisions[:, : child.incoming], np.nan)

    def _duals(self, number: int, duals: Floats) -> Floats:
        """The solver's duals of a stage's own rows, in the model's sense and the direction of each constraint."""
        form = self._compiled.forms[number]
        signs = np.repeat([block.sign for block in form.constraints], [block.size for block in form.constraints])
        return np.asarray(self._compiled.sense * signs * duals[..., : form.rows] + 0.0)

    def _solve(self, number: int, incoming: Floats, outcomes: Floats, duals: bool) -> Answers:
        (form, scaling), incoming = self._form(number), self._extended(incoming)
        future = self._futures[number] if self._compiled.topology.children[number] else None
        if self._mode == "in_sample" and form.dimension:
            return act_in_sample(
                form, self._task.sets[number], self._task.units, future, self._manner, incoming, outcomes
            )
        answers = act(form, scaling, future, self._manner, incoming, outcomes, duals)
        for k in np.flatnonzero(answers.verdicts == Verdict.UNBOUNDED)[:1]:
            if future is not None:
                raise UnboundedError(
                    f"The policy has too few cuts to bound {form.title}. Solve for longer, or bound its states.",
                    stage=form.node,
                )
            solver = StageSolver(form, future=future, scaling=scaling)
            raise runaway_error(self._compiled, number, solver, incoming[k], outcomes[k])
        return answers

    def _form(self, number: int) -> tuple[Form, Scaling]:
        if number not in self._forms:
            form = self._task.form(number, exact=True)
            self._forms[number] = form, self._task.units.scaling(form)
        return self._forms[number]

    def _shown_cuts(self, number: int) -> ValueFunction:
        """The cuts on a node's cost-to-go, as a function of the user's own states."""
        if self._task.budget and number not in self._projected:
            self._projected[number] = without_multiplier(self._futures[number], self._task.budget)
        return self._projected.get(number, self._futures[number])

    def _extended(self, states: Floats) -> Floats:
        """States with the multiplier that the root chose, where the ambiguity set has one."""
        return (
            np.column_stack((states, np.tile(self._multiplier, (len(states), 1)))) if len(self._multiplier) else states
        )

    def _summary(self) -> dict[str, Any]:
        sets = list(dict.fromkeys(map(repr, self._task.sets[self._compiled.opening :])))
        lines = {"model": repr(self.model), "ambiguity": ", ".join(sets[:3]) + ", ..." * (len(sets) > 3)}
        counts = {part: sum(len(future.tables[part]) for future in self._futures) for part in ("cuts", "points")}
        lines |= {"choice": self._choice} if self._choice else {}
        last = self.history[-1] if self.history else None
        return lines | counts | ({"lower bound": last.lower_bound, "upper bound": last.upper_bound} if last else {})


def tree_of(policy: Policy) -> Tree:
    return policy._tree()


def _by_node(record: Mapping[str, Any], name: str, width: int) -> list[tuple[int, Floats]]:
    """The rows of an optional array, whose first column says which node each belongs to."""
    rows = record.get(name, np.zeros((0, 1 + width)))
    if rows.shape[1:] != (1 + width,) or not np.isfinite(rows).all():
        raise ValueError(f"the {name} do not fit the model")
    return [(node, rows[rows[:, 0] == node, 1:]) for node in np.unique(rows[:, 0]).astype(int).tolist()]


def _reachable(task: Task) -> Any:
    """The domains of a file that does not state them: its cuts hold where the model can go."""
    sets = tuple(Expectation() if isinstance(each, Absent) else each for each in task.sets)
    return state_ranges(Network(replace(task, sets=sets)))


def _effects(form: Form, scaling: Scaling, incoming: Floats, outcomes: Floats) -> Floats:
    """What each path does to the few right-hand sides that vary most, in typical units."""
    terms = form.terms.where(
        (form.terms.row > 0) & (form.terms.column < form.first) & (form.terms.column + form.terms.factor > 0)
    )
    rows, row = np.unique(terms.row, return_inverse=True)
    effects = np.zeros((len(rows), len(outcomes)))
    for at, column, factor, value in zip(
        row, terms.column, terms.factor, terms.value / scaling.rows[terms.row - 1], strict=True
    ):
        effects[at] += (
            value * (incoming[:, column - 1] if column else 1.0) * (outcomes[:, factor - 1] if factor else 1.0)
        )
    return np.ascontiguousarray(effects[np.argsort(-effects.std(axis=1), kind="stable")[:8]].T)


class Learnt(NamedTuple):
    """What a policy holds, for the parts of ddp that build on one. It is `sound` if a new solve may trust it."""

    task: Task
    futures: Sequence[ValueFunction]
    sound: bool
    mode: str
    choice: str


def learnt(policy: Policy) -> Learnt:
    return policy._learnt()
