"""Which passes get the work, and that the bounds hold however they take turns."""

import numpy as np
import pytest

import ddp
from ddp.engine.executors.threads import Threads
from ddp.engine.heuristics import Heuristics
from ddp.engine.protocols import ForwardPass
from ddp.engine.schedule import Schedule
from problems import battery, chain, commitment, rivers
from tests.examples import shop


class Fake(ForwardPass):
    """Each round takes 0.01 of work, and moves the bounds by `gains`."""

    def __init__(self, name, gains, price=0.0):
        self.name, self.gains, self.cost = name, gains, price

    def price(self):
        return self.cost

    def propose(self, budget, rng):
        self.cost = 0.0


def names(passes, many_states=True, gap=0.5, rounds=1000):
    schedule, ran = Schedule(passes, Heuristics(), many_states), []
    for _ in range(rounds):
        account = schedule.next(gap, [], False)
        account.forward.propose(None, None)
        schedule.charge(account, 0.01, 1, account.forward.gains, False)
        ran.append(account.forward.name)
    return ran


@pytest.mark.parametrize(
    ("gain", "many_states", "gap", "share"),
    [(1e-3, True, 0.5, 0.65), (1e-3, True, 0.999, 0.95), (1e-3, False, 0.999, 0.0), (0.0, True, 0.5, 0.0)],
    ids=["learning", "the upper bound is out of reach", "few states", "settled"],
)
def test_classical_sddp_keeps_its_share_while_it_learns_whatever_the_others_gain(gain, many_states, gap, share):
    ran = names([Fake("classical", (gain, 0.0)), Fake("other", (1e-2, 1e-2))], many_states, gap)
    assert ran.count("classical") / len(ran) == pytest.approx(0.04 + 0.92 * share, abs=0.02)


def test_a_pass_that_gains_nothing_yet_has_all_the_time_once_classical_sddp_has_settled():
    """A first integer program may take longer than any share of the seconds."""
    schedule = Schedule([Fake(name, (0.0, 0.0)) for name in ("classical", "region", "whole")], Heuristics(), True)
    for _ in range(200):
        schedule.charge(schedule.next(np.inf, [], False), 0.01, 1, (0.0, 0.0), False)
    assert [schedule.seconds(account, 10.0, 1.0) for account in schedule.accounts] == [10.0] * 3


def test_the_work_goes_to_the_pass_that_gains():
    ran = names([Fake("classical", (0.0, 0.0)), Fake("quick", (0.0, 1e-2)), Fake("slow", (0.0, 1e-4))])
    assert ran.count("quick") > 900 and ran.count("slow") > 30


def test_dear_preparations_wait_until_the_run_has_done_as_much():
    ran = names([Fake("classical", (1e-3, 0.0)), Fake("dear", (0.0, 0.0), price=3.1)])
    assert ran.index("dear") == pytest.approx((3.1 - 0.1) / 0.6 / 0.01, abs=1)


def test_with_many_states_the_default_run_keeps_up_with_classical_sddp():
    model = chain.model(weeks=6, truck=95)
    default = ddp.solve(model, callback=lambda row: row.iteration == 250, threads=1)
    classical = ddp.solve(model, certify=False, iterations=250, threads=1).history
    assert default.lower_bound >= 0.99 * classical.lower_bound[classical.solves <= default.solves / 2][-1]
    assert "SDDP with shared planes" in default.method


def test_an_upper_bound_that_is_out_of_reach_gets_no_work_and_a_note():
    result = ddp.solve(rivers.model(48), callback=lambda row: row.iteration == 6, threads=1)
    assert result.upper_bound == np.inf and "guided" not in result.method and "result.estimate" in result.notes[0]


