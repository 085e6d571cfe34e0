"""Inventory with uncertain prices: Figure 3 of Zhang and Sun.

The paper finds that the in-sample cost grows linearly with the radius, that the nominal and CVaR models promise less
than they go on to cost, and that a radius of 1.6 to 2.4 times the scale (35) mends that in almost every case.
"""

import argparse
from collections.abc import Iterator
from itertools import product
from typing import Any

import pandas as pd

import ddp
from problems import prices


def rows(samples: int, seed: int, stages: int, factors: Any, tests: int) -> Iterator[dict[str, Any]]:
    model, test = prices.model(prices.paths(samples, stages, seed=1 + seed)), prices.paths(tests, stages, seed=0)
    scales = ddp.radius_scale(model)
    # The paper's CVaR(0.1, 0.5) in (31) is a plain CVaR at this level.
    sets = {"nominal": None, "cvar": ddp.CVaR(1 / (0.5 + 0.5 / 0.1))}
    sets |= {f"ball {f}": {node: ddp.Wasserstein(f * scale) for node, scale in scales.items()} for f in factors}
    for label, ambiguity in sets.items():
        result = ddp.solve(model, ambiguity, gap=0.01, threads=1)
        actual = result.policy.simulate(test).cost
        figures = {"in-sample": result.lower_bound, "out-of-sample": actual.mean(), "std": actual.std()}
        yield {"samples": samples, "policy": label, **figures, "covered": float(result.lower_bound >= actual.mean())}


def run(quick: bool) -> pd.DataFrame:
    """Means over training sets. `covered` is the share in which even the in-sample lower bound covers the true mean."""
    sizes, seeds, stages, tests = ((3,), 1, 3, 200) if quick else ((5, 10), 3, 10, 5000)
    factors = [0.4] if quick else [0.1, 0.4, 0.8, 1.6, 2.4]
    found = [row for n, seed in product(sizes, range(seeds)) for row in rows(n, seed, stages, factors, tests)]
    return pd.DataFrame(found).groupby(["samples", "policy"], as_index=False, sort=False).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    print(run(parser.parse_args().quick).round(2).to_string(index=False))
