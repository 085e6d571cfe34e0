"""Hold the bounds of many random models, in disguise, against the optima of their plain forms, at every iteration.

    python benchmarks/random_models.py [--family storage] [--count 10000] [--first 0] [--processes 2] [--way sparse]

The storage models have their optima from an LP that shares no code with ddp. The general ones have every set, cones and
uncertain costs, and take theirs from `ddp.solve_tree`. The integer ones take theirs from enumeration, and the curved
ones from a conic program that shares no code with ddp.
"""

import argparse
import sys
import traceback
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from problems.disguises import KINDS, Disguise

import ddp
from ddp.engine import heuristics
from ddp.engine.executors.threads import Threads
from ddp.engine.forward import priced_parts
from ddp.solvers.native import fixed, stages
from problems import generated

sys.path.insert(0, str(Path(__file__).parent))
import curved_models  # noqa: E402
import integer_models  # noqa: E402
import storage_models  # noqa: E402
import two_stage_models  # noqa: E402
import wide_models  # noqa: E402

SOLVERS = ("auto", "auto", "auto", "highs", "gurobi", "clarabel")
TOLERANCE = 2e-6
#: Disguises that take it for granted that no quantity need be huge.
_LIMITS = {"loose bounds", "loose rows", "budget"}


class Trial(NamedTuple):
    """A model whose optimum, over `unit`, lies from `low` to `high`. They are NaN if it has none."""

    model: ddp.Model
    ambiguity: Any
    low: float
    high: float
    options: dict[str, Any]
    about: str
    unit: float = 1.0
    #: Whether some stage is unbounded at one of its samples.
    runs_away: bool = False
    #: Whether the trust region is to run, however few there are.
    bundle: bool = False
    #: Whether the policy is to be run on its whole tree too, and held to the bounds.
    acts: bool = False


def disguise(rng: np.random.Generator, unfit: set[str], rows: bool = False) -> Disguise:
    """None, one, or a mixture."""
    fit = [kind for kind in KINDS if kind not in unfit]
    kinds = rng.choice(fit, min(int(rng.choice([0, 1, 1, 1, 2, 2, 3, 4])), len(fit)), replace=False).tolist()
    return Disguise(kinds, 10.0 ** rng.integers(6, 16), 10.0 ** rng.integers(3, 8), int(rng.integers(2**31)), rows)


def options(rng: np.random.Generator) -> dict[str, Any]:
    return {"solver": str(rng.choice(SOLVERS)), "threads": int(rng.choice([1, 1, 1, 2])), "seed": int(rng.integers(99))}


def storage_trial(seed: int, share: float = 1.0, rows: bool = False, lattice: bool = False) -> Trial:
    """`share` multiplies the initial state. With `rows`, bounds are written as constraints."""
    rng = np.random.default_rng([seed, 2])
    graph, kind = str(rng.choice(storage_models.GRAPHS, p=[0.5, 0.3, 0.1, 0.1])), str(rng.choice(storage_models.SETS))
    graph = "lattice" if lattice else graph
    storage = storage_models.draw(seed, graph, kind, int(rng.choice([1, -1])))
    storage.initial = share * storage.initial
    low, high = storage.optimum()
    unfit = _LIMITS if kind == "half" else {"budget"} if storage.cyclic else set()
    mask = disguise(rng, unfit | ({"penalties"} if np.isnan(low) else set()), rows)
    return Trial(storage.model(mask), storage.ambiguity(), low, high, options(rng), f"{graph} {storage.kind} {mask}")


