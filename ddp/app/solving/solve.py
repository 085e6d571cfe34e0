"""`ddp.solve`: its arguments, and the parts that it puts around a run."""

import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from ddp.app.solving import watch
from ddp.app.solving.checkpoint import Checkpoint
from ddp.app.solving.estimated import estimated_rules
from ddp.app.solving.notes import notes
from ddp.app.solving.result import Result
from ddp.app.solving.resuming import contradicted
from ddp.app.solving.warm import obstacle, policy_to_start_from, warm_rounds
from ddp.arrays import Floats
from ddp.engine import heuristics
from ddp.engine.executors.cluster import Cluster
from ddp.engine.executors.executor import Executor, stages_are_large
from ddp.engine.executors.spreading import require_client
from ddp.engine.executors.threads import Threads
from ddp.engine.graph.reduction import Reduction, reduce
from ddp.engine.graph.task import AmbiguityArgument, Task
from ddp.engine.progress import History, Progress, Status
from ddp.engine.run import Limits, Options, Run
from ddp.engine.stopping import Rule, Stalled, gap_closed, iteration_limit
from ddp.errors import Error, ModelError, SolverError
from ddp.model.model import Model
from ddp.policies.base import BasePolicy
from ddp.policies.choice import best_policy, reserve
from ddp.policies.integer import IntegerPolicy
from ddp.policies.policy import Policy, learnt
from ddp.policies.reduced import shown, solved
from ddp.solvers.stage import choose


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The rarer switches of `ddp.solve`."""

    #: Show the progress bar. By default it shows on a terminal and in a notebook.
    progress: bool | None = None
    #: Run Zhang and Sun's Algorithm 1 as printed: no backward pass, and always on to the largest gap.
    printed: bool = False
    #: The least time between two saves of a checkpoint.
    checkpoint_seconds: float = 60.0
    #: Also stop once an estimate of the policy, from `estimate_paths` paths, is within this of the cuts' bound.
    estimated_gap: float | None = None
    estimate_paths: int = 100


def solve(
    model: Model,
    ambiguity: AmbiguityArgument = None,
    *,
    gap: float = 1e-4,
    iterations: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    solver: str = "auto",
    certify: bool = True,
    lipschitz: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    relax: bool = False,
    callback: Callable[[Progress], object] | None = None,
    client: Any = None,
    settings: Settings | None = None,
    warm_start: BasePolicy | Result | None = None,
) -> Result:
    """Find a policy, and prove a lower and an upper bound on the optimum.

    `ambiguity` is one set for all stages, a function or dict from the node to the set around that node's samples, or
    a `ddp.Total`. The run ends at the relative `gap`, at a limit, when `callback(progress)` returns True, or on
    Ctrl-C.

    The work is shared among `threads`, or the workers of a Dask `client`; the same seed and thread count give the
    same result. `solver` is "auto", "native", "highs", "gurobi" or "clarabel". `certify=False` is classical SDDP,
    with sampled paths and cuts only. `lipschitz` assumes a limit on what a unit of state is worth. `checkpoint` is a
    file to save to and resume from. Integer variables are kept whole, unless `relax` asks for the relaxation.

    `warm_start` is an earlier policy. If only the initial state has changed, its cuts and points are kept wherever
    they still hold. Otherwise its states are the first places to look, as are those of a rolling plan or a rule
    from `ddp.baselines`. The bounds are proven either way.
    """
    settings = Settings() if settings is None else settings
    limits = Limits(
        _number("gap", gap, Real, 0),
        _number("iterations", iterations, Integral, 0),
        _number("seconds", seconds, Real, 0),
    )
    _number("threads", threads, Integral, 1)
    _number("seed", seed, Integral, 0, optional=False)
    if not isinstance(settings, Settings) or not (callback is None or callable(callback)):
        raise ModelError("`settings` must be a ddp.Settings, and `callback` a function of the progress.")
    if lipschitz is not None and not 0 < _number("lipschitz", lipschitz, Real, 0) < np.inf:
        raise ModelError(f"`lipschitz` must be positive and finite, not {lipschitz!r}.")
    if client is not None:
        require_client(client)
    former = policy_to_start_from(warm_start)
    reduction = reduce(Task.of(model, ambiguity, None if lipschitz is None else float(lipschitz), relax))
    task = reduction.solved
    options = Options(solver, bool(certify), settings.printed, int(seed), heuristics.DEFAULT)
    run = Run(task, options, limits._replace(gap=0.0 if gap is None else limits.gap))
    run.reserve = reserve(task, limits.seconds)
    estimated = estimated_rules(run, partial(_by_cuts, run, reduction), settings.estimated_gap, settings.estimate_paths)
    with ExitStack() as stack:
        stack.enter_context(watch.interruptions(run.interrupted, checkpoint is not None))
        observers: list[Callable[[Progress], object]] = [watch.log, *([callback] if callback else [])]
        chosen: list[Policy] = []
        if checkpoint is not None:
            saver = Checkpoint(
                checkpoint, settings.checkpoint_seconds, lambda: chosen[0] if chosen else _policy(run, reduction)
            )
            if (earlier := saver.resume()) and (earlier.history or former is None):
                run.sound, former = learnt(earlier).sound, None
                integers = solved(earlier)._known if task.integer else None
                run.resume(learnt(solved(earlier)).futures, earlier.history, integers)
                if not task.drift and (stage := contradicted(run.network)):
                    raise saver.refusal(f"bounds that your own function or set now contradicts in {stage}")
            observers.insert(0, saver.observe)
            stack.callback(saver.save)
        observers.append(stack.enter_context(watch.progress_bar(settings.progress, iterations, len(run.history))))
        try:
            given = [] if former is None else _warm(run, reduction, former)
            team = Threads(run.network, threads or _threads(run)) if client is None else Cluster(client, run.network)
            stack.enter_context(closing(team))
            status = run.go(Executor(run.network, team), given, [*_rules(run), *estimated], observers)
            effort = run.counts["solves"], run.counts["work"] / 1e9
            chosen.append(best_policy(_by_cuts(run, reduction), *effort, int(seed), run.is_over))
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        except Error as error:
            run.sound &= not isinstance(error, SolverError)
            error.policy = _policy(run, reduction)
            raise
        finally:
            run.interrupted.set()  # so that no other thread works on
    last, relaxed = run.progress(), task.relaxed
    watch.logger.info("%s after %d iterations: lower %.8g, upper %.8g", status, *last[:3])
    summary = (
        last.lower_bound,
        last.upper_bound,
        last.gap,
        status,
        last.iteration,
        last.seconds,
        History(run.history, run.solves),
    )
    said = notes(run) + tuple(note for rule in estimated for note in rule.notes)
    policy = chosen[0] if chosen else _policy(run, reduction)
    work = run.counts["solves"], run.counts["fallbacks"], run.schedule.method() if run.schedule else ""
    return Result(*summary, policy, said, relaxed, task.lipschitz, *work)


def _warm(run: Run, reduction: Reduction, former: BasePolicy) -> list[dict[int, Floats]]:
    """Saddle cuts hold whatever the initial state, unless a floor narrowed them. So do points, except on a cycle."""
    if not (drift := run.task.drift):
        return warm_rounds(run, solved(former))
    if obstacle(reduction.user, former) or not (before := (known := learnt(solved(former))).task.drift):
        return []
    inside = all(before.covers(node, box).all() for node, box in drift.ranges.items() if node != drift.topology.root)
    pairs = list(zip(run.network.futures[:-1], known.futures, strict=False))
    if (inside or not drift.topology.cyclic) and all(np.array_equal(own.domain, old.domain) for own, old in pairs):
        for own, old in pairs:
            own.restore(old.record())
    return []


def _policy(run: Run, reduction: Reduction) -> Policy:
    """The policy to hand over when there is no time to measure."""
    return best_policy(_by_cuts(run, reduction), 0, 0, 0, lambda: True)


def _by_cuts(run: Run, reduction: Reduction) -> Policy:
    if run.integers:
        policy: Policy = IntegerPolicy._of(run.network, run.history)._with(run.integers.record())
    else:
        policy = Policy._of(run.network, run.history)
    policy._sound = run.sound and not run.broken
    return shown(reduction, policy)


def _rules(run: Run) -> list[Rule]:
    gap, iterations, seconds = run.limits
    rules = [gap_closed(gap), iteration_limit(iterations)]
    stalled = Stalled(gap, run.task.gap, lambda: run.schedule.laps if run.schedule else [])
    return [*rules, stalled] if iterations == seconds == np.inf else rules


def _threads(run: Run) -> int:
    """More than one only where nearly all the time is spent in kernels, which release the GIL.

    The executor shares out only the work that is worth it.
    """
    forms = [oracle.stage.form for oracle in run.network.oracles]
    if not run.options.certify and not run.task.many_states and not stages_are_large(run.network):
        return 1
    if any(form.functions or choose(form, run.options.solver) != "native" for form in forms):
        return 1
    return min(4, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def _number(name: str, value: Any, kind: type, least: float, optional: bool = True) -> float:
    """A checked argument; None is no limit."""
    if value is None and optional:
        return np.inf
    if not isinstance(value, kind) or isinstance(value, bool) or not float(value) >= least:  # type: ignore[arg-type]
        raise ModelError(
            f"`{name}` must be a {'whole ' * (kind is Integral)}number of at least {least}, not {value!r}."
        )
    return float(value)  # type: ignore[arg-type]
