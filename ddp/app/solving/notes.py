"""What a result has to say beside its numbers: why a bound is infinite, and what the bounds rest on."""

import warnings
from collections import defaultdict
from contextlib import suppress
from itertools import product

import numpy as np

from ddp.arrays import Floats
from ddp.engine.audit import follow
from ddp.engine.run import Run
from ddp.engine.stopping import CLOSED
from ddp.errors import SolverError
from ddp.kernels.jit import clock
from ddp.model.forms.form import Form, label
from ddp.oracles.subproblem import Infeasible, Subproblem, Unbounded
from ddp.solvers.programs.layout import Side
from ddp.solvers.programs.tolerances import ROUNDOFF
from ddp.solvers.stage import Interrupted

#: About how many states of each node are tried for an active penalty.
_STATES = 8
#: The most time spent on finding out why a gap is open, as the run may have been asked to stop.
_SECONDS = 0.4
#: A gap over this, with many states, says little of the policy.
_WIDE = 0.25
_MEASURING = "`result.estimate` measures the policy."


def notes(run: Run) -> tuple[str, ...]:
    task, said = run.task, []
    below, above = ("lower", "upper")[:: task.compiled.sense]
    if run.lower == -np.inf:
        said.append(f"The {below} bound is infinite because {_no_cuts(run)}")
    if run.upper == np.inf:
        said.append(f"The {above} bound is infinite because {_no_points(run)}")
    elif run.history and run.lower > -np.inf and run.progress().gap > _WIDE and task.many_states:
        said.append(f"With so many states the {above} bound closes slowly. {_MEASURING}")
    if run.history and not run.broken and not task.integer and run.progress().gap > max(run.limits.gap, CLOSED):
        context, deadline = run.network.context, clock() + _SECONDS
        context.stop = lambda: clock() > deadline
        with suppress(Interrupted):
            said += _undecided(run)
        context.stop = lambda: False
    if task.relaxed:
        said.append("Integer variables were relaxed: the bounds and the policy are those of the relaxation.")
    if not run.sound:
        said.append(
            "These bounds build on a checkpoint in an older format, whose check this model could deceive. To prove "
            "them anew, load it and pass it as `warm_start` with a new checkpoint."
        )
    if task.lipschitz is not None:
        said.append(
            f"The {above} bound holds only if no unit of a state is worth more than lipschitz={task.lipschitz:g}."
        )
        if form := _penalised(run):
            said.append(
                f"The penalty of lipschitz={task.lipschitz:g} is active in {form.title}, so the {above} bound may be "
                "that of an easier model. Raise the constant, or leave it out."
            )
            warnings.warn(said[-1], stacklevel=3)
    return tuple(said)


def _undecided(run: Run) -> list[str]:
    """Where floating point keeps the gap open: stages that no solver could settle, and rows whose rounding counts."""
    network, gap = run.network, run.upper - run.lower
    remedy = "Subtract any large constant level from the data, and bring the largest numbers closer to the rest."
    doubtful = [oracle.stage for oracle in network.oracles if oracle.stage.doubts]
    worst, name, total = 0.0, "", 0.0
    for visit in (*follow(network, Side.BELOW), *follow(network, Side.ABOVE)) if gap < np.inf else ():
        rounding = ROUNDOFF * visit.terms * np.append(1.0, np.abs(visit.duals))
        total += rounding.sum()
        if rounding.max() > worst:
            worst, name = rounding.max(), f"'{visit.form.row_label(int(rounding.argmax()))}' in {visit.form.title}"
    if 100 * total > gap:
        return [
            f"Rounding keeps the gap open, most of all in {name}, whose terms are huge beside the optimum. {remedy}"
        ]
    if doubtful:
        names = _widest(doubtful[0].form, *doubtful[0].doubts[0])
        title = doubtful[0].form.title
        return [
            f"Floating point could not always settle {title}, whose numbers lie furthest apart in {names}. {remedy}"
        ]
    return []


