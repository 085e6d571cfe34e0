"""Inventory with uncertain demands: Figures 1 and 2 of Zhang and Sun.

The paper finds that with 5 samples a ball of 10^-1.4 to 10^-1 times the scale (35) lowers the top tenth of the costs,
that the median rises with the radius, and that some ball beats the robust, nominal and CVaR policies in both mean and
spread.
"""

import argparse
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import ddp
from problems import inventory


def paper_cvar(alpha: float, beta: float) -> ddp.CVaR:
    """The paper's (31) caps the weights but gives them no floor, which is a plain CVaR at another level."""
    return ddp.CVaR(1 / (beta + (1 - beta) / alpha))


def balls(scales: dict[Any, float], factor: float) -> dict[Any, ddp.Wasserstein]:
    return {node: ddp.Wasserstein(factor * scale) for node, scale in scales.items()}


def rows(samples: int, seed: int, exponents: Any, levels: Any, tests: int) -> Iterator[dict[str, Any]]:
    model = inventory.model(samples, seed=1 + seed)
    sets = {"nominal": None, "robust": ddp.Robust()}
    sets |= {f"ball 1e{exponent:.1f}": balls(ddp.radius_scale(model), 10**exponent) for exponent in exponents}
    sets |= {f"cvar {alpha} {beta}": paper_cvar(alpha, beta) for alpha, beta in levels}
    policies = {label: ddp.solve(model, each, gap=0.01, threads=1).policy.by_cuts() for label, each in sets.items()}
    table = ddp.compare(policies, inventory.paths(tests, seed=0), quantiles=(0.1, 0.5, 0.9)).to_frame()
    own = table[table.index.str.startswith("ball")]
    for label, row in table.iterrows():
        beaten = ((own["mean"] < row["mean"]) & (own["std"] < row["std"])).any()
        figures = row[["mean", "std", "10%", "50%", "90%"]].to_dict()
        yield {"samples": samples, "policy": label, **figures, "beaten by a ball": float(beaten)}


def run(quick: bool) -> pd.DataFrame:
    """Out-of-sample costs, averaged over training sets, and the share of them in which a ball dominates the policy."""
    sizes, seeds, tests = ((3,), 1, 200) if quick else ((5, 10, 20, 40), 3, 20_000)
    exponents = [-1.0] if quick else np.arange(-2, 0.1, 0.2)
    levels = [(0.1, 0.5)] if quick else list(product((0.05, 0.1), (0.5, 0.75)))
    found = [row for n, seed in product(sizes, range(seeds)) for row in rows(n, seed, exponents, levels, tests)]
    return pd.DataFrame(found).groupby(["samples", "policy"], as_index=False, sort=False).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    print(run(parser.parse_args().quick).round(2).to_string(index=False))
