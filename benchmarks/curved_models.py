"""Random models with logarithms, exponentials, powers and users' functions, and their optima from a conic program.

Each stage is written once, against a small interface with two sides: a `ddp` stage in disguise, and the whole tree for
Clarabel's exponential and power cones. The second shares no code with ddp.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from problems.disguises import Disguise
from scipy import sparse

import ddp

#: Convex terms that fall, as the negative of a utility does, and terms that rise, as a cost does.
FALLING = ("log", "root", "inverse", "decay", "own inverse")
RISING = ("exp", "cube", "square", "softplus", "own square")


class Affine:
    """A constant, under the key -1, plus multiples of the tree's columns."""

    __array_ufunc__ = None

    def __init__(self, weights: dict[int, float]) -> None:
        self.weights = weights

    def __add__(self, other: Any) -> "Affine":
        total = defaultdict(float, self.weights)
        for column, weight in (other.weights if isinstance(other, Affine) else {-1: other}).items():
            total[column] += weight
        return Affine(total)

    def __mul__(self, factor: float) -> "Affine":
        return Affine({column: factor * weight for column, weight in self.weights.items()})

    def __sub__(self, other: Any) -> "Affine":
        return self + -1.0 * other

    def __rsub__(self, other: Any) -> "Affine":
        return -1.0 * self + other

    __radd__, __rmul__ = __add__, __mul__


class Conic:
    """A conic program, and the reference side of the interface."""

    def __init__(self) -> None:
        self._columns = 0
        self._cones: list[Any] = []
        self._rows: list[Affine] = []

    def variable(self, name: str = "", lb: float = -np.inf, ub: float = np.inf) -> Affine:
        column = Affine({self._columns: 1.0})
        self._columns += 1
        for excess, bound in ((lb - column, lb), (column - ub, ub)):
            if np.isfinite(bound):
                self.hold(excess)
        return column

    def hold(self, excess: Affine, name: str = "", equality: bool = False) -> None:
        self._within(clarabel.ZeroConeT(1) if equality else clarabel.NonnegativeConeT(1), -1.0 * excess)

    def term(self, kind: str, x: Affine, p: float) -> Affine:
        """A column t that is at least the convex term of x."""
        t, exponential = self.variable(), clarabel.ExponentialConeT()
        if kind == "log":
            self._within(exponential, -1.0 * t, 1.0, x)
        elif kind in ("exp", "decay"):
            self._within(exponential, (p if kind == "exp" else -p) * x, 1.0, t)
        elif kind == "root":
            self._within(clarabel.PowerConeT(p), x, 1.0, t)
        elif kind in ("inverse", "own inverse"):
            self._within(clarabel.PowerConeT(1 / (1 + 3 * p)), t, x + 0.3 * (kind == "own inverse"), 1.0)
        elif kind == "softplus":
            shares = self.variable(), self.variable()
            self._within(exponential, -1.0 * t, 1.0, shares[0])
            self._within(exponential, x - t, 1.0, shares[1])
            self.hold(shares[0] + shares[1] - 1.0)
        else:
            self._within(clarabel.PowerConeT(1 / (1 + 3 * p) if kind == "cube" else 0.5), t, 1.0, x)
        return t

    def norm(self, entries: list[Affine]) -> Affine:
        t = self.variable()
        self._within(clarabel.SecondOrderConeT(1 + len(entries)), t, *entries)
        return t

    def least(self, cost: Affine) -> float:
        """The optimum, or NaN if Clarabel finds none."""
        table = np.zeros((len(self._rows) + 1, self._columns + 1))
        for row, affine in zip(table, [*self._rows, cost], strict=True):
            row[list(affine.weights)] = list(affine.weights.values())
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
        quadratic = sparse.csc_matrix((self._columns, self._columns))
        matrix = sparse.csc_matrix(-table[:-1, :-1])
        found = clarabel.DefaultSolver(quadratic, table[-1, :-1], matrix, table[:-1, -1], self._cones, settings).solve()
        return found.obj_val + table[-1, -1] if str(found.status) == "Solved" else np.nan

    def _within(self, cone: Any, *entries: Any) -> None:
        self._cones.append(cone)
        self._rows += [Affine({}) + entry for entry in entries]