def test_a_tree_that_waits_does_not_hide_why_the_upper_bound_is_infinite():
    def stage(s, t):
        x = s.state("x", 2, initial=0, lb=0)
        s.add(x.outgoing >= x.incoming + s.uncertain("w", [[1.0, 0], [0, 2.0]]))
        s.add([x.incoming @ [1, 2] <= 30 - t, x.incoming @ [3, 1] <= 40])
        s.minimize(-x.outgoing.sum() * (t < 4))

    result = ddp.solve(ddp.Model(stage, stages=5), iterations=2)
    assert result.upper_bound == np.inf and "state 'x[0]' is unbounded" in result.notes[0]


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("ambiguity", [None, ddp.CVaR(0.4, 0.3), ddp.Wasserstein(0.7)], ids=repr)
def test_passes_that_take_turns_meet_the_tree_and_repeat(tune, monkeypatch, ambiguity, threads):
    tune(head_start=0.0, region_states=1, least_share=0.2)
    monkeypatch.setattr(Threads, "least_work", 0.0)
    model = shop(3, ddp.Box(0, np.inf))
    first, again = (ddp.solve(model, ambiguity, gap=1e-6, threads=threads) for _ in range(2))
    assert [first.lower_bound, first.upper_bound] == pytest.approx([ddp.solve_tree(model, ambiguity).objective] * 2)
    assert [row[:4] for row in first.history] == [row[:4] for row in again.history] and first.method == again.method


@pytest.mark.parametrize("ambiguity", [None, ddp.CVaR(0.4, 0.3)], ids=repr)
@pytest.mark.parametrize("integer", [False, True])
def test_a_small_tree_closes_the_gap_in_one_round_with_a_policy_that_keeps_it(tune, ambiguity, integer):
    def stage(s, t):
        stock = s.state("stock", initial=1, lb=0, ub=20)
        lots = s.variable("lots", lb=0, ub=4, integer=integer)
        short = s.variable("short", lb=0)
        s.add(stock.outgoing == stock.incoming + 3.5 * lots + short - s.uncertain("need", [1.3, 4.1, 6.7]))
        s.minimize(7 + (3 + t) * lots + 0.2 * stock.outgoing + 5 * short)

    def recursion(t, level):
        """With integers, by enumeration. A shortage is never worth more than the need that it meets."""
        if t == 3:
            return 0.0
        costs = []
        for need in (1.3, 4.1, 6.7):
            left = level + 3.5 * np.arange(5) - need
            later = [recursion(t + 1, max(own, 0.0)) if own <= 20 else np.inf for own in left]
            costs.append(min(7 + (3 + t) * np.arange(5) + 0.2 * np.maximum(left, 0) - 5 * np.minimum(left, 0) + later))
        low, middle, high = sorted(costs)
        return np.mean(costs) if ambiguity is None else 0.3 * np.mean(costs) + 0.7 * (5 * high + middle) / 6

    model = ddp.Model(stage, stages=3)
    truth = recursion(0, 1.0) if integer else ddp.solve(model, ambiguity, gap=1e-9).lower_bound
    tune(tree_price=1e-9, tree_price_per_entry=0.0)
    result = ddp.solve(model, ambiguity, gap=1e-6)
    assert "whole tree" in result.method and result.iterations <= 2
    assert [result.lower_bound, result.upper_bound, result.estimate.mean] == pytest.approx([truth] * 3, rel=2e-6)


def test_a_small_tree_is_solved_under_a_finite_ball_too(tune):
    model, ball = shop(3), ddp.Wasserstein(0.5, finite=True)
    tune(tree_price=np.inf)
    truth = ddp.solve(model, ball, gap=1e-8).lower_bound
    tune(tree_price=1e-9, tree_price_per_entry=0.0)
    result = ddp.solve(model, ball, gap=1e-6)
    assert "whole tree" in result.method
    assert [result.lower_bound, result.upper_bound] == pytest.approx([truth] * 2, rel=2e-6)


def test_an_integer_models_bound_is_no_less_than_its_relaxations():
    model = commitment.model()
    assert ddp.solve(model, gap=0.01).lower_bound >= ddp.solve(model, relax=True, gap=0.01).lower_bound


def test_cuts_alone_reach_every_node_of_a_wide_lattice():
    model = battery.on_lattice(stages=12, nodes=30)
    best = ddp.solve(model, gap=1e-4, threads=1)
    cuts = ddp.solve(model, certify=False, iterations=12, threads=1)
    assert best.lower_bound <= cuts.upper_bound <= 1.1 * best.lower_bound
