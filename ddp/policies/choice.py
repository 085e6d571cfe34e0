"""Which policy a solve hands over: the certified one, unless the cuts' is measured to be no worse.

Neither wins everywhere. The cuts extrapolate well, but may lead to states where they know nothing.
"""

import copy
import itertools
from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from ddp.arrays import Floats
from ddp.engine.graph.task import Task
from ddp.errors import Error
from ddp.oracles.reweighting import Expectation
from ddp.policies.estimation.exact import exact_value
from ddp.policies.estimation.paths import residual_sums
from ddp.policies.estimation.tree import Tree, is_two_sided, rules_of
from ddp.policies.policy import Policy, tree_of
from ddp.solvers.stage import Interrupted

#: The measurement may take this share of the run's solves. Where solves are cheap it may take more: up to so many,
#: within so much counted work, in seconds.
_SHARE = 0.03
_SOLVES = 2000
_WORK = 0.1
#: The least and the most paths.
_FEW = 8
_MANY = 2000
#: With a wider gap than this the policies may lie far apart: half the fewest paths are tried first.
_WIDE = 0.25
#: The work of setting up both policies' solvers at a node, in seconds.
_SETUP = 4e-3
#: Under this gap, a measurement that costs more than its share cannot gain enough to be made.
_NARROW = 1e-2


def _measured_from(task: Task) -> float:
    """The least gap at which a measurement of the two policies can count against the proof.

    Under a ball it is against one adversary, who can miss where the cuts are wrong. So it counts only with many
    states and a wide gap, where the proof says little.
    """
    if task.lipschitz is not None or task.compiled.drifts:
        return np.inf
    return 0.0 if is_two_sided(task) else _WIDE if task.many_states else np.inf


def reserve(task: Task, limit: float) -> Callable[[float, float], float]:
    """From the gap and the seconds of a solve, to what a run must leave of its `limit` for the measurement."""
    if limit == np.inf:
        return lambda gap, each: 0.0
    solves = 3 * _FEW * _solves(task)[1]  # the certified policy solves each question twice
    narrowest = _measured_from(task)

    def seconds(gap: float, each: float) -> float:
        if not narrowest <= gap < np.inf:
            return 0.0
        least = 2 * (_SETUP * len(task.sets) + each * solves) if gap > _NARROW else 0.0
        return min(_SHARE / 2 * limit + least, 6 * _SHARE * limit)

    return seconds


def best_policy(policy: Policy, solves: int, work: float, seed: int, stop: Callable[[], bool]) -> Policy:
    """`policy` decides by the cuts, and took these `solves` and `work`. A measurement that `stop` ends is void."""
    task = policy._task
    gap = policy.history[-1].gap if policy.history else np.inf
    if gap == np.inf or task.lipschitz is not None:
        return _chosen(policy, "It decides by the cuts, and no bound on its own objective is proven.")
    certified = policy.certified()
    proven = "It is the certified policy, whose own objective is within the bounds."
    allowed = max(_SHARE * solves, min(_SOLVES, _WORK * (solves + 1) / (work + 1e-9)))
    setups = max(_SHARE * work, _WORK) / _SETUP
    if gap < _measured_from(task) or gap <= _NARROW and len(task.sets) > setups:
        return _chosen(certified, proven)
    if gap <= _NARROW and task.compiled.topology.cyclic:
        stop = _after(4 * setups, stop)
    try:
        costs, sample = _costs(policy, certified, allowed, seed, stop)
    except (Error, Interrupted):  # as where the cuts lead to an infeasible state
        return _chosen(certified, proven)
    ours, theirs = costs.mean(axis=1)
    share = (ours - theirs) / (max(abs(ours), abs(theirs)) or 1.0)
    margin = f"{abs(share):.2%} {'worse' if share > 0 else 'better'} than" if abs(share) >= 5e-5 else "as well as"
    if _excess(task, costs, stdtrit(max(costs.shape[1] - 1, 1), 0.9)) <= 0:
        return _chosen(policy, f"It decides by the cuts, which did {margin} the certified policy on {sample}.")
    return _chosen(certified, f"{proven} The cuts did {margin} it on {sample}.")


def _after(steps: float, stop: Callable[[], bool]) -> Callable[[], bool]:
    """Stop after so many steps at the latest. How long the paths on a cycle are shows only as they are followed."""
    taken = itertools.count()
    return lambda: next(taken) > steps or stop()


def _chosen(policy: Policy, reason: str) -> Policy:
    chosen = copy.copy(policy)
    chosen._choice = reason
    return chosen


def _costs(cuts: Policy, certified: Policy, solves: float, seed: int, stop: Callable[[], bool]) -> tuple[Floats, str]:
    """A row of minimised objectives for each policy, on the same paths, and those paths in words."""
    trees = [tree_of(policy) for policy in (cuts, certified)]
    for tree in trees:
        tree.stop = stop
    whole, each = _solves(cuts._task)
    if 2 * whole <= solves:
        values = [exact_value(tree, int(whole)) for tree in trees]
        if None not in values:
            return np.array(values)[:, None], "all paths"
    most = int(np.clip(solves / (2 * each), _FEW, _MANY))
    costs = np.zeros((2, 0))
    # A few paths often settle it.
    first = [_FEW // 2] if cuts.history[-1].gap > _WIDE else [_FEW] * cuts._task.many_states
    for count in (*first, max(most // 4, _FEW), most):
        if count > costs.shape[1] + 1 and (not costs.size or _is_close(cuts._task, costs)):
            try:
                more = [
                    _path_costs(tree, count - costs.shape[1], np.random.default_rng([seed, count])) for tree in trees
                ]
            except Interrupted:
                if not costs.size:
                    raise
                break
            costs = np.hstack((costs, more))
    return costs, f"{costs.shape[1]:,} sampled paths"


def _path_costs(tree: Tree, count: int, rng: np.random.Generator) -> Floats:
    """The paths' own costs where their mean is the objective, and otherwise the sums that `estimate` takes."""
    if tree.averse or tree.topology.cyclic:
        return residual_sums(tree, count, rng, scouts=0).paths
    return tree.sampled_costs(count, rng)


def _solves(task: Task) -> tuple[float, float]:
    """The solves of the whole tree, and about those of one path."""
    topology = task.compiled.topology
    outcomes = [int(np.count_nonzero(form.probabilities)) for form in task.compiled.forms]
    widths = [sum(outcomes[child] for child in children) for children in topology.children]
    if topology.cyclic:
        return np.inf, 4 * max(len(topology.cyclic), 48) * float(np.mean(widths))
    averse = any(type(rule) is not Expectation for rule in rules_of(task))
    whole, each = np.zeros((2, topology.root + 1))
    for node in [*reversed(range(topology.root)), topology.root]:
        if children := topology.children[node]:
            whole[node] = min(sum(outcomes[child] * (1 + whole[child]) for child in children), 1e18)
            each[node] = (widths[node] if averse else 1) + each[list(children)].max()
    return whole[-1], each[-1]


def _excess(task: Task, costs: Floats, errors: float) -> float:
    """What the cuts' policy costs more, beyond rounding, once so many standard errors are added."""
    differences = costs[0] - costs[1]
    error = differences.std(ddof=1) / np.sqrt(len(differences)) if len(differences) > 1 else 0.0
    return float(differences.mean() + errors * error - task.rounding(costs[1].mean()))


def _is_close(task: Task, costs: Floats) -> bool:
    return _excess(task, costs, -3.0) < 0 < _excess(task, costs, 3.0)
