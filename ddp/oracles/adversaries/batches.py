"""An oracle's answers at many states at once, and the next states of many paths."""

from typing import NamedTuple

import numpy as np

from ddp.arrays import Floats, Ints
from ddp.oracles.adversaries.samples import BuiltIn, SampleOracle
from ddp.oracles.reweighting import Expectation
from ddp.oracles.subproblem import Infeasible, Unbounded
from ddp.solvers.programs.answers import CEILING, SLOPES, VALUE, VERDICT
from ddp.solvers.programs.layout import Side
from ddp.solvers.stage import Undecided

#: The columns of a batch's table, which the slopes follow.
LOWER, UPPER, SLOPE = range(3)
#: The most solves whose answers are held at once.
_AT_ONCE = 200_000
#: How many draws stand for the worst case at a state.
_KEPT_DRAWS = 16
#: Beyond this many states, a cut is solved only at the observations that the adversary picks.
_MANY = 8


class Batch(NamedTuple):
    """`table[i, k]` is for state i. It has one k, or one for each sample where the parent does the weighing.

    `infeasible` has (state's row, violation, slope). `importance` is the sum over the states of each listed
    observation's weight times its gap, or has one entry if they are not listed. `draws[i]` are some of them, drawn
    from the worst case at state i; it is empty if there is no adversary.
    """

    table: Floats
    infeasible: list[tuple[int, float, Floats]]
    importance: Floats
    draws: Ints = np.zeros((0, 0), np.int32)

    @staticmethod
    def joined(parts: list["Batch"]) -> "Batch":
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(len(part.table) for part in parts)]).tolist()
        infeasible = [(i + start, *rest) for part, start in zip(parts, starts) for i, *rest in part.infeasible]  # noqa: B905
        alike = [part.importance for part in parts if len(part.importance) == len(parts[-1].importance)]
        table, importance = np.concatenate([part.table for part in parts]), np.sum(alike, axis=0)
        whole = Batch(table, infeasible, importance)  # type: ignore[arg-type]
        drawn = all(part.draws.size for part in parts)
        return whole._replace(draws=np.concatenate([part.draws for part in parts])) if drawn else whole

    def unsorted(self, order: Ints) -> "Batch":
        """The batch for some states, if this is that for `states[order]`."""
        back = np.argsort(order)
        infeasible = [(int(order[i]), value, slope) for i, value, slope in self.infeasible]
        return Batch(self.table[back], infeasible, self.importance, self.draws[back] if self.draws.size else self.draws)


