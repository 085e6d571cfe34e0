"""Ways to write the same model with awkward numbers. Each keeps the optimum, so any change in it is an error."""

import zlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import ddp

KINDS = ("loose bounds", "loose rows", "bystander", "budget", "penalties", "units", "offsets", "repeats", "order")


@dataclass(frozen=True)
class Disguise:
    """`size` is that of the bounds, states and prices that take no part, and `offset` that of the offsets.

    Loose bounds, loose rows and a budget need a finite optimum and a bounded support, and a budget needs an end.
    Penalties need a feasible model. Repeats change a set that counts samples. With `rows`, the bounds of continuous
    variables are written as constraints.
    """

    kinds: Collection[str] = ()
    size: float = 1e9
    offset: float = 1e6
    seed: int = 0
    rows: bool = False

    def __call__(self, stage: Callable[[Any, Any], object]) -> Callable[[Any, Any], None]:
        """The stage function in this disguise. It must set an objective, and add each constraint through `hold`."""

        def disguised(s: ddp.Stage, node: Any) -> None:
            stage(Mask(s, self), node)

        return disguised


class _State(NamedTuple):
    incoming: Any
    outgoing: Any


class Mask:
    """Stands in for a `ddp.Stage`, and writes the disguised stage on the real one."""

    def __init__(self, stage: ddp.Stage, disguise: Disguise) -> None:
        self._stage, self._disguise, self._kinds = stage, disguise, disguise.kinds
        self._fines: list[Any] = []
        self._amounts: list[Any] = []

    def state(self, name: str, count: int, *, initial: Any, lb: Any = -np.inf, ub: Any = np.inf) -> _State:
        unit, offset, lower, upper = self._column(name, count, lb, ub)
        state = self._stage.state(name, count, initial=(initial + offset) / unit, lb=lower, ub=upper)
        return _State(unit * state.incoming - offset, unit * state.outgoing - offset)

    def variable(self, name: str, count: int, *, lb: Any = -np.inf, ub: Any = np.inf, integer: bool = False) -> Any:
        if integer:
            return self._stage.variable(name, count, lb=lb, ub=ub, integer=True)
        unit, offset, lower, upper = self._column(name, count, lb, ub)
        variable = unit * self._bounded(name, lower, upper) - offset
        self._amounts.append(variable.sum())
        return variable

    def uncertain(self, name: str, samples: Any, *, probabilities: Any = None, support: Any = None) -> Any:
        rng, count = self._random(name), len(samples)
        chances = np.full(count, 1 / count) if probabilities is None else np.asarray(probabilities)
        rows = np.append(np.arange(count), rng.integers(count, size=3 if "repeats" in self._kinds else 0))
        rows = rng.permutation(rows) if "order" in self._kinds else rows
        chances, offset = chances[rows] / np.bincount(rows)[rows], 0.0
        if "offsets" in self._kinds and not isinstance(support, ddp.Polyhedron) and rng.random() < 0.6:
            offset = self._disguise.offset
            support = support and ddp.Box(np.add(support.lower, offset), np.add(support.upper, offset))
        return self._stage.uncertain(name, samples[rows] + offset, probabilities=chances, support=support) - offset

    def hold(self, excess: Any, name: str, *, equality: bool) -> None:
        """Keep a vector at zero, or at most zero."""
        if "penalties" in self._kinds:
            give = self._stage.variable(f"give in {name}", (2, excess.size), lb=0)
            excess = excess - give[0] + give[1]
            self._fines.append(self._disguise.size * give.sum())
        if "units" in self._kinds:
            excess = excess * 10 ** self._random(name).uniform(-6, 6, excess.size)
        self._stage.add(excess == 0 if equality else excess <= 0, name=name)

    def minimize(self, cost: Any) -> None:
        self._stage.minimize(cost + self._extras())

    def maximize(self, reward: Any) -> None:
        self._stage.maximize(reward - self._extras())

    def _bounded(self, name: str, lower: Any, upper: Any) -> Any:
        if not self._disguise.rows:
            return self._stage.variable(name, len(lower), lb=lower, ub=upper)
        variable, factor = self._stage.variable(name, len(lower)), 10 ** self._random(name).uniform(-3, 3)
        for side, bounds, sign in (("least", lower, -factor), ("most", upper, factor)):
            if len(finite := np.flatnonzero(np.isfinite(bounds))):
                self._stage.add(sign * variable[finite] <= sign * bounds[finite], name=f"{side} {name}")
        return variable

    def _extras(self) -> Any:
        """Add what takes no part, and return the penalties."""
        stage, size = self._stage, self._disguise.size
        used: Any = sum(self._amounts)
        if "loose rows" in self._kinds:
            stage.add([used <= size, -used <= size], name="loose")
        if "bystander" in self._kinds:
            idle = stage.state("bystander", initial=size, lb=0)
            stage.add(idle.outgoing == idle.incoming, name="standing by")
        if "budget" in self._kinds:
            left = stage.state("budget", initial=size, lb=0)
            stage.add(left.outgoing == left.incoming - used, name="spending")
        return sum(self._fines)

    def _column(self, name: str, count: int, lb: Any, ub: Any) -> tuple[Any, Any, Any, Any]:
        """The units and offsets of some decisions, the same in every stage, and their bounds in those."""
        rng, size = self._random(name), self._disguise.size
        unit = 10 ** rng.uniform(-6, 6, count) if "units" in self._kinds else np.ones(count)
        offset = self._disguise.offset * (rng.random(count) < (0.4 if "offsets" in self._kinds else 0.0))
        lower, upper = np.broadcast_to(lb, count), np.broadcast_to(ub, count)
        if "loose bounds" in self._kinds:
            lower, upper = np.maximum(lower, -size), np.minimum(upper, size)
        return unit, offset, (lower + offset) / unit, (upper + offset) / unit

    def _random(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self._disguise.seed, zlib.crc32(name.encode())])
