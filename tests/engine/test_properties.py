"""Seeded random models in their disguises. benchmarks/random_models.py runs ten thousand."""

from collections import Counter

import numpy as np
import pytest

import ddp
from benchmarks.random_models import FAMILIES, TOLERANCE, WAYS, attempt, verdict


@pytest.mark.parametrize(("family", "first"), [("storage", 0), ("storage", 50), ("general", 0)])
def test_the_bounds_enclose_the_plain_optimum_at_every_iteration(family, first):
    outcomes = Counter(verdict(FAMILIES[family](seed)).partition(":")[0] for seed in range(first, first + 50))
    assert outcomes["converged"] >= 35 and outcomes["true bounds, gap left open"] <= 1, outcomes


@pytest.mark.parametrize("family", ["storage-rows", "general-rows"])
def test_so_do_those_of_stages_whose_constraints_become_bounds(family):
    outcomes = Counter(verdict(FAMILIES[family](seed)).partition(":")[0] for seed in range(200, 215))
    assert outcomes["converged"] >= 10 and outcomes["true bounds, gap left open"] <= 1, outcomes


@pytest.mark.parametrize(
    ("way", "family", "first"), [("mixed", "storage", 88), ("tree", "integer", 0), ("tree", "general", 0)]
)
def test_so_do_those_of_passes_that_take_turns_and_of_the_whole_tree(way, family, first):
    outcomes = [attempt(family, seed, way) for seed in range(first, first + 12)]
    assert [own for own in outcomes if own[0] in ("WRONG", "CRASH")] == []
    assert sum(outcome == "converged" for outcome, _ in outcomes) >= 9


@pytest.mark.parametrize("family", ["lagged", "parts", "joined"])
def test_so_do_those_of_planes_parts_and_fixed_columns(family):
    outcomes = [attempt(family, seed, "large") for seed in range(14)]
    assert [own for own in outcomes if own[0] in ("WRONG", "CRASH")] == []
    assert sum(outcome == "converged" for outcome, _ in outcomes) >= 10


def test_so_do_those_of_states_that_are_shared_across_a_lattice():
    outcomes = Counter(attempt("lattice", seed, "classical")[0] for seed in range(10))
    assert set(outcomes) <= {"one true bound, and said so", "no finite optimum, and said so"}, outcomes
    assert outcomes["one true bound, and said so"] >= 7


def test_so_do_those_of_probes():
    outcomes = Counter(WAYS["crowded"](FAMILIES["storage"](seed)).partition(":")[0] for seed in range(100, 120))
    assert outcomes["converged"] >= 14 and outcomes["true bounds, gap left open"] <= 1, outcomes


def test_the_cuts_of_damped_paths_reach_the_optimum_and_never_pass_it():
    trials = [trial for trial in map(FAMILIES["storage"], range(100, 120)) if not np.isnan(trial.low)]
    short = []
    for trial in trials:
        options = trial.options | {"certify": False, "solver": "auto"}
        history = ddp.solve(trial.model, trial.ambiguity, iterations=100, **options).history
        if trial.model.sense == "minimize":
            bound, least, most = history.lower_bound.max(), trial.low, trial.high
        else:
            bound, least, most = -history.upper_bound.min(), -trial.high, -trial.low
        size = max(1.0, abs(least))
        assert bound <= most + TOLERANCE * size, trial.about
        short += [trial.about] * bool(bound < least - 1e-3 * size)
    assert len(trials) >= 14 and len(short) <= 1, short


def test_a_huge_penalty_does_not_spoil_the_dual_bound_of_highs():
    assert verdict(FAMILIES["integer"](852)) == "converged"


@pytest.mark.parametrize(("family", "seed"), [("integer", 2), ("integer", 4), ("integer-storage", 19)])
def test_the_tree_with_integers_is_right_under_penalties_budgets_and_other_units(family, seed):
    trial = FAMILIES[family](seed)
    assert ddp.solve_tree(trial.model, trial.ambiguity).objective == pytest.approx(trial.low, rel=1e-6)


def test_the_tree_gives_no_number_for_a_conic_model_that_is_unbounded():
    assert verdict(FAMILIES["general"](920)) == "no finite optimum, and said so"


@pytest.mark.parametrize("seed", [4201, 8974, 6106])
def test_offsets_neither_close_a_gap_at_zero_nor_hide_a_missed_row(seed):
    assert verdict(FAMILIES["storage"](seed), iterations=30).startswith(("converged", "true bounds"))


@pytest.mark.parametrize("family", ["curved", "budgets"])
def test_curved_models_close_around_the_optimum_of_a_conic_program(family):
    assert Counter(verdict(FAMILIES[family](seed)) for seed in range(12)) == {"converged": 12}


@pytest.mark.parametrize(("family", "seed"), [("parts", 460), ("joined", 874), ("joined", 1239)])
def test_a_huge_penalty_does_not_spoil_the_listed_value_of_a_policy(family, seed):
    assert attempt(family, seed, "large")[0] == "converged"
