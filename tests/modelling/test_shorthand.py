"""Independent values, lags and states of some stages, against the same models written out."""

import itertools

import numpy as np
import pytest

import ddp
from tests.examples import reloaded, same_optimum, stepped

SHAPES = {
    "chain": {"stages": 4},
    "markov": {"graph": ddp.graphs.markov([0.5, 0.5], [[[0.8, 0.2], [0.3, 0.7]]] * 3)},
    "cycle": {"graph": ddp.graphs.cycle(4, 0.5)},
}
PATHS = {"demand": np.array(list(itertools.product([1.0, 4.0], repeat=4)))}


def place(node):
    """A node's stage and regime."""
    return node if isinstance(node, tuple) else (node, 0)


def test_independent_values_give_every_combination_of_rows():
    def model(independent):
        def stage(s, t):
            if independent:
                need = s.uncertain("need", [1, 4], probabilities=[0.25, 0.75])
                price = s.uncertain("price", [[1, 2], [3, 1], [2, 2]], independent=True)
                loss = s.uncertain("loss", [0, 0.5])
            else:
                need = s.uncertain("need", [1, 1, 1, 4, 4, 4], probabilities=[1 / 12] * 3 + [1 / 4] * 3)
                price = s.uncertain("price", [[1, 2], [3, 1], [2, 2]] * 2)
                loss = s.uncertain("loss", [0, 0, 0, 0.5, 0.5, 0.5])
            store, buy = s.state("store", initial=0, lb=0, ub=3), s.variable("buy", 2, lb=0)
            s.add(store.outgoing == store.incoming + buy.sum() - need - loss)
            s.minimize(price @ buy)

        return ddp.Model(stage, stages=3)

    short, by_hand = model(True), model(False)
    assert short.probabilities(1) == pytest.approx(by_hand.probabilities(1))
    assert all(np.array_equal(values, by_hand.samples(1)[name]) for name, values in short.samples(1).items())
    same_optimum(short, by_hand, ddp.CVaR(0.5))


def test_values_of_equal_length_are_combined_whichever_is_called_independent():
    for flags in ((True, False), (False, True), (True, True)):
        named = dict(zip("ab", flags, strict=True))
        model = ddp.Model(lambda s, t, n=named: [s.uncertain(k, [0, 1], independent=n[k]) for k in n], stages=1)
        assert np.column_stack(list(model.samples(0).values())).tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]


def shipping(short, **shape):
    def stage(s, node):
        stock, order = s.state("stock", initial=1, lb=0, ub=5), s.variable("order", lb=0, ub=4)
        rush = s.variable("rush", lb=0)
        if short:
            arrivals = s.lag("arrivals", 0.9 * order, 2, initial=[3, 0.5])
        else:
            near, far = s.state("near", initial=3, lb=0, ub=4), s.state("far", initial=0.5, lb=0, ub=4)
            s.add([near.outgoing == far.incoming, far.outgoing == 0.9 * order])
            arrivals = near.incoming
        demand = s.uncertain("demand", np.array([1.0, 4.0]) + place(node)[1], support=ddp.Box(0, 6))
        s.add(stock.outgoing <= stock.incoming + arrivals + rush - demand)
        s.minimize(order + 9 * rush + 0.2 * stock.outgoing)

    return ddp.Model(stage, **shape)


def contracts(short, **shape):
    """A mine that closes after stage 1, and an allowance that exists in stages 2 and 3."""

    def stage(s, node):
        t, regime = place(node)
        supply = bought = s.variable("bought", lb=0)
        for name, exists, initial in (("mine", t < 2, 5), ("allowance", t >= 2, 3)):
            if exists:
                left, used = s.state(name, initial=initial, lb=0, ub=initial), s.variable(f"from {name}", lb=0, ub=3)
                s.add(left.outgoing == left.incoming - used)
                supply = supply + used
            elif not short:
                s.state(name, initial=initial, lb=initial, ub=initial)
        s.add(supply >= s.uncertain("demand", np.array([1.0, 4.0]) + regime, support=ddp.Box(0, 6)))
        s.minimize((1 + t % 2) * bought)

    return ddp.Model(stage, **shape)