def _widest(form: Form, state: Floats, observation: Floats) -> str:
    """The row whose numbers lie furthest apart, and the variable with the largest of them."""
    terms, known = form.terms, np.concatenate(([1.0], state, np.ones(form.decisions)))
    sizes = np.abs(terms.value * known[terms.column] * np.append(1.0, observation)[terms.factor])
    terms, logs = terms.where(sizes > 0), np.log(sizes[sizes > 0])
    high, low = np.full((2, 1 + form.rows), [[-np.inf], [np.inf]])
    np.maximum.at(high, terms.row, logs)
    np.minimum.at(low, terms.row, logs)
    row = int((high - low).argmax())
    own = np.flatnonzero((terms.row == row) & (terms.column >= form.first))
    beside = f", beside '{form.decision_label(terms.column[own[logs[own].argmax()]] - form.first)}'" if len(own) else ""
    return f"'{form.row_label(row)}'{beside}"


def _no_cuts(run: Run) -> str:
    network = run.network
    bare = [node for node in range(network.start) if network.children[node] and not len(network.futures[node].cuts)]
    if run.history and any(node in network.cyclic for node in bare):
        title = network.stages[bare[-1]].form.title
        return f"the objective has no limit on the cycle through {title}. Bound its states and variables."
    return "the run ended before every stage's future had a cut. Allow more iterations or seconds."


def _no_points(run: Run) -> str:
    network = run.network
    if run.broken:
        return f"its policy was found to break the constraint {run.broken}. Bring that constraint's numbers closer."
    if run.integers and run.options.certify:
        return (
            "integer decisions need a proven plan for every state that the policy reaches, and some have none yet. "
            "Allow more iterations, or give the continuous states penalised slacks. policy.estimate() still answers."
        )
    if not run.options.certify:
        return "certify=False does not compute it. Leave that option out."
    if run.history and run.schedule and run.schedule.upper_bound_waits():
        return (
            "its proof would have cost more than the whole run, so the time went to the policy and the other "
            f"bound. {_MEASURING}"
        )
    for node in reversed(range(len(run.task.compiled.forms)) if run.history else ()):
        (low, high), (up, down) = network.ranges[node], np.isfinite(network.futures[node].axis_slopes)
        form = network.stages[node].form
        uncovered = (np.isinf(high) & ~up) | (np.isinf(low) & ~down)
        if network.children[node] and uncovered[: len(run.task.compiled.initial)].any():
            return (
                f"state '{label(form.states, int(uncovered.argmax()))}' is unbounded in {form.title}, and no slope "
                "could be proven for it. Bound it, allow more iterations, or assume a slope with `lipschitz`."
            )
    return (
        "the states evaluated so far do not yet enclose all that the next stages can reach. Allow more iterations, "
        "give the constraints penalised slacks, or assume a slope with `lipschitz`."
    )


def _penalised(run: Run) -> Form | None:
    """A stage that would rather pay the penalty than start where it is sent, along some of the policy's paths."""
    network = run.network
    states = defaultdict(list, {node: list(seen) for node, seen in run.visited.items()})
    states[network.start] = [network.initial]
    for node in [network.start, *(node for part in network.components for node in part)]:
        distinct: Floats = np.unique(states[node], axis=0) if states[node] else np.zeros(0)
        for child, state in product(network.children[node], distinct[:: 1 + len(distinct) // _STATES]):
            stage: Subproblem = network.oracles[child].stage
            stage = stage if stage.form.incoming == len(network.initial) else network.stages[child]
            try:
                found = stage.below(state, network.oracles[child].extremes(state)[0], full=True)
            except (Infeasible, Unbounded, SolverError):
                continue
            states[child] += list(found.states)
            for block in (block for block in stage.form.auxiliary if "lipschitz" in block.name):
                if (found.decisions / stage.scaling.columns)[:, block.span].max(initial=0.0) > 1e-6:
                    return stage.form
    return None