def general_trial(seed: int, wide: bool = False, two_stages: bool = False, rows: bool = False) -> Trial:
    rng = np.random.default_rng([seed, 1])
    graph = str(rng.choice(generated.GRAPHS, p=[0.4, 0.25, 0.25, 0.1]))
    quantity, money = 10.0 ** rng.uniform(-6, 8, 2) if rng.random() < 0.3 else (1.0, 1.0)
    kinds = seed, graph, str(rng.choice(generated.UNCERTAINTY)), int(rng.choice([1, -1]))
    kinds, widen = wide_models.draw(seed) if wide else (kinds, lambda mask: mask)
    kinds = two_stage_models.draw(seed) if two_stages else kinds
    plain, runs_away = generated.case(*kinds), False
    try:
        depth = 5
        low = high = ddp.solve_tree(plain.unrolled(depth) if plain.unrolled else plain.model, plain.ambiguity).objective
        low, high = low - plain.tail * plain.discount**depth, high + plain.tail * plain.discount**depth
    except (ddp.InfeasibleError, ddp.UnboundedError, ddp.SolverError):  # then no finite gap may be claimed
        low = high = np.nan
    if not plain.unrolled and not np.isnan(low) and not isinstance(plain.ambiguity, ddp.Expectation):
        try:
            ddp.solve_tree(plain.model)
        except ddp.UnboundedError:
            runs_away = True
    unfit = {"repeats"} if isinstance(plain.ambiguity, ddp.ModifiedChiSquared) else set()
    if np.isnan(low) or runs_away or plain.endless or quantity != 1:
        unfit |= _LIMITS | {"penalties"}
    if plain.unrolled:
        unfit |= {"budget"}
    if kinds[2] != "sides" or quantity != 1 or getattr(plain.ambiguity, "moments", ()):
        unfit |= {"offsets"}  # the product of two offsets would round the model itself
    mask = widen(disguise(rng, unfit, rows))
    case = generated.case(*kinds, quantity, money, disguise=mask)
    about = f"{kinds[1:]} {quantity:.2g} {money:.2g} {plain.ambiguity} {mask}"
    return Trial(case.model, case.ambiguity, low, high, options(rng), about, quantity * money, runs_away, two_stages)


def lagged_trial(seed: int) -> Trial:
    """A chain of stores under the mean or CVaR, whose observations pass through a state that no decision moves."""
    rng = np.random.default_rng([seed, 6])
    storage = storage_models.draw(seed, "chain", str(rng.choice(["mean", "cvar"])), int(rng.choice([1, -1])))
    low, high = storage.optimum()
    mask = disguise(rng, {"penalties"} if np.isnan(low) else set())
    chosen = options(rng) | {"solver": "auto"}
    return Trial(storage.model(mask, lagged=True), storage.ambiguity(), low, high, chosen, f"{storage.kind} {mask}")


def warm_trial(seed: int) -> Trial:
    """A storage model, started from its policy for another initial state or, one time in four, from another model's."""
    rng = np.random.default_rng([seed, 3])
    other = storage_trial(seed + 1) if rng.random() < 0.25 else storage_trial(seed, rng.uniform(0, 1.5))
    try:
        earlier = ddp.solve(other.model, other.ambiguity, iterations=int(rng.integers(1, 30))).policy
    except (ddp.InfeasibleError, ddp.UnboundedError) as error:
        earlier = error.policy
    trial = storage_trial(seed)
    return trial._replace(options=trial.options | {"warm_start": earlier})


def parts_trial(seed: int) -> Trial:
    """Two or three storage models on one graph, which share no constraint, so that their optima add up."""
    rng = np.random.default_rng([seed, 5])
    graph, sense = str(rng.choice(storage_models.GRAPHS, p=[0.6, 0.2, 0.1, 0.1])), int(rng.choice([1, -1]))
    first = storage_models.draw(seed, graph, "mean", sense)
    parts = [first, *(first.shuffled(rng) for _ in range(rng.integers(1, 3)))]
    low, high = np.sum([part.optimum() for part in parts], axis=0)
    mask = disguise(rng, ({"budget"} if first.cyclic else set()) | ({"penalties"} if np.isnan(low) else set()))
    chosen = options(rng) | {"solver": "auto"}
    return Trial(
        storage_models.side_by_side(parts, mask), None, low, high, chosen, f"{graph} {mask}", acts=not first.cyclic
    )


def joined_trial(seed: int) -> Trial:
    """Stores that share only a limit on their purchases, which price decomposition relaxes."""
    rng = np.random.default_rng([seed, 6])
    graph, sense = str(rng.choice(["chain", "markov"])), int(rng.choice([1, -1]))
    drawn = (storage_models.draw(int(rng.integers(2**31)), graph, "mean", sense) for _ in range(99))
    storage = next(own for own in drawn if len(own.initial) > 1)
    storage.stages = {node: own._replace(capacity=own.capacity / 3) for node, own in storage.stages.items()}
    low, high = storage.optimum()
    mask = disguise(rng, {"penalties"} if np.isnan(low) else set())
    return Trial(storage.model(mask), None, low, high, options(rng) | {"solver": "auto"}, f"{graph} {mask}", acts=True)


