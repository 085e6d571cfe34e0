"""What is to be solved: a model, an ambiguity set for each node, and the options that change the answer."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from ddp.arrays import Floats
from ddp.engine import heuristics
from ddp.errors import ModelError
from ddp.model.forms.elementary import Elementary
from ddp.model.forms.form import Extension, Form, blank
from ddp.model.forms.structure import least_amounts
from ddp.model.forms.transforms import regularised, with_multiplier
from ddp.model.model import Compiled, Model, compiled_of
from ddp.model.reductions.drift import Drift
from ddp.oracles.balls.nested import Nested
from ddp.oracles.balls.robust import Robust
from ddp.oracles.balls.wasserstein import Moment, Wasserstein
from ddp.oracles.protocols import Ambiguity, Reweighting
from ddp.oracles.reweighting import CVaR, Entropic, Expectation, ModifiedChiSquared
from ddp.oracles.total import Total
from ddp.solvers.programs.scaling import Units

AmbiguityArgument = Ambiguity | Reweighting | Total | Callable[[Any], Any] | Mapping[Any, Any] | None
BUILT_IN = {
    kind.__name__: kind for kind in (Expectation, CVaR, Entropic, ModifiedChiSquared, Robust, Wasserstein, Nested)
}

#: How many objects within objects the description of a user's set follows.
_DEPTH = 3
#: Bounds under this share of the least cost are zero but for rounding.
_ZERO = 1e-7


@dataclass(frozen=True, eq=False)
class Task:
    """With a `budget` (the radius of Nested with a finite p) the state has one more entry, its multiplier."""

    compiled: Compiled
    sets: tuple[Any, ...]
    lipschitz: float | None = None
    #: Whether the model has integer variables that are to be kept whole.
    integer: bool = False
    #: Set where the futures are saddle functions, of the state and these prices or beliefs.
    drift: Drift | None = None

    @staticmethod
    def of(model: Model, ambiguity: AmbiguityArgument, lipschitz: float | None = None, relax: bool = False) -> "Task":
        if not isinstance(model, Model):
            raise ModelError(f"The first argument must be a ddp.Model, not {type(model).__name__}.")
        compiled = compiled_of(model)
        sets = (Expectation(),) * compiled.opening + tuple(_set_for(ambiguity, form.node) for form in compiled.stages)
        budgets = sorted({(s._budget, s.p) for s in sets if isinstance(s, Nested) and s._budget})
        if len(budgets) > 1:
            found = " and ".join(f"{radius:g} with p = {p:g}" for radius, p in budgets)
            raise ModelError(f"Nested with a finite p has one radius for the whole horizon, and one p, not {found}.")
        return Task(compiled, sets, lipschitz, not relax and any(form.integer.any() for form in compiled.forms))

    @property
    def relaxed(self) -> bool:
        return not self.integer and any(form.integer.any() for form in self.compiled.forms)

    @property
    def many_states(self) -> bool:
        """Whether they are too many for points to fill their space."""
        return len(self.initial) > heuristics.DEFAULT.few_states

    @cached_property
    def nonconvex(self) -> frozenset[int]:
        """The nodes, and the root, with an integer somewhere after them. Their cost-to-go need not be convex."""
        found: set[int] = set()
        waiting = [node for node, form in enumerate(self.compiled.forms) if self.integer and form.integer.any()]
        while waiting:
            parents = set(self.compiled.topology.parents[waiting.pop()]) - found
            found, waiting = found | parents, [*waiting, *parents]
        return frozenset(found)

    @cached_property
    def budget(self) -> float:
        return max((s._budget for s in self.sets if isinstance(s, Nested)), default=0.0)

    @cached_property
    def initial(self) -> Floats:
        return np.append(self.compiled.initial, [0.0] if self.budget else [])

    @cached_property
    def units(self) -> Units:
        if self.drift:  # a multiplier is a cost for a unit of the drift
            initial, sizes = self.compiled.initial.copy(), np.ones(len(self.drift.columns))
            initial[self.drift.columns] = 0.0
            sizes[: len(self.drift.prices)] = np.median(
                [np.abs(box).max(axis=0) for box in self.drift.ranges.values()], axis=0
            )
            units = Units.of(self.compiled.forms, initial)
            units.states[self.drift.columns] = np.exp2(np.round(np.log2(units.cost / np.where(sizes > 0, sizes, 1.0))))
            return units
        units = Units.of(self.compiled.forms, self.compiled.initial)
        if not self.budget:
            return units
        seen = [np.abs(form.samples).mean() for form in self.compiled.forms if form.samples.any()]
        return Units(np.append(units.states, units.cost / max(np.median(seen or [0.0]), self.budget)), units.cost)

    @cached_property
    def least_cost(self) -> float:
        """The least cost that the model's own numbers can express: its least price, quantity and chance together."""
        costs = [self.units.cost]
        for form in self.compiled.forms:
            terms, units = form.terms.where(form.terms.row == 0), least_amounts(form, self.units.scaling(form).columns)
            for function in form.functions:
                units[function.value] = function.least_change(units[function.arguments])
            seen = np.append(1.0, np.abs(form.samples).mean(axis=0))[terms.factor]
            sizes = np.abs(terms.value) * seen * np.concatenate(([1.0], units[: form.incoming], units))[terms.column]
            chance = min(1.0, 1e3 * form.probabilities[form.probabilities > 0].min())
            costs.append(chance * sizes[sizes > 0].min(initial=self.units.cost))
        chances = np.concatenate(self.compiled.topology.probabilities)
        return float(min(costs) * min(1.0, 1e3 * chances.min()))

    @cached_property
    def _can_vanish(self) -> bool:
        calls = (function.call for form in self.compiled.forms for function in form.functions)
        return any(isinstance(call, Elementary) and call.positive for call in calls)

    def rounding(self, value: float) -> float:
        """How far the solvers' errors may put a policy's objective of about this value."""
        return _ZERO * max(abs(value), 0.0 if self._can_vanish else self.least_cost)

    def gap(self, lower: float, upper: float) -> float:
        """The bounds' distance over the larger of their sizes, or over `least_cost` where both are zero beside it.

        The bounds are on the minimised objective. An exponential can make that as small as it likes, and is no less
        real for it. So with one, only bounds that reach well under zero can be zero but for rounding.
        """
        size = max(abs(lower), abs(upper))
        if not np.isfinite(upper - lower):
            return np.inf
        zero = size <= _ZERO * self.units.cost and size <= _ZERO * self.least_cost
        if zero and (lower <= -1e-3 * size or not self._can_vanish):
            return (upper - lower) / self.least_cost
        return (upper - lower) / size

    def form(self, number: int, *, exact: bool = False) -> Form:
        """The form that the engine solves at a node. An `exact` one is never regularised."""
        form, topology = self.compiled.forms[number], self.compiled.topology
        if self.lipschitz is not None and not exact and topology.parents[number] != [topology.root]:
            form = regularised(form, self.lipschitz)
        return with_multiplier(form) if self.budget else form

    def budget_stage(self) -> Form:
        """A stage before the first, which buys the budget's multiplier (Gao, Arora and Huang, Theorem 2)."""
        upper = np.append(self.compiled.initial, np.inf)
        extension = Extension(blank("before the first", len(upper), self.initial, upper))
        extension.add(0, 2 * len(upper), self.budget)
        return extension.finish()

    def boxes(self) -> list[tuple[Floats, Floats]]:
        """The bounds on the outgoing state of each node, then of any budget stage, and then of the root."""
        initial = self.compiled.initial
        boxes = [(form.lower[: len(initial)], form.upper[: len(initial)]) for form in self.compiled.forms]
        if self.budget:
            boxes = [(np.append(low, 0.0), np.append(high, np.inf)) for low, high in [*boxes, (initial, initial)]]
        return [*boxes, (self.initial, self.initial)]

    def described(self) -> list[dict[str, Any]]:
        """The sets as JSON values. Of a user's own set only the name and the data are kept."""
        return [s.description if isinstance(s, Absent) else _describe(s) for s in self.sets]