def evaluate(oracle: BuiltIn, states: Floats) -> Batch:
    """Upper values and cuts at the states. A side that is not known is infinite."""
    observations = oracle.listed()
    if observations is None:
        table = np.zeros((len(states), 1, SLOPE + states.shape[1]))
        batch = Batch(table, [], np.zeros(1))
        _one_by_one(oracle, states, oracle.fill(states, table[:, 0]), batch)
        batch.importance[0] = _gaps(table[:, 0, LOWER], table[:, 0, UPPER]).sum()
        return batch
    step = max(1, _AT_ONCE // len(observations))
    if len(states) <= step:
        return _listed(oracle, observations, states)
    parts = range(0, len(states), step)
    return Batch.joined([_listed(oracle, observations, states[k : k + step]) for k in parts])


def _listed(oracle: BuiltIn, observations: Floats, states: Floats) -> Batch:
    stage, (count, size) = oracle.stage, states.shape
    table = np.zeros((count, len(observations) if oracle.by_sample else 1, SLOPE + size))
    table[..., LOWER], table[..., UPPER] = -np.inf, np.inf
    upper, weights, above = np.full((count, len(observations)), np.inf), np.zeros((count, len(observations))), None
    if stage.future is None or len(stage.future.points):
        above = stage.on_grid(Side.ABOVE, states, observations)
        upper = np.where(above[..., VERDICT] == 0, above[..., CEILING], np.inf)
    finite = upper.max(axis=1) < np.inf
    weights[finite], risks = oracle.weigh(upper[finite], upper=True)
    if oracle.by_sample:
        table[..., UPPER] = upper
    else:
        table[finite, 0, UPPER] = risks
    # Any distribution in the set gives a cut, and the worst one for the upper values is all but the best.
    few = oracle.picks_few and stage.future is not None and count > _MANY and finite.all()
    if above is not None and stage.future is None:
        below = above
    else:
        below = stage.on_grid(Side.BELOW, states, observations, weights > 0 if few else None)
    failed = np.asarray(below[..., VERDICT].any(axis=1))
    troubled, rows = np.flatnonzero(failed), np.flatnonzero(~failed)
    below = below[~failed] if len(troubled) else below
    lower, slopes, upper = below[..., VALUE], below[..., SLOPES : SLOPES + size], upper[rows]
    if few:
        own, rest = weights[rows], risks[rows] - np.einsum("ns,ns->n", weights[rows], upper)
        values = np.einsum("ns,ns->n", own, lower) + rest - 1e-9 * np.abs(rest)
    else:
        own, values = oracle.weigh(lower, upper=False)
    if oracle.by_sample:
        table[rows, :, LOWER], table[rows, :, SLOPE:] = lower, slopes
    else:
        table[rows, 0, LOWER], table[rows, 0, SLOPE:] = values, np.einsum("ns,nsd->nd", own, slopes)
    batch = Batch(
        table, [], np.einsum("ns,ns->s", np.where(finite[rows, None], weights[rows], own), _gaps(lower, upper))
    )
    _one_by_one(oracle, states, troubled, batch)
    neutral = isinstance(oracle, SampleOracle) and type(oracle.rule) is Expectation
    return batch if neutral or size < 2 else batch._replace(draws=_drawn(weights))


def _drawn(weights: Floats) -> Ints:
    """For each row, the columns at evenly spaced quantiles of its weights, which are shifted from row to row."""
    rows = np.arange(len(weights))[:, None]
    quantiles = (np.arange(_KEPT_DRAWS) + (0.5 + 0.618 * rows) % 1) / _KEPT_DRAWS
    places = (weights.cumsum(axis=1) + 2 * rows).ravel().searchsorted(quantiles + 2 * rows) - rows * weights.shape[1]
    return np.asarray(places.clip(0, weights.shape[1] - 1), np.int32)


def _gaps(lower: Floats, upper: Floats) -> Floats:
    """An infinite gap counts as a huge one."""
    return np.minimum(np.maximum(upper - lower, 0.0), 1e100)


def _one_by_one(oracle: BuiltIn, states: Floats, rows: Ints, batch: Batch) -> None:
    for i in rows.tolist():
        own = batch.table[i]
        own[:, LOWER], own[:, UPPER] = -np.inf, np.inf
        try:
            if oracle.by_sample:
                own[:, LOWER], own[:, SLOPE:], own[:, UPPER] = oracle.outcomes(states[i])[:3]
            else:
                own[0, LOWER], own[0, SLOPE:], own[0, UPPER] = oracle(states[i])[:3]
        except Infeasible as infeasible:
            batch.infeasible.append((i, infeasible.value, infeasible.slope))
        except (Unbounded, Undecided):
            pass


def advance(oracle: BuiltIn, states: Floats, importance: Floats, rng: np.random.Generator) -> Floats:
    """For each state, in any order, a next one that is likely and not yet well known. NaN where there is none.

    It lies halfway between the cuts' decision, which explores, and the over-approximation's, which is where the upper
    bound needs its points. The listed observations are drawn by their `importance`.
    """
    observations, stage = oracle.listed(), oracle.stage
    if observations is None or len(importance) != len(observations):
        return np.array([_next_state(oracle, state.copy(), rng) for state in states]).reshape(states.shape)
    sums = np.cumsum(importance if importance.any() else 1 + importance)
    picks = sums[:-1].searchsorted(rng.random(len(states)) * sums[-1], "right")
    order = np.argsort(picks, kind="stable")
    incoming, seen = states[order], observations[picks[order]]
    below = stage.solver(Side.BELOW).solve(incoming, seen, lenient=True)
    ceilings, reached = np.full(len(order), np.inf), below.states
    if stage.future is not None and len(stage.future.points):
        above = stage.solver(Side.ABOVE).solve(incoming, seen)
        ceilings = np.where(above.solved, above.ceilings, np.inf)
        reached = np.where(above.solved[:, None], (reached + above.states) / 2, reached)
    return np.where((below.solved & (ceilings > below.values))[:, None], reached, np.nan)


def _next_state(oracle: BuiltIn, state: Floats, rng: np.random.Generator) -> Floats:
    try:
        answer = oracle.explore(state)
    except (Infeasible, Unbounded, Undecided):
        return np.nan * state
    sums = np.cumsum(answer.weights * _gaps(0 * answer.weights, answer.gaps))
    return answer.states[sums[:-1].searchsorted(rng.random() * sums[-1], "right")] if sums[-1] > 0 else np.nan * state