@pytest.mark.parametrize("model", [shipping, contracts])
@pytest.mark.parametrize(
    ("shape", "ambiguity"), [("markov", ddp.CVaR(0.5)), ("cycle", None), ("chain", ddp.Wasserstein(0.3))], ids=str
)
def test_the_optimum_is_that_of_the_model_written_out(model, shape, ambiguity):
    same_optimum(model(True, **SHAPES[shape]), model(False, **SHAPES[shape]), ambiguity)


@pytest.mark.parametrize("model", [shipping, contracts])
def test_saved_policies_and_rules_agree_with_the_model_written_out(model, tmp_path):
    short, by_hand = model(True, stages=4), model(False, stages=4)
    result = same_optimum(short, by_hand)
    policy = reloaded(result.policy, tmp_path)
    runs = policy.simulate(PATHS)
    assert runs.cost.mean() == pytest.approx(result.lower_bound, rel=1e-5)
    assert sum(decision.cost for decision in stepped(policy, PATHS, range(4))) == pytest.approx(runs.cost[0], abs=1e-6)
    rules = ddp.solve_rules(short, PATHS, radius=0.1)
    assert rules.objective == pytest.approx(ddp.solve_rules(by_hand, PATHS, radius=0.1).objective)
    followed = reloaded(rules.policy, tmp_path).simulate(PATHS)
    assert followed.cost.mean() <= rules.objective + 1e-6 and not rules.policy.moves(followed)["share"].any()
    ddp.write_report(result, tmp_path / "report.html")


def test_a_lag_shows_the_earlier_value():
    def stage(s, t):
        seen = s.uncertain("seen", np.zeros((1, 2, 2)))
        for periods in (0, 1, 3):
            s.lag(f"after {periods}", 2 * seen, periods, initial=[-1, -2])

    seen = np.arange(20.0).reshape(1, 5, 2, 2)
    runs = ddp.solve(ddp.Model(stage, stages=5), iterations=1).policy.simulate({"seen": seen})
    for periods in (0, 1, 3):
        assert runs[f"after {periods}"][0, periods:] == pytest.approx(2 * seen[0, : 5 - periods])
        assert (runs[f"after {periods}"][0, :periods] == [-1, -2]).all()


def test_a_state_is_shown_and_asked_for_only_where_it_exists():
    policy = ddp.solve(contracts(True, stages=4), gap=1e-7).policy
    runs = policy.simulate(PATHS)
    assert np.isnan(runs["mine"][0]).tolist() == (~np.isnan(runs["allowance"][0])).tolist() == [0, 0, 1, 1]
    assert [list(decision.state) for decision in stepped(policy, PATHS, range(4))] == [["mine"]] * 2 + [
        ["allowance"]
    ] * 2
    decision = policy.decide(2, {}, {"demand": 1})
    assert decision["allowance"] + decision["from allowance"] == pytest.approx(3) and "mine" not in decision
    assert policy.cost_to_go(2, {"allowance": 3}) == pytest.approx((1, 1))
    with pytest.raises(ddp.ModelError, match="needs the names 'allowance', but has none"):
        policy.decide(3, {"mine": 1}, {"demand": 1})


def test_stages_must_agree_on_a_state_that_they_share():
    with pytest.raises(ddp.ModelError, match=r"'x' has shape \(1,\) in stage 0 but has shape \(2,\) in stage 1"):
        ddp.Model(lambda s, t: s.state("x", t + 1, initial=0), stages=2)
    with pytest.raises(ddp.ModelError, match=r"'x' has different initial values in \(0, 0\) and \(0, 1\)"):
        ddp.Model(lambda s, node: node[1:] and s.state("x", initial=node[1]), graph=ddp.graphs.tree([1, 2]))


@pytest.mark.parametrize(("later", "warns"), [("reservior1", True), ("reservoir2", False), ("contract", False)])
def test_a_state_that_looks_misspelt_gets_a_warning(later, warns, recwarn):
    def stage(s, t):
        s.minimize(s.state(later if t else "reservoir1", initial=1, lb=0).outgoing)

    ddp.Model(stage, stages=3)
    assert any("'reservoir1' ends in stage 0" in str(each.message) for each in recwarn) == warns
