"""`result.policy` is proven or measured, and answers a question in one way."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import ddp
from problems import depots, rivers
from tests.examples import shop


def test_the_policy_keeps_the_bound_where_the_cuts_do_not():
    result = ddp.solve(depots.model(12), iterations=6, threads=1)
    assert result.policy.by_cuts().estimate().mean > result.upper_bound > result.lower_bound
    assert result.estimate.mean <= result.upper_bound * (1 + 1e-7)
    assert "certified" in str(result)


def test_the_cuts_decide_where_they_are_measured_to_be_better():
    result = ddp.solve(rivers.model(8, stages=6), iterations=3, threads=1)
    costs = [policy.simulate(400).cost.mean() for policy in (result.policy, result.policy.certified())]
    assert costs[0] <= costs[1] and "paths" in str(result)


def test_a_set_with_no_estimate_keeps_to_the_proof():
    policy = ddp.solve(shop(4), ddp.Wasserstein(0.5), iterations=2).policy
    assert np.array_equal(policy.simulate(30).cost, policy.certified().simulate(30).cost)
    assert "certified" in str(policy)


def worst_case(policy, samples, radius, t=0, state=None):
    """By a transport problem between the samples at every node of the policy's tree."""
    if t == len(samples):
        return 0.0
    decisions = [policy.decide(t, state, {"demand": sample}) for sample in samples[t]]
    values = [own.cost + worst_case(policy, samples, radius, t + 1, own.state) for own in decisions]
    count, apart = len(values), cdist(samples[t], samples[t], "cityblock").ravel()
    leaving = np.kron(np.eye(count), np.ones(count))
    return -linprog(-np.tile(values, count), [apart], [radius], leaving, np.full(count, 1 / count)).fun


@pytest.mark.parametrize(("seed", "iterations"), [(0, 2), (1, 2), (2, 12)])
def test_under_a_finite_ball_with_many_states_the_chosen_policy_keeps_the_bound(seed, iterations):
    samples = np.random.default_rng(seed).uniform(0, 10, (3, 4, 9))

    def stage(s, t):
        stock = s.state("stock", 9, initial=3, lb=0, ub=12)
        made, lost = s.variable("made", 9, lb=0), s.variable("lost", 9, lb=0)
        s.add([stock.outgoing == stock.incoming + made + lost - s.uncertain("demand", samples[t]), made.sum() <= 42])
        s.minimize((made + np.arange(3, 12) * lost + 0.1 * stock.outgoing).sum())

    result = ddp.solve(ddp.Model(stage, stages=3), ddp.Wasserstein(5, finite=True), iterations=iterations, threads=1)
    assert ("sampled paths" in result.policy._choice) == (result.gap > 0.25)
    assert result.lower_bound <= worst_case(result.policy, samples, 5) <= result.upper_bound * (1 + 1e-7)


def test_the_choice_is_saved_and_reported(tmp_path):
    result = ddp.solve(depots.model(12), iterations=6, threads=1, checkpoint=tmp_path / "run")
    loaded = ddp.load(tmp_path / "run")
    assert str(loaded) == str(result.policy) and "all paths" in str(loaded)
    assert np.array_equal(loaded.decide(0)["stock"], result.policy.decide(0)["stock"])
    ddp.write_report(loaded, tmp_path / "report.html")
    assert "certified policy" in (tmp_path / "report.html").read_text("utf-8")


def twins(cost):
    """Two suppliers and two stores that are alike, so that nearly every decision is one of many as good."""

    def stage(s, t):
        stock = s.state("stock", 2, initial=1, lb=0, ub=5)
        bought, moved = s.variable("bought", 2, lb=0, ub=4), s.variable("moved")
        demand = s.uncertain("demand", np.random.default_rng(t).integers(0, 4, (6, 2)))
        s.add(stock.outgoing == stock.incoming + bought + moved * np.array([1, -1]) - demand, name="balance")
        s.minimize(cost(bought.sum()))

    return ddp.Model(stage, stages=4)


@pytest.mark.parametrize("kind", ["certified", "by_cuts"])
@pytest.mark.parametrize(
    "cost",
    [lambda x: x, ddp.sum_squares, lambda x: ddp.exp(x / 3), lambda x: ddp.convex(lambda v: (v**2, 2 * v), x)],
    ids=["linear", "square", "exp", "own"],
)
def test_simulate_and_decide_give_the_same_answer(cost, kind):
    policy = getattr(ddp.solve(twins(cost), iterations=8).policy, kind)()
    runs = policy.simulate(60, duals=True)
    for path in range(0, 60, 10):
        for t in range(1, 4):
            decision = policy.decide(t, {"stock": runs["stock"][path, t - 1]}, {"demand": runs["demand"][path, t]})
            for name in ("stock", "bought", "moved"):
                assert decision[name] == pytest.approx(runs[name][path, t], abs=2e-5)
            assert decision["balance"] == pytest.approx(runs.duals["balance"][path, t], abs=1e-9)


def test_a_decision_is_bounded_with_the_whole_budget_of_a_nested_ball():
    """Nothing to decide, and then a cost of 0 or 10, to which the adversary adds its radius."""
    model = ddp.Model(lambda s, t: s.minimize(s.uncertain("c", [0, 10], support=ddp.Box(0, 20)) if t else 0), 2)
    policy = ddp.solve(model, ddp.Nested(1, p=1)).policy
    decision = policy.decide(0)
    assert [decision.lower_bound, decision.upper_bound, *policy.cost_to_go(0, {})] == pytest.approx([6] * 4)
    assert policy.cuts(0).intercept.max() == pytest.approx(6)


def test_marginal_values_at_a_kink_are_those_of_each_state_alone():
    def stage(s, t):
        x = s.state("x", 2, initial=0, lb=0, ub=4)
        first = (0.1 * x.outgoing + ddp.pos(x.outgoing - 2)).sum()
        s.minimize(-ddp.minimum(x.incoming[0], x.incoming[1]) if t else first)

    policy = ddp.solve(ddp.Model(stage, 2)).policy
    assert policy.marginal_values(0, {"x": [2, 2]})["x"] == pytest.approx([0, 0])
    assert policy.marginal_values(0, {"x": [4, 4]})["x"] == pytest.approx([-1, -1])
