"""A warm start saves work where it may, and leaves the bounds true whatever policy it is given."""

from pathlib import Path

import numpy as np
import pytest

import ddp
from benchmarks.random_models import FAMILIES, verdict

INFLOWS = np.array([[0.0, 1.0], [2.0, 0.0], [3.0, 4.0]])


def lakes(initial=(3, 2), price=1.0, inflows=INFLOWS, top=8, **graph):
    def stage(s, t):
        level = s.state("level", 2, initial=initial, lb=0, ub=top)
        hydro, fuel = s.variable("hydro", 2, lb=0, ub=3), s.variable("fuel", 2, lb=0, ub=[2, np.inf])
        inflow = s.uncertain("inflow", inflows, support=ddp.Box(0, 5)) if t or "graph" in graph else 0
        s.add([level.outgoing <= level.incoming - hydro + inflow, hydro.sum() + fuel.sum() == 5])
        s.minimize(price * fuel @ [1, 4])

    return ddp.Model(stage, **(graph or {"stages": 4}))


def market(initial, **graph):
    """A rent that follows the state, which has no bounds: the floors, and so the cuts, hold only where it can go."""

    def stage(s, t):
        size = s.state("size", initial=initial)
        s.add(size.outgoing == 0.5 * size.incoming + s.uncertain("shock", [0.0, 1.0]))
        s.minimize(ddp.maximum(-size.outgoing, 2 - 3 * size.outgoing))

    return ddp.Model(stage, **graph)


def holds(result, optimum):
    room = 1e-7 * abs(optimum)
    assert result.history.lower_bound.max() <= optimum + room and result.history.upper_bound.min() >= optimum - room
    assert result.status == ddp.Status.CONVERGED


@pytest.mark.parametrize("ambiguity", [None, ddp.CVaR(0.4, 0.5), ddp.Wasserstein(0.3), ddp.Nested(0.3, p=1)])
def test_the_same_model_solves_again_in_a_fifth_of_the_solves(ambiguity, tmp_path):
    cold = ddp.solve(lakes(), ambiguity)
    cold.policy.save(tmp_path / "policy")
    earlier = ddp.load(tmp_path / "policy")
    warm = ddp.solve(lakes(), ambiguity, warm_start=earlier)
    assert warm.status == ddp.Status.CONVERGED and 5 * warm.solves < cold.solves
    moved = ddp.solve(lakes((7, 0)), ambiguity, warm_start=earlier)
    holds(moved, ddp.solve_tree(lakes((7, 0)), ambiguity).objective)
    assert earlier.cuts(1).equals(cold.policy.cuts(1))


@pytest.mark.parametrize(
    "change", [{"price": 0.1}, {"price": 9}, {"inflows": INFLOWS / 2}, {"top": 3}, {"stages": 3}, {"stages": 5}]
)
@pytest.mark.parametrize("certify", [True, False])
def test_nothing_is_trusted_of_a_changed_model(change, certify):
    earlier = ddp.solve(lakes(), certify=certify, iterations=15)
    holds(ddp.solve(lakes(**change), warm_start=earlier), ddp.solve_tree(lakes(**change)).objective)


def test_nothing_is_trusted_of_another_set_or_model_or_an_assumed_constant():
    best = ddp.solve_tree(lakes()).objective
    rules = ddp.solve_rules(lakes(), {"inflow": np.repeat(INFLOWS[:, None], 4, axis=1)}).policy
    with pytest.warns(UserWarning, match="lipschitz"):
        assumed = ddp.solve(lakes(), lipschitz=0.1)
    for earlier in (ddp.solve(lakes(), ddp.Robust()), ddp.solve(market(0, stages=2)), assumed, rules):
        holds(ddp.solve(lakes(), warm_start=earlier), best)
    classical = ddp.solve(lakes(), warm_start=assumed, certify=False, iterations=30)
    assert best * (1 - 1e-4) <= classical.lower_bound <= best * (1 + 1e-9)


def test_the_users_own_code_may_have_changed_unseen():
    data = {"worst": True, "price": 5.0}

    class Own:
        def weights(self, values, probabilities):
            return 1.0 * (np.arange(len(values)) == np.argmax(values)) if data["worst"] else probabilities

    def stage(s, t):
        x = s.state("x", initial=1, lb=1, ub=2)
        s.minimize(ddp.convex(lambda v: (data["price"] * v, data["price"]), x.outgoing))

    model = ddp.Model(stage, stages=3)
    averse, dear = ddp.solve(lakes(), Own()), ddp.solve(model)
    data.update(worst=False, price=1.0)
    holds(ddp.solve(lakes(), Own(), warm_start=averse), ddp.solve_tree(lakes()).objective)
    holds(ddp.solve(model, warm_start=dear), 3.0)


