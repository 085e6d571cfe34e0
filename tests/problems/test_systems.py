"""The benchmarks' systems: their sizes on generated data, and their optima beside independent statements of them."""

import numpy as np
import pytest

import ddp
from ddp.model.model import compiled_of
from problems import battery, cascade, chain, depots, grid, new_zealand, reservoir, rivers, stock
from tests.examples import SHARED, optimum, shared_tool

DATA = SHARED / "data"


def tree(model):
    return ddp.solve_tree(model).objective


def sizes(model):
    """The states, rows and uncertain values of each stage."""
    return [(form.outgoing, form.rows, form.dimension) for form in compiled_of(model).forms]


def assert_same(ours, theirs):
    assert sizes(ours) == sizes(theirs)
    assert tree(ours) / tree(theirs) == pytest.approx(1, rel=1e-7)


@pytest.fixture
def many_states(monkeypatch):
    monkeypatch.syspath_prepend(SHARED / "tools")
    return shared_tool("region_states")


@pytest.mark.parametrize(
    ("build", "size"),
    [
        (lambda: new_zealand.model(weeks=3, years=3), (5, 122, 26)),
        (lambda: grid.model(stages=2, hours=2, samples=2), (10, 406, 8)),
        (lambda: cascade.model(stages=2, openings=2), (240, 309, 152)),
        (lambda: rivers.model(4, stages=7, samples=2), (4, 5, 4)),
        (lambda: stock.model(3, samples=3), (3, 4, 3)),
    ],
    ids=["new_zealand", "grid", "cascade", "rivers", "stock"],
)
def test_a_generated_system_has_the_published_size_and_meets_its_tree(build, size):
    model = build()
    assert sizes(model)[1] == size
    assert optimum(model, gap=1e-4) == pytest.approx(tree(model), rel=1e-4)


def test_new_zealand_is_the_published_system():
    systems = shared_tool("systems")
    assert_same(new_zealand.model(DATA / "new_zealand", 3, years=4), systems.model(ddp, systems.new_zealand(3, 4)))


def test_new_zealand_trains_on_given_paths():
    system = new_zealand.synthetic()
    model = new_zealand.model(system, 3, data={"inflow": system.history[:4]})
    assert np.array_equal(model.samples(2)["inflow"], system.history[:4, 2])


def test_the_grid_is_the_published_system():
    systems = shared_tool("systems")
    assert_same(grid.model(DATA / "rts", 2, hours=7, samples=2), systems.model(ddp, systems.grid(2, 7, 2)))


@pytest.mark.parametrize(
    "options",
    [{"plants": 30}, {"plants": 10, "lags": False, "blocks": 3, "seed": 1, "demand": 1.4}, {"bounded": True}],
    ids=str,
)
def test_the_cascade_is_the_published_system(options):
    tool = shared_tool("cascade")
    case = tool.generate(stages=12, openings=1, **{name: options[name] for name in options.keys() - {"bounded"}})
    ours = cascade.model(DATA / "cascade", 12, openings=1, **options)
    assert_same(ours, tool.model(ddp, case, "bounded" in options))


def test_the_stock_model_is_the_reference():
    systems = shared_tool("systems")
    assert_same(stock.model(3, samples=4), systems.model(ddp, systems.stock(3, samples=4)))


@pytest.mark.parametrize("lakes", [6, 24])
def test_the_rivers_are_the_reference(many_states, lakes):
    assert_same(rivers.model(lakes, 7, 2), many_states.rivers(ddp, lakes, 7, 2))


@pytest.mark.parametrize("options", [{}, {"truck": 60, "seed": 1}, {"setups": True, "products": slice(1)}], ids=str)
def test_the_chain_is_the_reference(many_states, options):
    many_states.WEEKS = 4
    demands = many_states.demands
    many_states.demands = lambda paths, seed: demands(2, seed)
    assert_same(chain.model(4, samples=2, **options), many_states.chain(ddp, **options))


@pytest.mark.parametrize("on", [False, True])
def test_the_depots_are_the_reference(many_states, on):
    switches = dict.fromkeys(["third_stage", "binary", "fee"], on)
    assert_same(depots.model(7, **switches), many_states.depots(ddp, 7, **switches))


def test_no_switch_moves_the_depots_optimum():
    switched = depots.model(5, third_stage=True, binary=True, fee=True)
    assert tree(switched) - tree(depots.model(5)) == pytest.approx(0.0005, abs=1e-6)


def test_the_battery_earns_what_dynamic_programming_on_whole_levels_does():
    model = battery.model(48)
    levels = np.arange(5)
    step = levels - levels[:, None]
    sold = np.select([step == -1, step == 0, step == 1], [0.9, 0.0, -1.0], np.nan)
    value = np.zeros(5)
    for t in reversed(range(48)):
        prices = model.samples(t)["price"]
        value = np.nanmax(prices[:, None, None] * sold + value, axis=2).mean(axis=0)
    assert optimum(model) == pytest.approx(value[0], rel=1e-6)


def test_a_chosen_capacity_costs_what_the_best_fixed_one_does():
    fixed = [optimum(reservoir.sizing(0.8, fixed=size), gap=1e-6) for size in (4, 5, 6)]
    assert optimum(reservoir.sizing(0.8), gap=1e-6) == pytest.approx(min(fixed), rel=3e-6)


def test_the_sized_reservoir_has_its_known_cost():
    assert optimum(reservoir.sizing(0.9995, fixed=5)) == pytest.approx(3645.916, abs=1e-3)
