"""How each cost-to-go behaves far away: proven rays for the over-approximation, and growth rates.

If the next stages can follow an endless step g of the state at a cost s for each unit, then Q(x + t g) <= Q(x) + t s.
That is the stage's recession problem, with the next node's recession function, its asymptote, as the future.
"""

from collections.abc import Callable

import numpy as np

from cuts.arrays import Floats
from ddp.engine.induction import prove
from ddp.engine.network import Network
from oracles.problem import Infeasible, Unbounded
from oracles.reweighting import BuiltIn, Expectation, SampleOracle

_TIGHTENING_SWEEPS, _LONGEST_PATH = 12, 400


def prove_rays(network: Network, stop: Callable[[], bool]) -> None:
    """Give every node a ray for each step along an axis that the future can follow."""
    axes = np.diag(network.context.units.states)
    steps = np.vstack((axes, -axes))
    for part in reversed(network.components):
        nodes = [node for node in reversed(part) if network.children[node]]
        if stop():
            return
        endless = any(network.asymptotes[node].lower.any() or network.asymptotes[node].upper.any() for node in nodes)
        looped = part[0] in network.cyclic and endless
        if looped:
            _prove_on_cycle(network, nodes, steps)
        for _ in range(_TIGHTENING_SWEEPS if looped else 1):
            if not any([_add_ray(network, node, step) for node in nodes for step in steps]):  # noqa: C419
                break


def refine_growth(network: Network) -> None:
    """Narrow the asymptotes along the directions in which a growth rate found them loose."""
    for node, oracle in enumerate(network.oracles):
        wanted = oracle.stage._wanted
        while wanted:
            _refine(network, node, wanted.pop())


def _add_ray(network: Network, node: int, step: Floats) -> bool:
    slope = _slope(network, node, step)
    if slope == np.inf:
        return False
    network.futures[node].add_ray(step, slope)
    return network.asymptotes[node].add_ray(step, slope)


def _slope(network: Network, node: int, step: Floats) -> float:
    """A proven cost of each unit of this step of a node's outgoing state."""
    transition = network.transitions[node]
    slopes = np.array([_child_slope(oracle, step) for oracle in transition.oracles])
    kept = type(transition.rule) is Expectation
    return transition.discount * float(transition.chances @ slopes if kept else slopes.max())


def _child_slope(oracle: BuiltIn, step: Floats) -> float:
    stage, form = oracle.stage, oracle.stage._form
    points, rays = oracle.extremes(step)
    step = np.append(step, np.zeros(form.incoming - len(step)))
    if not len(points):
        return np.inf
    if not ((form.terms.factor > 0) & (form.terms.column > 0)).any():
        points, rays = points[:1], rays[:0]
    if len(rays) and (stage._recession(state=True, uncertainty=True)._above(step, rays) > 0).any():
        return np.inf
    recession = stage._recession(state=True, uncertainty=False)
    if len(points) > 1 and recession._above(step, points[:1])[0] == np.inf:  # one infeasible point settles it
        return np.inf
    slopes = recession._above(step, points)
    if len(slopes) > 1 and isinstance(oracle, SampleOracle) and type(oracle.rule) is Expectation:
        return float(oracle.probabilities @ slopes)
    return float(slopes.max())


def _prove_on_cycle(network: Network, nodes: list[int], steps: Floats) -> None:
    def install(node: int, rows: Floats) -> None:
        network.asymptotes[node].restore(network.asymptotes[node].record() | {"rays": rows})
        network.stages[node]._forget()
        network.oracles[node].stage._forget()

    proven = prove(dict.fromkeys(nodes, steps), install, lambda n, g: _slope(network, n, g), network.context.units.cost)
    for node, rows in proven.items():
        install(node, rows)
        for row in rows:
            network.futures[node].add_ray(row[:-1], row[-1])


def _refine(network: Network, node: int, step: Floats) -> None:
    """One forward and backward pass of dual dynamic programming on the recession problems."""
    path: list[tuple[int, Floats]] = []
    following: tuple[int, Floats] | None = node, step
    while following and len(path) < _LONGEST_PATH + network.start:
        node, step = following
        size = np.abs(step / network.context.units.states).max(initial=0.0)
        if size < 1e-9 or not network.children[node]:
            break
        path.append((node, step / size))
        following = _cut_below(network, *path[-1])
    for node, step in reversed(path):
        _cut_below(network, node, step)
        _add_ray(network, node, step)


def _cut_below(network: Network, node: int, step: Floats) -> tuple[int, Floats] | None:
    """Cut the asymptote with the plain mean, and say where the step leads that is least well known."""
    transition, asymptote = network.transitions[node], network.asymptotes[node]
    slope, following, widest = np.zeros(len(step)), None, 1e-11 * network.context.units.cost
    valid = transition.averse
    for chance, child in zip(transition.chances, network.children[node], strict=True):
        form = network.stages[child]._form
        live, exact = form.probabilities > 0, not form.functions
        try:
            found = network.stages[child]._far_away(step, form.samples[live], step=True)
        except Infeasible as wall:
            if exact:
                asymptote.add_wall(wall.slope, 0.0)
            return None
        except Unbounded:
            return None
        slope += chance * form.probabilities[live] @ found.slopes
        valid, k = valid and exact, int(np.argmax(found.upper - found.lower))
        if found.upper[k] - found.lower[k] > widest:
            following, widest = (child, found.states[k]), found.upper[k] - found.lower[k]
    if valid:
        asymptote.add_cut(transition.discount * slope, 0.0)
    return following
