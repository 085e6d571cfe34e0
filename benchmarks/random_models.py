"""Hold the bounds of many random models against their whole trees, at every iteration.

python benchmarks/random_models.py [--count 10000] [--first 0] [--processes 2]
"""

import argparse
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import ddp
from problems import generated

SOLVERS = ("auto", "auto", "auto", "highs", "gurobi", "clarabel")
TOLERANCE = 2e-6


def reference(case: generated.Case) -> tuple[float, float]:
    """An interval that holds the optimum."""
    if case.unrolled is None:
        return (ddp.solve_tree(case.model, case.ambiguity).objective,) * 2
    value, depth = ddp.solve_tree(case.unrolled(5), case.ambiguity).objective, 5
    return value - case.tail * case.discount**depth, value + case.tail * case.discount**depth


def unbounded_in_the_mean(case: generated.Case) -> bool:
    try:
        ddp.solve_tree(case.model)
    except ddp.UnboundedError:
        return True
    return False


def verdict(
    seed: int,
    graph: str,
    uncertainty: str,
    sense: int,
    solver: str,
    quantity: float,
    money: float,
    iterations: int = 200,
) -> str:
    """How one model went. The tree is solved in plain units, and the engine in the others. Wrong answers raise."""
    plain = generated.case(seed, graph, uncertainty, sense)
    try:
        low, high = reference(plain)
    except (ddp.InfeasibleError, ddp.UnboundedError):
        low = high = np.nan
    except ddp.ModelError:
        return "too large for the tree"
    case = generated.case(seed, graph, uncertainty, sense, quantity, money)
    options = {"gap": 1e-5, "iterations": iterations, "seed": seed}
    try:
        try:
            result = ddp.solve(case.model, case.ambiguity, solver=solver, **options)
        except ddp.ModelError:  # this solver takes no cones
            result = ddp.solve(case.model, case.ambiguity, **options)
    except (ddp.InfeasibleError, ddp.UnboundedError) as error:
        if not np.isnan(low) and isinstance(error, ddp.UnboundedError) and unbounded_in_the_mean(plain):
            return "a stage is unbounded where the adversary need not go, and said so"
        assert np.isnan(low), f"{error!r}, but the optimum is {low}"
        return "no finite optimum, and said so"
    lower, upper = (getattr(result.history, side) / (quantity * money) for side in ("lower_bound", "upper_bound"))
    if np.isnan(low):
        assert result.gap == np.inf, f"no finite optimum, but the bounds are {lower[-1]} and {upper[-1]}"
        return "no finite optimum, and a bound stayed infinite"
    room = TOLERANCE * max(1.0, abs(low))
    assert lower.max() <= high + room and upper.min() >= low - room, (
        f"[{lower[-1]}, {upper[-1]}] misses [{low}, {high}]"
    )
    return "converged" if result.status == ddp.Status.CONVERGED else "true bounds, gap left open"


def arguments(seed: int) -> tuple[int, str, str, int, str, float, float]:
    rng = np.random.default_rng([seed, 1])
    graph = str(rng.choice(generated.GRAPHS, p=[0.4, 0.25, 0.25, 0.1]))
    quantity, money = 10.0 ** rng.uniform(-6, 8, 2) if rng.random() < 0.4 else (1.0, 1.0)
    return (
        seed,
        graph,
        str(rng.choice(generated.UNCERTAINTY)),
        int(rng.choice([1, -1])),
        str(rng.choice(SOLVERS)),
        quantity,
        money,
    )


def trial(seed: int) -> tuple[str, str]:
    try:
        return verdict(*arguments(seed)), ""
    except AssertionError as error:
        return "WRONG", str(error)
    except Exception as error:
        return "CRASH", f"{error!r} at {traceback.extract_tb(error.__traceback__)[-1]}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    seeds, tally = range(options.first, options.first + options.count), Counter[str]()
    with ProcessPoolExecutor(options.processes) as pool:
        for seed, (outcome, detail) in zip(seeds, pool.map(trial, seeds, chunksize=10), strict=True):
            tally[outcome] += 1
            if outcome != "converged" and not outcome.endswith("said so"):
                ambiguity = generated.case(*arguments(seed)[:3]).ambiguity
                print(outcome, arguments(seed), ambiguity, detail, file=sys.stderr, flush=True)
    for outcome, count in tally.most_common():
        print(f"{count:7,}  {outcome}")
    return int(bool(tally["WRONG"] or tally["CRASH"]))


if __name__ == "__main__":
    sys.exit(main())
