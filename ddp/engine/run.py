"""One solve in progress: the loop, and its best bounds."""

import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from ddp.arrays import Floats
from ddp.cuts.value import ValueFunction
from ddp.engine.audit import broken_row
from ddp.engine.backward.backward import Backward
from ddp.engine.executors.executor import Executor
from ddp.engine.executors.threads import Threads
from ddp.engine.forward.choice import forward_passes
from ddp.engine.forward.parts import Parts
from ddp.engine.forward.priced_parts import PricedParts
from ddp.engine.graph.diagnosis import infeasible_error
from ddp.engine.graph.network import Network
from ddp.engine.graph.task import Task
from ddp.engine.heuristics import Heuristics
from ddp.engine.integers.diagnosis import require_reweighting
from ddp.engine.integers.futures import Futures
from ddp.engine.progress import Progress, Status
from ddp.engine.proofs.floors import lay_floors
from ddp.engine.proofs.ranges import state_ranges
from ddp.engine.protocols import Bounds, Budget, ForwardPass
from ddp.engine.schedule import Account, Schedule
from ddp.engine.stopping import CLOSED, Rule
from ddp.errors import SolverError
from ddp.kernels.jit import clock
from ddp.solvers.integers.programs import Effort
from ddp.solvers.stopping import Interrupted, stopped_by

#: Bounds that cross by less than this, relatively, do so within an interior-point method's tolerances.
_CROSSING = 2e-6
Observer = Callable[[Progress], object]


class Limits(NamedTuple):
    gap: float
    iterations: float
    seconds: float


class Options(NamedTuple):
    solver: str
    certify: bool
    printed: bool
    seed: int
    heuristics: Heuristics