def test_a_file_of_the_first_release_is_never_built_on(tmp_path):
    for path in sorted((Path(__file__).parents[1] / "storage" / "format_1").glob("*.ddp")):
        try:
            earlier = ddp.load(path)
        except ddp.ModelError:  # it needs its functions
            continue
        if isinstance(earlier, ddp.Policy):
            earlier.save(tmp_path / "again")
            assert not earlier._sound and not ddp.load(tmp_path / "again")._sound
    assert (tmp_path / "again").exists()
    earlier = ddp.solve(lakes()).policy
    earlier._sound = False
    for future in earlier._futures:
        future.cuts.assign(future.cuts.entries + [0, 0, 100])
    holds(ddp.solve(lakes(), warm_start=earlier), ddp.solve_tree(lakes()).objective)


@pytest.mark.parametrize("initial", [0.9, 1.2, 40, -40])
def test_cuts_are_kept_only_within_their_domain(initial):
    earlier = ddp.solve(market(1, stages=5))
    holds(ddp.solve(market(initial, stages=5), warm_start=earlier), ddp.solve_tree(market(initial, stages=5)).objective)
    cycle, discount = {"graph": ddp.graphs.cycle(1, 0.3)}, 0.3
    sizes, total = np.array([initial]), 0.0
    for t in range(18):
        sizes = np.concatenate((0.5 * sizes, 0.5 * sizes + 1))
        total += discount**t * np.maximum(-sizes, 2 - 3 * sizes).mean()
    holds(ddp.solve(market(initial, **cycle), warm_start=ddp.solve(market(1, **cycle))), total)


def test_a_cycle_goes_on_from_another_state():
    graph = {"graph": ddp.graphs.cycle(2, 0.8)}
    earlier, cold = (ddp.solve(lakes(initial, **graph), gap=1e-3) for initial in ((3, 2), (5, 1)))
    warm = ddp.solve(lakes((5, 1), **graph), gap=1e-3, warm_start=earlier, threads=2)
    assert warm.lower_bound <= cold.upper_bound and cold.lower_bound <= warm.upper_bound
    assert warm.gap <= 1e-3 and warm.solves < cold.solves
    assert 5 * ddp.solve(lakes(**graph), gap=1e-3, warm_start=earlier).solves < earlier.solves


def test_a_checkpoint_that_has_begun_goes_before_the_warm_start(tmp_path):
    earlier, path = ddp.solve(lakes(price=2)), tmp_path / "checkpoint"
    first = ddp.solve(lakes(), warm_start=earlier, checkpoint=path, iterations=1)
    second = ddp.solve(lakes(), warm_start=earlier, checkpoint=path)
    assert second.history[0] == first.history[0]
    holds(second, ddp.solve_tree(lakes()).objective)


def test_a_path_is_no_policy():
    with pytest.raises(ddp.ModelError, match=r"ddp\.load"):
        ddp.solve(lakes(), warm_start="policy.ddp")


def test_random_models_keep_true_bounds():
    outcomes = [verdict(FAMILIES["warm"](seed), 40) for seed in range(8)]
    assert outcomes.count("converged") >= 4


def test_whole_decisions_are_not_bounded_by_the_relaxation():
    def stage(s, t):
        stock, crates = s.state("stock", initial=0, lb=0, ub=9), s.variable("crates", lb=0, ub=3, integer=True)
        s.add(stock.outgoing == stock.incoming + 4 * crates - s.uncertain("demand", [1, 2]))
        s.minimize(5 * crates + stock.outgoing)

    model = ddp.Model(stage, stages=2)
    result = ddp.solve(model, warm_start=ddp.solve(model, relax=True))
    holds(result, ddp.solve_tree(model).objective)
    decision = result.policy.decide(0, observed={"demand": 1})
    assert decision.lower_bound <= 9.5 + 1e-9 and decision.upper_bound >= 9.5 - 1e-9
    with pytest.raises(ddp.ModelError, match="no slope"):
        result.policy.marginal_values(0, {"stock": 3})


@pytest.mark.parametrize(("powers", "trusted"), [(1, True), (2, False)])
def test_a_file_of_format_2_with_several_powers_is_not_built_on(powers, trusted):
    def stage(s, t):
        x = s.state("x", powers, initial=0, lb=0, ub=10)
        s.add(ddp.power(x.outgoing, 2).sum() <= 2)
        s.maximize(x.outgoing.sum())

    policy = ddp.solve(ddp.Model(stage, stages=2)).policy
    record = policy._record()
    assert ddp.Policy._restore(policy._compiled, record)._sound
    del record["choice"]  # which format 3 brought
    assert ddp.Policy._restore(policy._compiled, record)._sound == trusted
