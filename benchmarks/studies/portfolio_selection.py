"""Dynamic portfolio selection: Figures 6 and 7 of Gao, Arora and Huang.

The paper finds that the nested ball has a higher and steadier out-of-sample utility than the sample average, most of
all with few samples, and that tuned against tuned it beats CVaR with few samples and loses with more.
"""

import argparse
from collections.abc import Iterator
from itertools import product
from typing import Any

import pandas as pd

import ddp
from problems import portfolio


def rows(stages: int, samples: int, seed: int, sets: dict[str, Any], tests: int) -> Iterator[dict[str, Any]]:
    model, test = portfolio.model(portfolio.paths(samples, stages, 1 + seed)), portfolio.paths(tests, stages, 0)
    for label, ambiguity in sets.items():
        utility = ddp.solve(model, ambiguity, gap=1e-3, iterations=100).policy.by_cuts().simulate(test).cost.mean()
        yield {"stages": stages, "samples": samples, "policy": label, "utility": utility}


def run(quick: bool) -> pd.DataFrame:
    """The mean and the deviation, over training sets, of the out-of-sample utility. The ball is in the 2-norm."""
    horizons, sizes, seeds, tests = ((3,), (2,), 2, 200) if quick else ((3, 5, 9), (2, 5, 10), 20, 2000)
    sets: dict[str, Any] = {"sample average": None}
    sets |= {f"nested {r}": ddp.Nested(r, norm=2) for r in ([0.1] if quick else [0.01, 0.03, 0.1, 0.3, 0.5])}
    sets |= {f"cvar {alpha}": ddp.CVaR(alpha) for alpha in ([0.5] if quick else [0.1, 0.2, 0.5])}
    found = [row for case in product(horizons, sizes, range(seeds)) for row in rows(*case, sets, tests)]
    return (
        pd.DataFrame(found)
        .groupby(["stages", "samples", "policy"], sort=False)["utility"]
        .agg(["mean", "std"])
        .reset_index()
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    print(run(parser.parse_args().quick).round(1).to_string(index=False))