class Run:
    """`lower` and `upper` bound the minimised objective; only `Progress` is in the model's sense.

    With integers the `network` holds the relaxation, and `integers` what is known of the model itself.
    """

    def __init__(self, task: Task, options: Options, limits: Limits) -> None:
        self.task = task
        self.options = options
        self.limits = limits
        self.interrupted = threading.Event()
        self.started = self._origin = clock()
        # The relaxation's own points are of use only where no integer is ahead.
        convex = any(own and node not in task.nonconvex for node, own in enumerate(task.compiled.topology.children))
        self._points = options.certify and convex
        with stopped_by(self.is_over):
            self.network = network = Network(task, options.solver, self._points)
        self.integers: Futures | None = None
        if task.integer:
            require_reweighting(network)
            effort = Effort(options.solver, self._must_pause, self._seconds_for_solver, network.context.counts)
            self.integers = Futures(task, network.futures, state_ranges(network), effort)
        self.lower, self.upper = Bounds()
        self._relaxed = Bounds()
        self.counts = Counter[str]()
        self.history: list[Progress] = []
        self.solves: list[int] = []
        self.visited: dict[int, deque[Floats]] = defaultdict(lambda: deque(maxlen=16))
        self.schedule: Schedule | None = None
        #: A constraint that the audit found broken, which voids the upper bound.
        self.broken: str | None = None
        #: Whether nothing casts doubt on what is known.
        self.sound = True
        #: From the gap and the seconds of a solve, to the seconds that are left for what follows the loop.
        self.reserve: Callable[[float, float], float] = lambda gap, each: 0.0
        self._reserved = 0.0
        self._threads, self._is_part = 1, False
        #: The time at which a round with integers must give way to the relaxation, and the work at which to the tree.
        self._deadline = self._patience = np.inf

    def resume(self, futures: Sequence[ValueFunction], history: Sequence[Progress], integers: Futures | None) -> None:
        """Go on from what an earlier run of the same task learnt."""
        for own, future in zip(self.network.futures, futures, strict=True):
            own.restore(future.record())
            own.domain = future.domain
            own.multi_cuts = future.multi_cuts
            own.restore_parts(future.parts_record())
        if self.integers and integers:
            self.integers = Futures.restored(self.task, self.network.futures, integers.record(), self.integers.effort)
        self.history = list(history)
        if self.history:
            last, sense = self.history[-1], self.task.compiled.sense
            self.lower, self.upper = sorted((sense * last.lower_bound, sense * last.upper_bound))
            self._origin = self.started - last.seconds
            self.counts["oracle calls"] = last.oracle_calls

    def go(
        self,
        executor: Executor,
        given: Sequence[dict[int, Floats]],
        rules: Sequence[Rule],
        observers: Sequence[Observer],
    ) -> Status:
        """Run rounds until a rule or the clock ends the run, or an observer returns True.

        The first rounds evaluate the `given` states.
        """
        context = self.network.context
        context.stop = self._must_pause
        try:
            if not self.task.drift:
                lay_floors(self.network)
            while (status := self._status(rules)) is None:
                self.schedule = self.schedule or self._plan(executor, given)
                if status := self._round(self.schedule, observers):
                    return status
        except Interrupted:
            return Status.INTERRUPTED if self.interrupted.is_set() else Status.TIME_LIMIT
        finally:
            context.stop = lambda: False
            context.certify = self._points
            self._take_counts()
        return self._audited() if status == Status.CONVERGED else status

    def advance(self, budget: Budget) -> None:
        """One round of a run that is a part of another, within what is left of that one's limits."""
        self.limits = Limits(
            self.limits.gap, len(self.history) + budget.iterations, clock() - self.started + budget.seconds
        )
        if self.schedule is None:
            lay_floors(self.network)
            self.schedule = self._plan(Executor(self.network, Threads(self.network, self._threads)), [])
        self._round(self.schedule, [])

    def _plan(self, executor: Executor, given: Sequence[dict[int, Floats]]) -> Schedule:
        options, done = self.options, len(self.history)
        self._backward = backward = Backward(self.network, executor, self.integers, options.heuristics, options.certify)
        self._threads = executor.size if executor.team.includes_main else 1
        heuristics, parts, prices = options.heuristics, None, None
        if not options.printed and not self._is_part:  # a solver sums the cuts of parts, but not of their parts
            parts = Parts.of(self.network, heuristics.parted_states, self._part)
            prices = None if parts else PricedParts.of(self.network, heuristics, partial(self._part, certify=False))
        passes = forward_passes(backward, options.certify, options.printed, self.limits.gap, done, given)
        if prices:
            prices.whole_pass, passes[0] = passes[0], prices
        return Schedule([*passes, parts] if parts else passes, heuristics, self.task.many_states)

    def _part(self, task: Task, certify: bool = True) -> "Run":
        part = Run(task, self.options._replace(certify=certify and self.options.certify), self.limits)
        part._threads, part._is_part = self._threads, True
        part.network.context.stop = lambda: self.network.context.stop()
        return part

    def _round(self, schedule: Schedule, observers: Sequence[Observer]) -> Status | None:
        """Propose states, learn at them, and bound the optimum."""
        passes = [account.forward for account in schedule.accounts]
        account = schedule.next(self.task.gap(self.lower, self.upper), self._idle(passes), self._is_urgent())
        forward, budget = account.forward, self._budget(account, schedule)
        before, work = Bounds(self.lower, self.upper), self.counts["work"]
        self.network.context.certify = self._points and forward.upper
        if yields := forward.whole and not forward.price():
            self._deadline, self._patience = clock() + budget.seconds, 1e9 * schedule.patience()
        try:
            trials = forward.propose(budget, np.random.default_rng([self.options.seed, budget.done]))
            for _ in range(trials.paths - 1):  # the bounds move when the round ends
                self.counts["oracle calls"] += max(len(trials.visited), 1)
                if status := self._record(observers):
                    return status
            bounds = self._backward.learn(trials, budget)
        except Interrupted:
            if self.must_stop() or not yields:
                raise
            self._take_counts()
            schedule.charge(account, 2 * (self.counts["work"] - work) / 1e9, 0, (0.0, 0.0), False)
            return None
        finally:
            self._deadline = self._patience = np.inf
        forward.hear(bounds)
        self._improve(bounds, self.task.integer and trials.tolerance is None)
        for step in trials.visited:
            self.visited[step.node].append(step.state)
        self._take_counts()
        each = (clock() - self.started) / max(self.counts["solves"], 1)
        self._reserved = self.reserve(self.task.gap(self.lower, self.upper), each)
        gains = self._gain(before.lower, self.lower), self._gain(self.upper, before.upper)
        schedule.charge(account, (self.counts["work"] - work) / 1e9, trials.paths, gains, budget.iterations < np.inf)
        return self._record(observers) if trials.paths else None

    def must_stop(self) -> bool:
        return self.interrupted.is_set() or self._seconds_left() <= 0

    def is_over(self) -> bool:
        """Whether the reserve is spent too."""
        return self.interrupted.is_set() or clock() - self.started >= self.limits.seconds

    def progress(self) -> Progress:
        sense = self.task.compiled.sense
        lower, upper = sorted((float(sense * self.lower) + 0.0, float(sense * self.upper) + 0.0))
        seconds, calls = clock() - self._origin, self.counts["oracle calls"]
        return Progress(len(self.history), lower, upper, self.task.gap(self.lower, self.upper), seconds, calls)

    def _must_pause(self) -> bool:
        if self._patience < np.inf and self.network.context.counts["work"] > self._patience:
            return True
        return self.must_stop() or (self._deadline < np.inf and clock() > self._deadline)

    def _seconds_left(self) -> float:
        return self.limits.seconds - self._reserved - (clock() - self.started)

    def _seconds_for_solver(self) -> float:
        return min(self._seconds_left(), self._deadline - clock())

    def _budget(self, account: Account, schedule: Schedule) -> Budget:
        relaxed = self.task.integer and not account.forward.whole
        lower, upper = self._relaxed if relaxed else (self.lower, self.upper)
        wanted = self.limits.gap * max(abs(lower), abs(upper)) if upper - lower < np.inf else 0.0
        pace = (clock() - self.started) / max(self.counts["work"] / 1e9, 1e-3)
        seconds = schedule.seconds(account, self._seconds_left(), pace)
        done, work = len(self.history), schedule.savings(self._is_urgent())
        return Budget(done, upper - lower, wanted, self.limits.iterations - done, seconds, work)

    def _idle(self, passes: Sequence[ForwardPass]) -> list[ForwardPass]:
        """The passes on a relaxation have nothing to give once its gap is small beside the model's."""
        if passes[-1].sole and passes[-1].price() == 0:
            return list(passes[:-1])
        if not self.task.integer or not any(forward.whole and forward.price() == 0 for forward in passes):
            return []
        needed = max(0.1 * min(self.task.gap(self.lower, self.upper), 0.01), CLOSED)
        return [forward for forward in passes if not forward.whole and self.task.gap(*self._relaxed) <= needed]

    def _is_urgent(self) -> bool:
        """Whether half the iterations are gone, and there is no upper bound yet."""
        return self.upper == np.inf and len(self.history) + 1 > self.limits.iterations / 2

    def _gain(self, low: float, high: float) -> float:
        """The relative distance between a bound's old and new values, or zero if the old one was infinite."""
        return min(self.task.gap(low, high), 1.0) if -np.inf < low < high < np.inf else 0.0

    def _improve(self, bounds: Bounds, relaxed: bool) -> None:
        """Keep the best bounds. Of a `relaxed` round only the lower one is true of the model."""
        if bounds.lower == np.inf:
            self.network.context.stop = lambda: False
            raise infeasible_error(self.network)
        if relaxed:
            self._relaxed = Bounds(max(self._relaxed.lower, bounds.lower), min(self._relaxed.upper, bounds.upper))
        lower = max(self.lower, bounds.lower)
        upper = self.upper if relaxed else min(self.upper, bounds.upper)
        if lower - upper > _CROSSING * (abs(lower) + self.task.units.cost):
            low, high = (lower, upper) if self.task.compiled.sense > 0 else (-upper, -lower)
            raise SolverError(
                f"The lower bound {low:.10g} has passed the upper bound {high:.10g}, so one of them is wrong. If the "
                "model has a function, oracle or reweighting of your own, test it with ddp.check_oracle."
            )
        # Bounds that cross by rounding meet, as near to the duals' side as moves neither of them backwards.
        self.lower, self.upper = (lower, upper) if lower <= upper else (min(lower, self.upper),) * 2

    def _take_counts(self) -> None:
        self.counts.update(self.network.context.take_counts())

    def _record(self, observers: Sequence[Observer]) -> Status | None:
        """End an iteration. An observer stops the run only by True, and not by whatever else a function may return."""
        self.history.append(self.progress()._replace(iteration=len(self.history) + 1))
        self.solves.append(self.counts["solves"])
        wishes = [observer(self.history[-1]) for observer in observers]
        if any(isinstance(wish, Real | np.bool_) and wish == 1 for wish in wishes):
            return Status.STOPPED
        return Status.INTERRUPTED if self.interrupted.is_set() else None

    def _status(self, rules: Sequence[Rule]) -> Status | None:
        for rule in rules:
            if status := rule(self.history):
                return status
        if self.must_stop():
            raise Interrupted
        return None

    def _audited(self) -> Status:
        """With integers the network's points belong to the relaxation, and each plan was checked as it was made."""
        self.broken = None if self.task.integer else broken_row(self.network)
        if self.broken is None:
            return Status.CONVERGED
        side = "upper_bound" if self.task.compiled.sense > 0 else "lower_bound"
        void = {side: self.task.compiled.sense * np.inf, "gap": np.inf}
        self.upper = np.inf
        self.history = [row._replace(**void) for row in self.history]  # type: ignore[arg-type]
        return Status.STALLED
