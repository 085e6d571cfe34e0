"""The check that every solver's answer passes, and the kernels that pose a problem and read its answer."""

import numpy as np

from cuts.arrays import Floats
from cuts.jit import kernel, rare_step, step
from cuts.lanes import WIDTH, larger, largest, load, splat, store, total, where_above
from oracles.solvers.layout import Lp, Slots, Varying

#: The columns of a table of answers. The slopes follow these, and then the outgoing state.
VERDICT, CEILING, FUTURE, VALUE, SLOPES = range(5)
#: Rounding in a reduced cost grows with the largest dual, by about this share of the tolerance for each unit.
DUAL_NOISE = 1e-4


@step
def pose(varying: Varying, incoming: Floats, k: int, outcomes: Floats, s: int) -> None:
    """Write row k of the incoming states and row s of the outcomes into the problem."""
    numbers, terms, weights = varying.numbers, varying.terms, varying.weights
    for t in range(len(terms)):
        numbers[terms[t, 0]] = weights[t, 1]
    for t in range(len(terms)):
        weight = weights[t, 0]
        if terms[t, 1]:
            weight *= incoming[k, terms[t, 1] - 1]
        if terms[t, 2]:
            weight *= outcomes[s, terms[t, 2] - 1]
        numbers[terms[t, 0]] += weight


@step
def measure(lp: Lp) -> None:
    """Set `activity` to A x and `reduced` to cost - y A, from the problem's own numbers."""
    for j in range(0, lp.width, WIDTH):
        store(lp.reduced, j, load(lp.cost, j))
    for i in range(lp.height):
        activity, price = splat(0.0), splat(lp.y[i])
        for group in range(lp.row_start[i], lp.row_start[i + 1]):
            j, entries = lp.group_column[np.uint64(group)], load(lp.values, group * WIDTH)
            activity = activity + entries * load(lp.x, j)
            store(lp.reduced, j, load(lp.reduced, j) - price * entries)
        lp.activity[i] = total(activity)


@rare_step
def _rows_hold(lp: Lp, tolerance: float) -> bool:
    """Whether each row's residual is small beside the row's own terms."""
    for i in range(lp.height):
        excess, size = lp.activity[i] - lp.rhs[i], 1.0
        for group in range(lp.row_start[i], lp.row_start[i + 1]):
            terms = load(lp.values, group * WIDTH) * load(lp.x, lp.group_column[group])
            size += total(larger(terms, 0.0 - terms))
        if not (excess if lp.upper[lp.width + i] > 0 else abs(excess)) <= tolerance * size:
            return False
    return True


@step
def check(lp: Lp, tolerance: float) -> tuple[bool, float, float]:
    """Whether (x, y) is optimal, the dual's value, and the primal's.

    The dual value is the Lagrangian's least value over the bounds, so it is below the optimum whatever x is. A reduced
    cost within rounding of zero is not carried further than x's own size, which lets a bound be infinite.
    """
    biggest = splat(0.0)
    for i in range(0, lp.height, WIDTH):
        y = load(lp.y, i)
        y = where_above(y, 0.0, where_above(load(lp.upper, lp.width + i), 0.0, 0.0, y), y)
        store(lp.y, i, y)
        biggest = larger(biggest, larger(y, 0.0 - y))
    noise = tolerance * (1 + DUAL_NOISE * largest(biggest))
    measure(lp)
    residual = priced = objective = loss = outside = size = splat(0.0)
    for i in range(0, lp.height, WIDTH):
        room = load(lp.rhs, i) - load(lp.activity, i)
        residual = larger(residual, larger(0.0 - room, where_above(load(lp.upper, lp.width + i), 0.0, 0.0, room)))
        priced = priced + room * load(lp.y, i)
    for j in range(0, lp.width, WIDTH):
        x, reduced = load(lp.x, j), load(lp.reduced, j)
        over, under, near = x - load(lp.lower, j), load(lp.upper, j) - x, 1.0 + larger(x, 0.0 - x)
        outside = larger(outside, larger(0.0 - over, 0.0 - under) - tolerance * near)
        slope, travel = larger(reduced, 0.0 - reduced), where_above(reduced, 0.0, over, under)
        loss = loss + slope * where_above(slope, noise, travel, where_above(travel, near, near, travel))
        cost = load(lp.cost, j) * x
        objective, size = objective + cost, size + larger(cost, 0.0 - cost)
    primal = total(objective) - lp.rhs[lp.height]
    gap = total(loss) - total(priced)
    sound = abs(gap) <= noise + tolerance * total(size) and largest(outside) <= 0
    return sound and (largest(residual) <= tolerance or _rows_hold(lp, tolerance)), primal - gap, primal


@step
def report(
    lp: Lp, varying: Varying, slots: Slots, outcomes: Floats, s: int, dual: float, primal: float, answers: Floats
) -> None:
    """Fill row s of `answers` in the user's units."""
    unit, terms = slots.cost_unit, varying.terms
    states = answers.shape[1] - slots.states
    future = 0.0
    if slots.side == 1:
        future = lp.x[slots.link]
    elif slots.side == 2:
        for j in range(slots.first, slots.first + len(slots.entries)):
            future += lp.cost[j] * lp.x[j]
    answers[s, VERDICT], answers[s, FUTURE] = 0.0, unit * future
    answers[s, VALUE], answers[s, CEILING] = unit * dual, unit * max(primal, dual)
    for j in range(SLOPES, states):
        answers[s, j] = 0.0
    for t in range(len(terms)):
        if terms[t, 1]:
            slope = unit * varying.weights[t, 0] * (lp.y[terms[t, 3]] if terms[t, 3] < lp.height else -1.0)
            answers[s, SLOPES + terms[t, 1] - 1] += slope * outcomes[s, terms[t, 2] - 1] if terms[t, 2] else slope
    for j in range(slots.states):
        answers[s, states + j] = slots.units[j] * min(max(lp.x[j], lp.lower[j]), lp.upper[j])


@kernel
def pose_one(varying: Varying, incoming: Floats, outcome: Floats) -> None:
    pose(varying, incoming, 0, outcome, 0)


@kernel
def check_one(lp: Lp, varying: Varying, slots: Slots, outcome: Floats, tolerance: float, answer: Floats) -> bool:
    """Check a back end's answer, and report it."""
    sound, dual, primal = check(lp, tolerance)
    report(lp, varying, slots, outcome, 0, dual, primal, answer)
    return sound
