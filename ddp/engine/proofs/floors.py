"""A constant, or failing that a plane, under each node's cost-to-go, on the range of states that it can reach."""

from collections.abc import Iterator, Sequence

import numpy as np

from ddp.arrays import Floats
from ddp.engine.graph.network import Network, solve_stationary
from ddp.engine.proofs.ranges import incoming_range, state_ranges
from ddp.engine.proofs.sloped_floors import limit_floors, sloped_floors
from ddp.errors import SolverError
from ddp.model.forms.form import Form
from ddp.model.forms.intervals import Box, propagate
from ddp.model.forms.transforms import relaxed
from ddp.solvers.programs.program import Verdict
from ddp.solvers.stage import Interrupted, StageSolver


def lay_floors(network: Network) -> None:
    """Give each node its floor where one can be proven, and the domain on which that and all later cuts hold.

    The domain is the widest that gives floors, so that the cuts also speak of states that the samples never lead to.
    """
    slopes, boxes = np.zeros((network.start + 1, len(network.initial))), network.task.boxes()
    for domains in _domains(network, boxes):
        floors = _floors(network, least_costs(network, domains))
        if np.isfinite(floors).all():
            break
    if any(floors[node] == -np.inf for node in network.cyclic) and all(t.averse for t in network.transitions.values()):
        incoming = [incoming_range(network, domains, node) for node in range(network.start)]
        if sloped := sloped_floors(network, incoming) or limit_floors(network, incoming):
            slopes, floors = sloped[0], _floors(network, np.append(sloped[1], 0.0))
    for node in network.transitions:
        future = network.futures[node]
        future.domain = np.maximum(future.domain[0], domains[node][0]), np.minimum(future.domain[1], domains[node][1])
        if floors[node] > -np.inf:
            future.add_cut(slopes[node], floors[node])
            network.recessions[node].add_cut(slopes[node], 0.0)


def _domains(network: Network, boxes: list[Box]) -> Iterator[list[Box]]:
    """The state's own bounds, then its range under observations beyond the samples, then its range under the set.

    A cycle with few states is closed by extrapolation, which needs a bounded domain.
    """
    if network.context.certify or network.cyclic:
        network.ranges = state_ranges(network)
    if not network.cyclic or network.task.many_states:
        yield boxes
    if not (network.context.certify or network.cyclic):
        network.ranges = state_ranges(network)
    bounded = np.isfinite(network.ranges[: network.start]) & ~np.isfinite(boxes[: network.start])
    if bounded.any():
        yield state_ranges(network, [_widened(oracle.box, oracle.stage.form) for oracle in network.oracles])
    yield network.ranges


def _widened(box: Box, form: Form) -> Box:
    """As far as the support goes. Where that has no end, by the box's own width."""
    (low, high), support = box, form.support
    with np.errstate(invalid="ignore"):
        width = np.nan_to_num(high - low, nan=0.0, posinf=0.0)
    lower = np.where(np.isfinite(support.lower), support.lower, low - width)
    upper = np.where(np.isfinite(support.upper), support.upper, high + width)
    return np.minimum(lower, low), np.maximum(upper, high)


def _floors(network: Network, least: Floats) -> Floats:
    """The total of the least costs that lie ahead of each node."""
    floors = np.zeros(network.start + 1)
    for part in [*reversed(network.components), [network.start]]:
        if part[0] in network.cyclic:
            floors[part] = _cyclic_floors(network, part, least, floors)
        elif network.children[part[0]]:
            children = list(network.children[part[0]])
            floors[part[0]] = network.transitions[part[0]].discount * (least[children] + floors[children]).min()
    return floors


def least_costs(network: Network, ranges: Sequence[Box]) -> Floats:
    """A constant under each stage's own cost, wherever its parents can leave the state."""
    least = np.zeros(len(ranges))
    for node, (stage, oracle) in enumerate(zip(network.stages, network.oracles, strict=True)):
        if network.context.stop():
            raise Interrupted
        incoming = incoming_range(network, ranges, node)
        least[node] = propagate(stage.form, incoming, oracle.box, tighten=False)[1]
        if least[node] == -np.inf:
            least[node] = propagate(stage.form, incoming, oracle.box)[1]
        if least[node] == -np.inf:
            least[node] = _least_cost(network, node, incoming)
    return least


def _least_cost(network: Network, node: int, incoming: Box) -> float:
    """The stage's least cost over its samples and its incoming range. Every set holds a distribution on the samples."""
    form, context = relaxed(network.stages[node].form, *incoming), network.context
    solver = StageSolver(form, context.solver, scaling=context.units.scaling(form), stop=context.stop)
    samples, least = form.samples[form.probabilities > 0], np.inf
    # One unbounded sample settles it, and each is dear to confirm, so the batches start small.
    for batch in np.split(samples, 2 ** np.arange((len(samples) - 1).bit_length())):
        try:
            answers = solver.solve(np.zeros(form.incoming), batch)
        except SolverError:
            return -np.inf
        if (answers.verdicts == Verdict.UNBOUNDED).any():
            return -np.inf
        least = answers.values[answers.solved].min(initial=least)
    # An infeasible sample costs infinity from every state, which any floor is under.
    return float(least) if least < np.inf else 0.0


def _cyclic_floors(network: Network, part: list[int], least: Floats, floors: Floats) -> Floats:
    """The expected total of the least costs, which our own sets cannot fall under, as each holds the plain mean."""
    children = sorted({child for node in part for child in network.children[node]})
    gains = least + np.where(np.isin(np.arange(len(floors)), part), 0.0, floors)
    lowest, discount = min(gains[children].min(), 0.0), max(network.transitions[node].discount for node in part)
    if lowest == -np.inf:
        return np.full(len(part), -np.inf)
    if not all(network.transitions[node].averse for node in part):
        return np.full(len(part), 0.0 if not lowest else lowest / (1 - discount) if discount < 1 else -np.inf)
    chances = network.transition_matrix()[part]
    return solve_stationary(chances[:, part], chances @ gains)