@dataclass(frozen=True)
class Absent:
    """Stands for a user's own set in a policy that was loaded from a file."""

    description: dict[str, Any]

    def oracle(self, stage: Any) -> Any:
        raise ModelError(f"This policy was solved under {self!r}, whose code a saved policy does not hold.")

    def __repr__(self) -> str:
        return str(self.description["name"])


def rebuilt(descriptions: Sequence[Mapping[str, Any]]) -> tuple[Any, ...]:
    """The sets that `Task.described` described."""
    sets: list[Any] = []
    for description in descriptions:
        if description["kind"] == "custom":
            sets.append(Absent(dict(description)))
            continue
        if description["kind"] == "Total":
            sets.append(Total(*rebuilt([description["risk"]])))
            continue
        fields: dict[str, Any] = {
            key: np.inf if value == "inf" else value for key, value in description.items() if key != "kind"
        }
        if "moments" in fields:
            fields["moments"] = [Moment(**moment) for moment in description["moments"]]
        sets.append(BUILT_IN[description["kind"]](**fields))
    return tuple(sets)


def _describe(ambiguity: Any) -> dict[str, Any]:
    name = type(ambiguity).__name__
    if type(ambiguity) is Total:
        return {"kind": name, "risk": _describe(ambiguity.risk)}
    if BUILT_IN.get(name) is type(ambiguity) and not callable(getattr(ambiguity, "distance", None)):
        return {"kind": name, **_plain(asdict(ambiguity))}
    return {"kind": "custom", "name": name, "attributes": _plain(getattr(ambiguity, "__dict__", {}))}


def _plain(value: Any, depth: int = _DEPTH) -> Any:
    """The data in a value. Of other objects that is their type and, to some depth, what they hold or close over."""
    if isinstance(value, np.ndarray | np.generic) or hasattr(value, "iloc"):
        return _plain(np.asarray(value).tolist(), depth)
    if isinstance(value, dict):
        return {str(key): _plain(entry, depth) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry, depth) for entry in value]
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, FunctionType):
        held = [value.__name__, value.__defaults__, inspect.getclosurevars(value).nonlocals]
    else:
        held = [] if isinstance(value, type | ModuleType) else [getattr(value, "__dict__", {})]
    return [type(value).__name__, *_plain(held if depth else [], depth - 1)]


def _set_for(ambiguity: Any, node: Hashable) -> Any:
    def is_set(value: Any) -> bool:
        return isinstance(value, Ambiguity | Reweighting) and not isinstance(value, type)

    if isinstance(ambiguity, Total):
        return ambiguity
    found = ambiguity
    if isinstance(ambiguity, Mapping):
        if node not in ambiguity:
            raise ModelError(f"The ambiguity sets have no entry for stage {node!r}.")
        found = ambiguity[node]
    elif callable(ambiguity) and not is_set(ambiguity) and not isinstance(ambiguity, type):
        try:
            found = ambiguity(node)
        except ModelError as error:
            error.args = (f"In stage {node!r}: {error}",)
            raise
    if isinstance(found, Total):
        raise ModelError("Total is one set for the whole horizon. Pass it to solve itself, not stage by stage.")
    if found is not None and not is_set(found):
        raise ModelError(
            f"The ambiguity set of stage {node!r} is {found!r}. It must be an object such as ddp.Wasserstein(0.1), "
            "or one of your own with a method `weights(values, probabilities)` or `oracle(stage)`."
        )
    return Expectation() if found is None else found
