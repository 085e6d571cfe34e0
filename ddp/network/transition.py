"""From the oracles of a node's children to the node's own cost-to-go."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from ddp.adversaries.batches import LOWER, SLOPE, UPPER
from ddp.adversaries.concave import DualOracle
from ddp.adversaries.samples import BuiltIn, SampleOracle
from ddp.ambiguity.robust import Robust
from ddp.arrays import Floats, Ints
from ddp.errors import ModelError
from ddp.oracles.outcomes import Answer, Outcomes
from ddp.oracles.protocols import Ambiguity, Oracle, Reweighting
from ddp.oracles.reweighting import FINITE, Expectation, WorstSample, far_rule, reweigh, weigh_rows
from ddp.oracles.stage_problem import StageProblem
from ddp.oracles.subproblem import Subproblem
from ddp.stage.structure import steady


class Foreign(BuiltIn):
    """A user's oracle. All that is known of its adversary is that it stays in the support."""

    def __init__(self, stage: Subproblem, oracle: Oracle, name: str) -> None:
        self.stage, self.box, self._oracle, self._name = stage, stage.form.support[:2], oracle, name

    def extremes(self, direction: Floats) -> tuple[Floats, Floats]:
        """Any one observation will do where none touches a step of the state; otherwise nothing can be proven."""
        form = self.stage.form
        return form.samples[: int(steady(form))], form.samples[:0]

    def __call__(self, state: Floats) -> Answer:
        answer = self._oracle(state.copy())
        about = f"The oracle of {self._name} in {self.stage.form.title}"
        if not isinstance(answer, Answer):
            raise ModelError(f"{about} must return a ddp.Answer, not {type(answer).__name__}.")
        slope, states, gaps, weights = (np.asarray(answer[k], dtype=float) for k in (1, 3, 4, 5))
        if slope.shape != state.shape or states.shape != (len(gaps), len(state)) or weights.shape != gaps.shape:
            raise ModelError(f"{about} needs a slope of shape {state.shape}, and a gap and a weight for each state.")
        if not np.isfinite(np.append(slope, answer.value)).all():
            raise ModelError(f"{about} returned a cut that is not finite.")
        upper = np.inf if np.isnan(answer.upper) else float(answer.upper)  # zero times an infinite upper value
        return answer._replace(slope=slope, upper=upper, states=states, gaps=gaps, weights=weights)


def make_oracle(ambiguity: Any, stage: Subproblem) -> BuiltIn:
    if type(ambiguity) is not Expectation and isinstance(ambiguity, Ambiguity):
        oracle = ambiguity.oracle(StageProblem(stage))
        if not callable(oracle):
            raise ModelError(f"{type(ambiguity).__name__}.oracle must return a function of the state.")
        return oracle if isinstance(oracle, BuiltIn) else Foreign(stage, oracle, type(ambiguity).__name__)
    oracle = SampleOracle(stage, ambiguity)
    oracle.by_sample = type(ambiguity) is not Expectation
    return oracle


def _same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    first, second = getattr(a, "__dict__", {}), getattr(b, "__dict__", {})
    return first.keys() == second.keys() and all(np.array_equal(first[key], second[key]) for key in first)


def _weighed(rule: Any, table: Floats, chances: Floats) -> Floats:
    """A batch's table with its middle axis weighed away."""
    rows = np.zeros((len(table), table.shape[2]))
    rows[:, LOWER], rows[:, UPPER] = -np.inf, np.inf
    cut, known = table[..., LOWER].min(axis=1) > -np.inf, table[..., UPPER].max(axis=1) < np.inf
    weights, rows[cut, LOWER] = weigh_rows(rule, table[cut, :, LOWER], chances)
    rows[cut, SLOPE:] = np.einsum("ns,nsd->nd", weights, table[cut, :, SLOPE:])
    rows[known, UPPER] = weigh_rows(rule, table[known, :, UPPER], chances)[1]
    return rows