class Scaled:
    """The ddp side. Every amount is `quantity` times the reference's, and each exponent is raised by `shift`."""

    def __init__(self, mask: Any, quantity: float, shift: float) -> None:
        self._mask, self._quantity, self._shift = mask, quantity, shift

    def variable(self, name: str, lb: float = -np.inf, ub: float = np.inf) -> Any:
        return self._mask.variable(name, 1, lb=lb * self._quantity, ub=ub * self._quantity) / self._quantity

    def hold(self, excess: Any, name: str, equality: bool = False) -> None:
        self._mask.hold(self._quantity * excess, name, equality=equality)

    def norm(self, entries: list[Any]) -> Any:
        return ddp.norm(self._quantity * np.concatenate([entry.reshape(1) for entry in entries])) / self._quantity

    def term(self, kind: str, x: Any, p: float) -> Any:
        q = self._quantity
        if kind == "log":
            return np.log(q) - ddp.log(q * x)
        if kind in ("exp", "decay"):
            return ddp.exp((p if kind == "exp" else -p) * x + self._shift) * np.exp(-self._shift)
        if kind in ("root", "inverse", "cube"):
            exponent = {"root": p, "inverse": -3 * p, "cube": 1 + 3 * p}[kind]
            return (-1.0 if kind == "root" else 1.0) * q**-exponent * ddp.power(q * x, exponent)
        if kind == "square":
            return ddp.sum_squares(q * x) / q**2
        functions = {
            "own inverse": lambda z: ((z + 0.3 * q) ** (-3 * p), -3 * p * (z + 0.3 * q) ** (-3 * p - 1)),
            "softplus": lambda z: (q * np.logaddexp(0, z / q), 0.5 + 0.5 * np.tanh(z / q / 2)),
            "own square": lambda z: (z**2, 2 * z),
        }
        size = {"own inverse": q ** (-3 * p), "softplus": q, "own square": q**2}[kind]
        return ddp.convex(functions[kind], (q * x)[0], kind) / size


@dataclass
class Economy:
    """Each stage splits its stocks between use, a concave technology and keeping, and may work for more at a cost."""

    seed: int
    stages: int
    stocks: int
    #: The worst share of the probability that counts; one is the mean.
    alpha: float
    sense: int
    discount: float
    #: Whether the stocks have an upper bound.
    bounded: bool
    #: Whether a shock multiplies the stocks, or is added to them.
    returns: bool

    def initial(self) -> np.ndarray:
        return np.random.default_rng([self.seed, 0]).uniform(0.5, 4, self.stocks)

    def shocks(self, t: int) -> np.ndarray:
        rng = np.random.default_rng([self.seed, 1, t])
        return rng.uniform(0.6, 1.5, int(rng.integers(1, 4)))

    def ambiguity(self) -> Any:
        return ddp.CVaR(self.alpha) if self.alpha < 1 else ddp.Expectation()

    def cost(self, side: Any, incoming: Any, outgoing: Any, shock: Any) -> Any:
        """Write one stage on either side, and return its cost."""
        rng, cost, uses = np.random.default_rng([self.seed, 2]), 0.0, []
        for k in range(self.stocks):
            utility, effort = str(rng.choice(FALLING)), str(rng.choice(RISING))
            technology = str(rng.choice(["none", "root", "root", "log"]))
            p = rng.uniform(0.15, 0.85, 3)
            used = side.variable(f"used {k}", lb=-np.inf if utility == "log" and rng.random() < 0.3 else 0.0)
            invested = side.variable(f"invested {k}", lb=0.0)
            supply = shock * incoming[k] if self.returns else incoming[k] + shock - 0.6
            if rng.random() < 0.6:
                work = side.variable(f"work {k}", lb=0.0, ub=float(rng.choice([2.0, 10.0, np.inf])))
                cost = cost + rng.uniform(0.1, 1) * side.term(effort, work, p[0])
                supply = supply + (work if rng.random() < 0.5 else -1.0 * side.term("root", work, 0.5))
            side.hold(used + invested - supply, f"supply {k}")
            if technology == "none":
                side.hold(outgoing[k] - invested, f"output {k}", equality=True)
            else:
                output = side.term(technology, invested + (technology == "log"), p[1])
                side.hold(outgoing[k] + rng.uniform(1, 3) * output, f"output {k}")
            weight = 0.0 if k and rng.random() < 0.3 else rng.uniform(0.5, 2)
            cost = cost + weight * side.term(utility, used, p[2])
            uses.append(used)
        if rng.random() < 0.3:
            side.hold(sum(side.term("exp", used, 0.5) for used in uses) - 3.0 * self.stocks, "emissions")
        return cost

    def model(self, disguise: Disguise, quantity: float = 1.0, money: float = 1.0, shift: float = 0.0) -> ddp.Model:
        """Its optimum is `money` times the plain one."""

        @disguise
        def stage(s: Any, t: int) -> None:
            most = quantity * (12.0 if self.bounded else np.inf)
            stock = s.state("stock", self.stocks, initial=quantity * self.initial(), lb=0.0, ub=most)
            shock = s.uncertain("shock", self.shocks(t))
            side = Scaled(s, quantity, shift)
            cost = self.cost(side, stock.incoming[:, None] / quantity, stock.outgoing[:, None] / quantity, shock)
            (s.minimize if self.sense > 0 else s.maximize)(self.sense * money * cost.sum())

        return ddp.Model(stage, stages=self.stages, discount=self.discount)

    def optimum(self) -> float:
        tree = Conic()

        def risk(t: int, incoming: Any) -> Affine:
            """CVaR in Rockafellar and Uryasev's form, of stage t and all after it."""
            costs = []
            for shock in self.shocks(t):
                outgoing = [tree.variable(lb=0.0, ub=12.0 if self.bounded else np.inf) for _ in incoming]
                cost = self.cost(tree, incoming, outgoing, float(shock))
                costs.append(cost + self.discount * risk(t + 1, outgoing) if t + 1 < self.stages else cost)
            if self.alpha == 1:
                return sum(costs) * (1 / len(costs))
            level, excesses = tree.variable(), [tree.variable(lb=0.0) for _ in costs]
            for cost, excess in zip(costs, excesses, strict=True):
                tree.hold(cost - level - excess)
            return level + sum(excesses) * (1 / len(costs) / self.alpha)

        return self.sense * tree.least(risk(0, [Affine({-1: float(x)}) for x in self.initial()]))


