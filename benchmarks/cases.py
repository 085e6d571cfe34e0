"""The cases of suite.py. `data` is the folder that holds the published systems, or None for generated ones."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

import ddp
from ddp import Nested, Wasserstein
from problems import (
    battery,
    cascade,
    chain,
    commitment,
    depots,
    grid,
    hydro,
    inventory,
    new_zealand,
    portfolio,
    prices,
    reservoir,
    rivers,
    stock,
)

SETS = ("mean", "cvar", "ball")
CVAR = ddp.CVaR(0.2, 0.7)


@dataclass(frozen=True)
class Case:
    name: str
    build: Callable[[Path | None], ddp.Model]
    #: The run ends at this gap, or after these seconds.
    gap: float
    seconds: float
    #: A number stands for a ball on the samples alone, of that share of `ddp.radius_scale`.
    ball: ddp.Ambiguity | float
    #: The set that the case runs under, unless others are asked for.
    usual_set: str = "mean"
    #: The paths of the policy's estimate, or 0 if that is too dear; and those of a simulation where there is none.
    estimated: int = 60
    simulated: int = 200
    #: The length of a simulated path, on a cycle.
    stages: int | None = None
    #: Further arguments of `ddp.solve`.
    options: dict[str, Any] = field(default_factory=dict)
    needs_data: bool = False

    def ambiguity(self, name: str, model: ddp.Model) -> Any:
        if name != "ball":
            return CVAR if name == "cvar" else None
        if isinstance(self.ball, float):
            return {
                node: Wasserstein(self.ball * scale, finite=True) for node, scale in ddp.radius_scale(model).items()
            }
        return self.ball


def brazil(data: Path | None, stages: int = 13, years: int | None = None) -> ddp.Model:
    return hydro.model(data / "brazil" if data else hydro.synthetic(years=82), stages, years=years)


def lakes(data: Path | None, weeks: int = 52) -> ddp.Model:
    return new_zealand.model(data and data / "new_zealand", weeks)


def rts(data: Path | None, hours: int) -> ddp.Model:
    return grid.model(data and data / "rts", hours=hours)


def plants(data: Path | None, count: int, lags: bool) -> ddp.Model:
    return cascade.model(data and data / "cascade", plants=count, lags=lags)


def squares() -> ddp.Model:
    """Two stores, filled at a cost that is the square of what is made."""
    demands = np.random.default_rng(0).uniform(0, 10, (8, 8, 2))

    def stage(s: ddp.Stage, t: int) -> None:
        store = s.state("store", 2, initial=0, lb=0, ub=10)
        made = s.variable("made", 2, lb=0, ub=8)
        lost = s.variable("lost", 2, lb=0)
        s.add(
            store.outgoing == store.incoming + made + lost - s.uncertain("demand", demands[t], support=ddp.Box(0, 12))
        )
        s.minimize(ddp.sum_squares(made) + ddp.sum_squares(made.sum()) + (40 * lost + 0.3 * store.outgoing).sum())

    return ddp.Model(stage, stages=len(demands))


def logarithm() -> ddp.Model:
    """Consume or save an uncertain income, for a logarithmic utility."""
    incomes = np.random.default_rng(0).uniform(1, 9, (12, 8))

    def stage(s: ddp.Stage, t: int) -> None:
        savings = s.state("savings", initial=5, lb=0, ub=50)
        consumed = s.variable("consumed", lb=0)
        income = s.uncertain("income", incomes[t], support=ddp.Box(0.5, 10))
        s.add(savings.outgoing + consumed <= 1.03 * savings.incoming + income)
        s.maximize(ddp.log(consumed))

    return ddp.Model(stage, stages=len(incomes), discount=0.97)


def rare_regime(stages: int = 10) -> ddp.Model:
    """Three stocks. In each stage a crisis begins with a chance of 1%, lasts to the end, and raises costs 200-fold."""
    demands = np.maximum(6 + 2 * np.random.default_rng(0).normal(size=(8, 3)), 0)
    graph = nx.DiGraph()
    graph.add_edge(ddp.ROOT, (0, False), probability=1)
    for t in range(1, stages):
        graph.add_edge((t - 1, False), (t, False), probability=0.99)
        graph.add_edge((t - 1, False), (t, True), probability=0.01)
    graph.add_edges_from((((t - 1, True), (t, True)) for t in range(2, stages)), probability=1)

    def stage(s: ddp.Stage, node: tuple[int, bool]) -> None:
        level = s.state("level", 3, initial=3, lb=0, ub=20)
        bought = s.variable("bought", 3, lb=0)
        rushed = s.variable("rushed", 3, lb=0)
        s.add([level.outgoing == level.incoming + bought + rushed - s.uncertain("demand", demands), bought.sum() <= 19])
        s.minimize((200 if node[1] else 1) * (bought + 6 * rushed + 0.1 * level.outgoing).sum())

    return ddp.Model(stage, graph=graph)


def generated(build: Callable[..., ddp.Model], *arguments: Any, **options: Any) -> Callable[[Path | None], ddp.Model]:
    """A model that reads no data."""
    return lambda data: build(*arguments, **options)


def smps(name: str, file: str, gap: float, seconds: float, samples: int | None = None, **fields: Any) -> Case:
    def build(data: Path | None) -> ddp.Model:
        assert data is not None
        return ddp.read_smps(data / "smps" / file, samples=samples)

    return Case(name, build, gap, seconds, 0.1, needs_data=True, **fields)


def capacity(discount: float, count: int) -> Case:
    build = generated(reservoir.sizing, discount, count)
    return Case(f"capacity_{discount}_x{count}", build, 0.01, 2, 0.1, estimated=20, simulated=20, stages=2000)


CUTS_ONLY = {"certify": False, "iterations": 300}
SWITCHES = ("third_stage", "binary", "fee")

CASES = [
    Case("brazil13", brazil, 0.01, 10, Wasserstein(2000)),
    Case("brazil13_cuts", brazil, 0, 5, Wasserstein(2000), options=CUTS_ONLY),
    Case("brazil120_cuts", partial(brazil, stages=120), 0, 5, 0.1, estimated=0, options=CUTS_ONLY | {"iterations": 60}),
    Case("brazil120", partial(brazil, stages=120), 0.02, 10, Wasserstein(2000), estimated=10),
    Case("brazil60", partial(brazil, stages=60, years=10), 0.02, 10, Wasserstein(2000), "ball", estimated=20),
    Case("stock", generated(stock.model), 0.01, 8, Wasserstein(2)),
    Case("new_zealand", lakes, 0.01, 10, 0.1, estimated=10),
    Case("grid4", partial(rts, hours=4), 0.01, 8, 0.1, estimated=10, simulated=100),
    Case("grid12_cuts", partial(rts, hours=12), 0, 5, 0.1, estimated=0, simulated=4, options=CUTS_ONLY),
    Case("battery_hourly", generated(battery.model, 1000), 0.01, 4, Wasserstein(1), simulated=100),
    Case("battery_lattice", generated(battery.on_lattice, 40), 0.01, 4, Wasserstein(1)),
    Case("battery_lattice_cuts", generated(battery.on_lattice, 40), 0, 2, Wasserstein(1), options=CUTS_ONLY),
    Case("rare_regime", generated(rare_regime), 5e-4, 4, 0.1),
    Case("lead_time", generated(stock.lead_time), 0.02, 6, 0.1),
    Case("weekly_cycle", generated(reservoir.model), 0.01, 4, 0.1, simulated=20, stages=2600),
    Case("rivers24", generated(rivers.model, 24), 0.02, 8, 0.1, estimated=30),
    Case("rivers48", generated(rivers.model, 48), 0.02, 8, 0.1, estimated=10, simulated=100),
    Case("chain", generated(chain.model), 0.05, 6, 0.1),
    Case("chain_truck", generated(chain.model, truck=95), 0.05, 6, 0.1),
    Case("chain_setups", generated(chain.model, setups=True), 0.05, 6, 0.1, estimated=0, simulated=20),
    Case("depots", generated(depots.model), 1e-4, 2, 0.1),
    *(Case(f"depots_{switch}", generated(depots.model, **{switch: True}), 1e-4, 2, 0.1) for switch in SWITCHES),
    Case("depots_all", generated(depots.model, **dict.fromkeys(SWITCHES, True)), 1e-4, 2, 0.1),
    Case("cascade30", partial(plants, count=30, lags=False), 0.05, 8, 0.1, estimated=10),
    Case("cascade30_lags", partial(plants, count=30, lags=True), 0.05, 8, 0.1, estimated=10),
    Case("cascade152_lags", partial(plants, count=152, lags=True), 0.05, 10, 0.1, estimated=0, simulated=30),
    *(capacity(discount, count) for discount in (0.999, 0.9999) for count in (1, 3)),
    Case("inventory", generated(inventory.model, 10), 0.01, 2, Wasserstein(0.1), "ball"),
    Case("prices_0.1", generated(prices.model, 10), 0.01, 2, Wasserstein(0.1), "ball"),
    Case("prices_0.5", generated(prices.model, 10), 0.01, 2, Wasserstein(0.5), "ball"),
    Case("prices_2norm", generated(prices.model, 10), 0.01, 3, Wasserstein(0.1, norm=2), "ball"),
    Case("portfolio_0.01", generated(portfolio.model, 10), 0.01, 3, Nested(0.01, norm=2), "ball"),
    Case("portfolio_0.1", generated(portfolio.model, 10), 0.01, 3, Nested(0.1, norm=2), "ball"),
    Case("squares", generated(squares), 1e-3, 2, Wasserstein(0.5)),
    Case("logarithm", generated(logarithm), 1e-3, 2, Wasserstein(0.3), estimated=20),
    Case("commitment", generated(commitment.model), 0.01, 3, 0.1),
    smps("stocfor3", "stocfor3.sto.gz", 1e-4, 5),
    smps("sizes-3", "sizes-3.sto.gz", 1e-4, 5),
    smps("wat_10_C_32", "wat_10_C_32.stoch.gz", 1e-4, 3),
    smps("dcap233-200", "dcap233-200.sto", 0.01, 5),
    smps("ssn", "ssn.sto", 1e-4, 4, samples=100),
    smps("sslp_5_25-50", "sslp_5_25-50.sto", 1e-4, 3),
    smps("pltexpa-6-6", "pltexpa-6-6.sto", 1e-4, 2),
    smps("stormg2-27", "stormg2-27.sto", 1e-4, 2),
]