def integer_trial(seed: int, draw: Any = integer_models.lots) -> Trial:
    rng = np.random.default_rng([seed, 3])
    drawn = draw(seed)
    low, high = drawn.optimum()
    unfit = ({"budget"} if drawn.cyclic else set()) | ({"penalties"} if np.isnan(low) else set())
    if getattr(drawn, "big", 0) > 1e8:
        unfit |= {"offsets"}  # added to a big-M and put in other units, an offset would round the model itself
    mask = disguise(rng, unfit)
    chosen = {
        "solver": str(rng.choice(["auto", "highs"], p=[0.99, 0.01])),
        "seed": seed,
        "threads": 1,
        "iterations": 24,
    }
    return Trial(drawn.model(mask), drawn.ambiguity(), low, high, chosen, f"{drawn.kind} {mask}")


def curved_trial(seed: int, kind: Any = curved_models.Economy) -> Trial:
    """Half of them are in other units of amount and money, and have exponents near 20."""
    rng = np.random.default_rng([seed, 4])
    economy = curved_models.draw(seed, kind)
    optimum = economy.optimum()
    if np.isnan(optimum):
        raise ddp.ModelError("Clarabel gives no reference.")
    rescaled = rng.random() < 0.5
    quantity, money = 10.0 ** rng.uniform([-4, -11], [7, 8]) if rescaled else (1.0, 1.0)
    shift = float(rng.uniform(-20, 20)) if rescaled else 0.0
    unfit = {"offsets"} if economy.returns else set()  # the product of two offsets would round the model itself
    mask = disguise(rng, _LIMITS | {"penalties", "offsets"} if rescaled else unfit)
    model = economy.model(mask, quantity, money, shift)
    chosen = {"solver": str(rng.choice(["auto", "highs", "clarabel"], p=[0.9, 0.05, 0.05])), "seed": seed, "threads": 1}
    about = f"{economy} {quantity:.2g} {money:.2g} {shift:.2g} {mask}"
    return Trial(model, economy.ambiguity(), optimum, optimum, chosen, about, money, acts=True)


FAMILIES = {"storage": storage_trial, "general": general_trial, "wide": partial(general_trial, wide=True)}
FAMILIES |= {"integer": integer_trial, "integer-storage": partial(integer_trial, draw=integer_models.storage)}
FAMILIES |= {"curved": curved_trial, "warm": warm_trial, "bundle": partial(general_trial, two_stages=True)}
FAMILIES |= {"storage-rows": partial(storage_trial, rows=True), "general-rows": partial(general_trial, rows=True)}
FAMILIES |= {"parts": parts_trial, "joined": joined_trial, "lagged": lagged_trial}
FAMILIES |= {
    "lattice": partial(storage_trial, lattice=True),
    "budgets": partial(curved_trial, kind=curved_models.Budgets),
}


@contextmanager
def tuned(**fields: Any) -> Iterator[None]:
    with patch.object(heuristics, "DEFAULT", replace(heuristics.DEFAULT, **fields)):
        yield


def verdict(trial: Trial, iterations: int = 200) -> str:
    """How one model went. Wrong answers raise."""
    solve = partial(ddp.solve, trial.model, trial.ambiguity, gap=1e-5, iterations=iterations)
    solve = tuned(region_states=1)(solve) if trial.bundle else solve
    low, high = trial.low, trial.high
    try:
        try:
            result = solve(**trial.options)
        except ddp.ModelError:  # this solver takes no cones
            result = solve(**trial.options | {"solver": "auto"})
    except (ddp.InfeasibleError, ddp.UnboundedError) as error:
        if trial.runs_away and isinstance(error, ddp.UnboundedError):
            return "a stage is unbounded where the adversary need not go, and said so"
        assert np.isnan(low), f"{error!r}, but the optimum is {low}"
        return "no finite optimum, and said so"
    lower, upper = (getattr(result.history, side) / trial.unit for side in ("lower_bound", "upper_bound"))
    if np.isnan(low):
        assert result.gap == np.inf, f"no finite optimum, but the bounds are {lower[-1]} and {upper[-1]}"
        return "no finite optimum, and a bound stayed infinite"
    room, found = TOLERANCE * max(1.0, abs(low)), f"[{lower[-1]:.9g}, {upper[-1]:.9g}]"
    assert lower.max() <= high + room and upper.min() >= low - room, f"{found} misses [{low}, {high}]"
    if trial.acts and result.gap < np.inf:
        cost = result.policy.estimate().mean / trial.unit
        assert lower[-1] - room <= cost <= upper[-1] + room, f"the policy's {cost:.9g} is outside {found}"
    if result.status != ddp.Status.CONVERGED:
        return f"true bounds, gap left open: {found} for {low:.9g}"
    assert upper[-1] - lower[-1] <= 1e-5 * max(abs(lower[-1]), abs(upper[-1])) + room, f"{found} is not converged"
    return "converged"