class Budgets(Economy):
    """Activities that earn a linear reward, under curved limits that they share. Their own bounds are mostly loose."""

    def cost(self, side: Any, incoming: Any, outgoing: Any, shock: Any) -> Any:
        rng = np.random.default_rng([self.seed, 2])
        tops = 10.0 ** rng.choice([0, 1, 2, 4, np.inf], rng.integers(2, 5))
        levels = [side.variable(f"level {k}", lb=0.0, ub=top) for k, top in enumerate(tops)]
        cost = -1.0 * sum(rng.uniform(0.5, 2) * level for level in levels)
        for k in range(self.stocks):
            terms = []
            for level in levels:
                kind, argument = str(rng.choice(["cube", "square", "cube", "square", "exp"])), level
                if rng.random() < 0.2:
                    argument = side.norm([level, levels[rng.integers(len(levels))]])
                elif rng.random() < 0.2:
                    argument = side.term("square", level, 0.0)
                terms.append(
                    rng.uniform(0.2, 2) * (side.term(kind, argument, rng.uniform(0.15, 0.85)) - (kind == "exp"))
                )
            used = sum(terms)
            if rng.random() < 0.3:  # the largest of the terms
                used = side.variable(f"peak {k}")
                for j, term in enumerate(terms):
                    side.hold(term - used, f"peak {k} {j}")
            supply = shock * incoming[k] if self.returns else incoming[k] + shock - 0.6
            side.hold(used + outgoing[k] - supply - 0.5, f"budget {k}")
        return cost


def draw(seed: int, kind: type[Economy] = Economy) -> Economy:
    rng = np.random.default_rng([seed, 9])
    stages = int(rng.choice([1, 2, 2, 3, 3]))
    stocks = 1 if rng.random() < 0.65 else 2
    alpha = 1.0 if rng.random() < 0.7 else float(rng.uniform(0.2, 0.9))
    sense, discount = int(rng.choice([1, -1])), float(rng.choice([1, 0.9]))
    return kind(seed, stages, stocks, alpha, sense, discount, rng.random() < 0.6, rng.random() < 0.5)
