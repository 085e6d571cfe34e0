"""The graph of stages with what is known of each node's cost-to-go: the state of one solve, in one worker."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ddp.arrays import Floats, Ints
from ddp.cuts.value import ValueFunction
from ddp.engine.graph.task import Task
from ddp.engine.graph.transition import Transition, make_oracle
from ddp.errors import ModelError
from ddp.oracles.outcomes import Answer
from ddp.oracles.reweighting import Expectation
from ddp.oracles.subproblem import Context, Infeasible, Subproblem, Unbounded
from ddp.oracles.total import Total
from ddp.solvers.hull import prune_cuts, prune_points

#: Pools shorter than these cost less to scan than to prune.
_PRUNE_FROM = {"cuts": 512, "points": 128}
#: Python's work on one call of an oracle, and the work of testing one entry of a pool, in nanoseconds.
_CALL, _TEST = 30_000, 15_000


class Network:
    """Node i decides in `stages[i]`, and `futures[i]` is its cost-to-go. `start` has a future but no stage."""

    def __init__(
        self, task: Task, solver: str = "auto", certify: bool = True, borrowed: list[ValueFunction] | None = None
    ) -> None:
        """A thread's network reads the `borrowed` futures of the run's, and never writes to them."""
        task.compiled.require_no_drift("This function")
        if isinstance(task.sets[-1], Total):
            raise ModelError("This function cannot take Total. Only ddp.solve and ddp.solve_tree do.")
        topology = task.compiled.topology
        self.task, self.initial, self.context = task, task.initial, Context(task.units, solver, certify)
        self.children, self.components = list(topology.children), list(topology.components)
        self.cyclic, probabilities, sets = topology.cyclic, list(topology.probabilities), list(task.sets)
        forms = [task.form(i) for i in range(len(sets))]
        if task.budget:
            forms.append(task.budget_stage())
            sets.append(Expectation())
            self.children.append((topology.root,))
            self.components.insert(0, [topology.root])
            probabilities.append(np.ones(1))
        self.start = len(forms)
        self.parents: list[list[int]] = [[] for _ in self.children]
        for node, children in enumerate(self.children):
            for child in children:
                self.parents[child].append(node)
        boxes = task.boxes()
        self.borrows = borrowed is not None
        self.futures = borrowed or [ValueFunction(*box) for box in boxes]
        self.recessions = [_recession_function(*box) for box in boxes]
        self.stages = [
            Subproblem(form, self.context, *((self.futures[i], self.recessions[i]) if self.children[i] else ()))
            for i, form in enumerate(forms)
        ]
        self.oracles = [make_oracle(*pair) for pair in zip(sets, self.stages, strict=True)]
        titles = [form.title for form in forms] + ["the root"]
        self.transitions = {
            i: Transition(titles[i], [sets[j] for j in children], [self.oracles[j] for j in children], probabilities[i])
            for i, children in enumerate(self.children)
            if children
        }
        families = defaultdict(list)
        for i in self.transitions:
            families[self.children[i]].append(i)
        #: Nodes with the same children learn from the same solves.
        self.siblings = {i: families[self.children[i]] for i in self.transitions}
        self.is_last_but_one = [not any(self.children[child] for child in own) for own in self.children]
        self.rays_proven = False
        #: The box of states that each node can hand on, once that has been derived.
        self.ranges = boxes
        self._prune_at = [dict(_PRUNE_FROM) for _ in self.futures]

    def evaluate(self, node: int, state: Floats) -> tuple[Answer, Ints | None]:
        """The oracles' answer for a node's cost-to-go at a state, and the child that each next state belongs to."""
        return self.transitions[node].combine(self._ask(node, state))

    def update(self, node: int, state: Floats) -> tuple[Answer, Ints | None]:
        """Evaluate, and keep the cut and the point. If a child is infeasible, keep the feasibility cut and raise."""
        try:
            parts = self._ask(node, state)
        except Infeasible as infeasible:
            self.cut_off(node, state, infeasible)
            raise
        for sibling in self.siblings[node]:
            found = self.transitions[sibling].combine(parts)
            answer = found[0]
            self.futures[sibling].add_cut(answer.slope, answer.value - float(answer.slope @ state))
            if answer.upper < np.inf:
                self.futures[sibling].add_point(state, answer.upper)
            if sibling == node:
                own = found
        return own

    def swept(self, states: Floats, dust: float) -> Floats:
        """Trial states with zeros where they are under `dust` units. A point that is all but zero is hard to use."""
        return np.where(np.abs(states) < dust * self.context.units.states, 0.0, states)

    def cut_off(self, node: int, state: Floats, infeasible: Infeasible) -> None:
        for sibling in self.siblings[node]:
            intercept = infeasible.value - float(infeasible.slope @ state)
            self.futures[sibling].add_feasibility_cut(infeasible.slope, intercept)

    def loosen(self, accuracy: float) -> None:
        """Let each solver stop this far short of its optimum."""
        if accuracy != self.context.accuracy:
            self.context.accuracy = accuracy
            for future in self.futures:
                future.accuracy = accuracy

    def select(self, nodes: Iterable[int]) -> None:
        """Prune the pools of these nodes that have grown enough. With many states, nearly all are vertices."""
        for node in () if self.task.many_states else nodes:
            future, limits = self.futures[node], self._prune_at[node]
            for part, table, prune in (("cuts", future.cuts, prune_cuts), ("points", future.points, prune_points)):
                before = len(table)
                if before >= limits[part]:
                    accuracy, future.accuracy = future.accuracy, 0.0
                    prune(future, self.context.units, self.context.stop)
                    future.accuracy = accuracy
                    self.context.counts["work"] += before * _TEST
                    limits[part] = max(_PRUNE_FROM[part], int(len(table) * (1.3 if len(table) < 0.95 * before else 3)))

    def transition_matrix(self) -> sparse.csr_array:
        """The discounted probability of each edge."""
        rows = np.repeat(np.arange(len(self.children)), [len(children) for children in self.children])
        values = np.concatenate([transition.discount * transition.chances for transition in self.transitions.values()])
        columns = [child for children in self.children for child in children]
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.children),) * 2)

    @cached_property
    def horizon(self) -> float:
        """The most stages that lie ahead of any node, each counted by its discounted probability."""
        if not self.cyclic:
            depth = np.zeros(len(self.children))
            for node in [part[0] for part in reversed(self.components)] + [self.start]:
                depth[node] = max((1 + depth[child] for child in self.children[node]), default=0)
            return float(depth.max())
        chances = self.transition_matrix()
        steps = solve_stationary(chances, chances.sum(axis=1))
        return float(max(steps.max(), 1.0))

    @cached_property
    def staying(self) -> dict[int, float]:
        """For each node on a cycle, the discounted chance that the next node is on it too."""
        chances = {}
        for part in (part for part in self.components if part[0] in self.cyclic):
            members = set(part)
            for node in part:
                inside = [child in members for child in self.children[node]]
                chances[node] = self.transitions[node].discount * float(self.transitions[node].chances @ inside)
        return chances

    def _ask(self, node: int, state: Floats) -> Sequence[object]:
        transition, parts = self.transitions[node], []
        for k, child in enumerate(self.children[node]):
            self.context.counts["oracle calls"] += 1
            self.context.counts["work"] += _CALL
            try:
                parts.append(transition.ask(k, state))
            except (Infeasible, Unbounded) as signal:
                signal.child = child
                raise
        return parts


def solve_stationary(steps: sparse.sparray, gains: Floats) -> Floats:
    """v with v = gains + steps @ v. It is NaN where an adversary can stay for ever on edges with no discount."""
    try:
        return np.asarray(splu(sparse.csc_array(sparse.eye_array(len(gains)) - steps)).solve(gains))
    except RuntimeError:
        return np.full(len(gains), np.nan)


def _recession_function(lower: Floats, upper: Floats) -> ValueFunction:
    """What is known of any recession function: it is zero at zero."""
    function = ValueFunction(np.where(np.isinf(lower), lower, 0.0), np.where(np.isinf(upper), upper, 0.0))
    function.points.assign(np.zeros((1, len(lower) + 1)))
    return function