class Transition:
    """A finite set weighs the pairs (child, sample) together; a ball keeps the transition probabilities."""

    def __init__(self, title: str, sets: Sequence[Any], oracles: Sequence[Any], probabilities: Floats) -> None:
        self.oracles, self.discount = oracles, float(probabilities.sum())
        self.chances = probabilities / self.discount
        sets = list({id(s): s for s in sets}.values())  # each only once, since testing for a protocol is slow
        reweighting = [type(s) is not Expectation and isinstance(s, Robust | Reweighting) for s in sets]
        #: What the adversary may do to the transition probabilities.
        self.rule: Reweighting = Expectation()
        self.joint = False
        if any(reweighting) and len(oracles) > 1:
            if not all(_same(sets[0], other) for other in sets):
                raise ModelError(
                    f"The children of {title} have different ambiguity sets, but {sets[reweighting.index(True)]!r} "
                    "weighs all of a node's children together. Give them the same set."
                )
            self.joint = not isinstance(sets[0], Ambiguity)
            self.rule = sets[0] if self.joint else WorstSample() if isinstance(sets[0], Robust) else self.rule
        #: Whether this is the plain mean over children and samples, and whether it is known never to fall under it.
        self.nominal = all(type(o) in (SampleOracle, DualOracle) and type(o.rule) is Expectation for o in oracles)
        self.nominal &= type(self.rule) is Expectation
        self.averse = not any(
            isinstance(o, Foreign) or type(getattr(o, "rule", self.rule)) not in FINITE for o in oracles
        )

    @cached_property
    def far(self) -> "Transition":
        """The transition for the node's recession function. Users' sets, unknown far away, give the mean."""
        twin = copy(self)
        twin.rule = far_rule(self.rule) if self.averse else Expectation()
        twin.oracles = [
            (o if self.averse and not steady(o.nominal.form) else SampleOracle(o.nominal, Expectation())).far()
            for o in self.oracles
        ]
        return twin

    def ask(self, child: int, state: Floats) -> Any:
        """What `combine` needs from one child."""
        return self.oracles[child].outcomes(state) if self.joint else self.oracles[child](state)

    def combine(self, parts: Sequence[Any]) -> tuple[Answer, Ints | None]:
        """The discounted answer, and the child of each of its states where there are several children."""
        if len(parts) == 1:
            answer, children = parts[0], None
        else:
            children = np.repeat(np.arange(len(parts)), [len(part.states) for part in parts])
            answer = self._weigh_pairs(parts) if self.joint else self._weigh_children(parts)
        scale = self.discount
        return Answer(scale * answer.value, scale * answer.slope, scale * answer.upper, *answer[3:]), children

    def combine_tables(self, tables: Sequence[Floats]) -> Floats:
        """From the children's batches at the same states to the node's own rows (lower, upper, slope)."""
        if not self.joint:
            tables = [
                _weighed(o.rule, t, o.probabilities)[:, None] if o.by_sample else t for o, t in self._with(tables)
            ]
        if len(tables) == 1:
            return self.discount * tables[0][:, 0]
        chances = self._pair_chances() if self.joint else self.chances
        return self.discount * _weighed(self.rule, np.concatenate(tables, axis=1), chances)

    def _with(self, tables: Sequence[Floats]) -> Iterator[tuple[Any, Floats]]:
        return zip(self.oracles, tables, strict=True)

    def _pair_chances(self) -> Floats:
        return np.concatenate([chance * o.probabilities for chance, o in zip(self.chances, self.oracles, strict=True)])

    def _weigh_pairs(self, parts: Sequence[Outcomes]) -> Answer:
        lower, slopes, upper, states = (np.concatenate([part[k] for part in parts]) for k in range(4))
        return reweigh(self.rule, Outcomes(lower, slopes, upper, states, states[:, :0]), self._pair_chances())

    def _weigh_children(self, parts: Sequence[Answer]) -> Answer:
        values, slopes, uppers = (np.array([part[k] for part in parts]) for k in range(3))
        top = reweigh(self.rule, Outcomes(values, slopes, uppers, slopes, slopes), self.chances)
        states, gaps = (np.concatenate([part[k] for part in parts]) for k in (3, 4))
        weights = np.concatenate([weight * part.weights for weight, part in zip(top.weights, parts, strict=True)])
        return top._replace(states=states, gaps=gaps, weights=weights, observations=states[:, :0])
