"""Lowering a cost-to-go from above: a point's value is that of a plan, which leads to the later nodes' points."""

from collections.abc import Mapping, Sequence

import numpy as np

from ddp.arrays import Floats, Ints
from ddp.cuts.points import Plan
from ddp.engine.integers.futures import Futures
from ddp.engine.integers.successors import Successors
from ddp.solvers.stage import Interrupted

#: The most sweeps of value iteration around a cycle, and the share of its value that a plan is overcharged there.
_SWEEPS, _MARGIN = 3000, 1e-7


def add_point(
    futures: Futures, successors: Successors, state: Floats, tolerance: float | None, targets: Floats | None = None
) -> Floats:
    """Keep the best plan known at a state, and return its outcomes' values.

    Given a `tolerance`, outcomes with a wider gap are also steered to the point nearest to where the cuts send them,
    or nearest to their rows of `targets`.
    """
    points, (lower, _, found) = futures.points[successors.node], successors.solve(state)
    index, plan = points.index(state), Plan(found.costs.copy(), found.states.copy())
    values = successors.worth(plan)
    if index in points.plans:
        _improve(futures, successors, plan, values, points.plans[index])
    if tolerance is not None:
        trial = Plan(np.full(len(values), np.inf), np.full(plan.states.shape, np.nan))
        for child, own in successors:
            rows = np.flatnonzero((values[own] > lower[own] + tolerance) & (found.costs[own] < np.inf))
            if not len(rows) or child.stage.future is None:
                continue
            if child.node not in futures.task.nonconvex:
                if (hull := futures.within_hull(child.node)) is not None:
                    decisions = hull.solve(state, child.outcomes[rows]).decisions[:, : child.stage.form.decisions]
                    incoming = np.tile(state, (len(rows), 1))
                    costs = child.stage.form.costs(incoming, decisions, child.outcomes[rows])
                    trial.costs[own][rows] = np.nan_to_num(costs, nan=np.inf)
                    trial.states[own][rows] = decisions[:, : len(state)]
                continue
            ahead = futures.points[child.node]
            proven = child.node not in futures.task.compiled.topology.cyclic or bool((ahead.values < np.inf).any())
            aims = (found.states if targets is None else targets)[own][rows]
            if (near := ahead.nearest(aims, futures.units.states, proven=proven)).size:
                trial.states[own][rows] = ends = ahead.states[near[:, 0]]
                trial.costs[own][rows] = futures.steering(child.node).solve(state, child.outcomes[rows], ends)[0]
        _improve(futures, successors, plan, values, trial)
    points.plans[index] = plan
    points.values[index] = min(points.values[index], successors.risk(values, upper=True))
    return values


def _improve(futures: Futures, successors: Successors, plan: Plan, values: Floats, other: Plan) -> None:
    """Take the other plan's better decisions. On a cycle, one that leads to a point beats one that leads nowhere."""
    if not (other.costs < np.inf).any():
        return
    worth = successors.worth(other)
    better = worth < values
    for child, own in successors:
        if child.node in futures.task.compiled.topology.cyclic and (values[own] == np.inf).any():
            ahead = futures.points[child.node]
            lost = ahead.above(plan.states[own], np.zeros(len(ahead)))[0] == np.inf
            better[own] |= lost & (other.costs[own] + ahead.above(other.states[own], np.zeros(len(ahead)))[0] < np.inf)
    plan.costs[better], plan.states[better], values[better] = other.costs[better], other.states[better], worth[better]


def renew(futures: Futures, successors: Mapping[int, Successors]) -> None:
    """Value every plan again, from the last node to the first. This solves no stage."""
    topology = futures.task.compiled.topology
    for part in [*reversed(topology.components), [topology.root]]:
        nodes = [node for node in reversed(part) if node in successors and futures.points[node].plans]
        for node in nodes:
            if futures.effort.stop():
                raise Interrupted
            points, (rows, plan) = futures.points[node], _plans(futures, node)
            risks = successors[node].weigh(successors[node].worth(plan), upper=True)[1]
            points.values[rows] = np.minimum(points.values[rows], risks)
        if nodes and part[0] in topology.cyclic:
            _close_cycle(futures, [successors[node] for node in nodes], part)


def _plans(futures: Futures, node: int) -> tuple[list[int], Plan]:
    plans = futures.points[node].plans
    return list(plans), Plan(*map(np.array, zip(*plans.values(), strict=True)))


def _close_cycle(futures: Futures, cycle: Sequence[Successors], part: Sequence[int]) -> None:
    """The value of following the plans for ever, where they lead only to one another or to proven points.

    Values v that no plan's own value T(v) exceeds are upper bounds, since T is monotone and the cycle discounts.
    """
    values = {node: futures.points[node].values.copy() for node in part}
    for successors in cycle:
        own, partition = futures.points[successors.node], futures.partitions[successors.node]
        for k in (k for k in own.plans if own.values[k] == np.inf):
            values[successors.node][k] = np.nan_to_num(partition.lowest(own.states[k])[0], posinf=np.inf, neginf=0.0)
    while True:  # drop the plans that lead nowhere, and then those that lead to these
        links, dropped = [_links(futures, successors, values) for successors in cycle], False
        for successors, (rows, costs, _) in zip(cycle, links, strict=True):
            lost, proven = np.array(rows)[(costs == np.inf).any(axis=1)], futures.points[successors.node].values
            dropped |= bool((values[successors.node][lost] < proven[lost]).any())
            values[successors.node][lost] = proven[lost]
        if not dropped:
            break
    for _ in range(_SWEEPS):
        if futures.effort.stop():
            raise Interrupted
        stale, moving = dict(values), False
        for successors, (rows, costs, targets) in zip(cycle, links, strict=True):
            risks = successors.weigh(costs + _ahead(successors, targets, values), upper=True)[1]
            margin = _MARGIN * (np.abs(risks) + 1e-3 * futures.units.cost)
            new = values[successors.node] = values[successors.node].copy()
            new[rows] = np.minimum(risks + margin, futures.points[successors.node].values[rows])
            finite = new[rows] < np.inf
            moves = np.abs(new[rows][finite] - stale[successors.node][rows][finite])
            moving |= bool((moves > margin[finite] / 4).any())
        if not moving:
            break
    for successors, (rows, costs, targets) in zip(cycle, links, strict=True):
        risks = successors.weigh(costs + _ahead(successors, targets, values), upper=True)[1]
        if (np.minimum(risks, futures.points[successors.node].values[rows]) > values[successors.node][rows]).any():
            return
    for node in part:
        futures.points[node].values[:] = values[node]


def _links(futures: Futures, successors: Successors, values: Mapping[int, Floats]) -> tuple[list[int], Floats, Ints]:
    """The points with plans; each outcome's cost up to a point of the cycle, or in all; and that point."""
    rows, (costs, states) = _plans(futures, successors.node)
    targets = np.full(costs.shape, -1)
    for child, own in successors:
        flat, shape = states[:, own].reshape(costs[:, own].size, states.shape[2]), costs[:, own].shape
        if child.node in values:
            found, index = futures.points[child.node].above(flat, values[child.node])
            costs[:, own] += (found - np.append(values[child.node], 0.0)[index]).reshape(shape)
            targets[:, own] = index.reshape(shape)
        else:
            costs[:, own] += futures.above(child.node, flat).reshape(shape)
    return rows, costs, targets


def _ahead(successors: Successors, targets: Ints, values: Mapping[int, Floats]) -> Floats:
    return np.hstack([np.append(values.get(child.node, []), 0.0)[targets[:, own]] for child, own in successors])