def sparse_verdict(trial: Trial) -> str:
    """The same on the native solver with sparse factors, which only large stages get otherwise."""
    with patch.object(stages, "DENSE_ROWS", 0):
        return verdict(trial._replace(options=trial.options | {"solver": "auto"}))


def crowded_verdict(trial: Trial) -> str:
    """The same with rounds of many paths and probes from the start, which only long runs get otherwise."""
    with tuned(few_points=0, single_paths=0):
        return verdict(trial, iterations=600)


def classical_verdict(trial: Trial) -> str:
    """With `certify=False`, whose first paths are damped."""
    result = verdict(trial._replace(options=trial.options | {"certify": False, "solver": "auto"}), iterations=100)
    return "one true bound, and said so" if result.startswith("true bounds") else result


def mixed_verdict(trial: Trial) -> str:
    """With every pass taking turns from the start, and two threads that share the outcomes of every stage."""
    with tuned(head_start=0.0, region_states=1, least_share=0.2), patch.object(Threads, "least_work", 0.0):
        return verdict(trial._replace(options=trial.options | {"threads": 2}), iterations=400)


def tree_verdict(trial: Trial) -> str:
    """With the whole tree solved early, wherever that is allowed."""
    with tuned(tree_price=1e-9, tree_price_per_entry=0.0):
        return verdict(trial)


def large_verdict(trial: Trial) -> str:
    """With all that many states bring: shared planes in a small store, parts, fixed columns and kept scores."""
    planes = {"few_states": 0, "solved_outcomes": 1, "kept_cuts": 8, "classical_start": 1e-9}
    many = tuned(**planes, head_start=0.0, parted_states=2, least_share=0.2)
    at_once = patch.object(priced_parts, "_SETUP", 0.0)
    with many, at_once, patch.object(fixed, "FEWEST", 1), patch.object(stages, "LARGE_POOL", 0):
        return (sparse_verdict if trial.options["seed"] % 2 else verdict)(trial)


WAYS = {"plain": verdict, "sparse": sparse_verdict, "crowded": crowded_verdict, "classical": classical_verdict}
WAYS |= {"mixed": mixed_verdict, "tree": tree_verdict, "large": large_verdict}


def attempt(family: str, seed: int, way: str = "plain") -> tuple[str, str]:
    about = ""
    try:
        try:
            trial = FAMILIES[family](seed)
        except ddp.ModelError:
            return "no reference, and said so", ""
        about = f"{trial.about} {trial.options}"
        outcome, _, detail = WAYS[way](trial).partition(": ")
        return outcome, f"{detail} {about}"
    except AssertionError as error:
        return "WRONG", f"{error} {about}"
    except Exception as error:
        return "CRASH", f"{error!r} at {traceback.extract_tb(error.__traceback__)[-1]} {about}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", choices=FAMILIES, default="storage")
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--way", choices=WAYS, default="plain", help="a way of solving to force on small models")
    arguments = parser.parse_args()
    seeds, tally = range(arguments.first, arguments.first + arguments.count), Counter[str]()
    with ProcessPoolExecutor(arguments.processes) as pool:
        outcomes = pool.map(partial(attempt, arguments.family, way=arguments.way), seeds, chunksize=10)
        for seed, (outcome, detail) in zip(seeds, outcomes, strict=True):
            tally[outcome] += 1
            if outcome != "converged" and not outcome.endswith("said so"):
                print(seed, outcome, detail, file=sys.stderr, flush=True)
    for outcome, count in tally.most_common():
        print(f"{count:7,}  {outcome}")
    return int(bool(tally["WRONG"] or tally["CRASH"]))


if __name__ == "__main__":
    sys.exit(main())
