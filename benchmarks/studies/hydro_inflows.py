"""Hydro-thermal planning under autoregressive inflows: Figure 4 of Zhang and Sun.

The paper finds that both balls and CVaR improve on the risk-neutral policy, that with 5 or 10 samples a ball of 10^-1
to 10^-0.6 times the scale (41) has the lower mean, and that with 20 or 40 samples CVaR dominates the balls.
"""

import argparse
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import ddp
from problems import hydro


def refitted(paths: dict[str, np.ndarray], count: int, seed: int) -> dict[str, np.ndarray]:
    """Fresh draws for each stage, from the log-normal distribution that fits its samples."""
    rng, logs = np.random.default_rng(seed), np.log(paths["inflow"]).swapaxes(0, 1)
    draws = [rng.multivariate_normal(stage.mean(axis=0), np.cov(stage.T), count, method="eigh") for stage in logs]
    return {"inflow": np.exp(np.stack(draws, axis=1))}


def rows(system: hydro.System, samples: int, seed: int, quick: bool) -> Iterator[dict[str, Any]]:
    stages, iterations, tests = (3, 10, 200) if quick else (13, 200, 5000)
    paths = hydro.paths(samples, stages, 1 + seed, system)
    model, fitted = (hydro.model(system, stages, data=data) for data in (paths, refitted(paths, 100, seed)))
    scales = ddp.radius_scale(model, fitted)
    tasks = {"nominal": (fitted, None)}
    # The paper's CVaR(0.1, beta) in (31) is a plain CVaR at this level.
    tasks |= {f"cvar {b}": (fitted, ddp.CVaR(1 / (b + (1 - b) / 0.1))) for b in ([0.9] if quick else [0.97, 0.9, 0.7])}
    for exponent in [-1.0] if quick else [-2.0, -1.0, -0.6, -0.2]:
        tasks[f"ball 1e{exponent}"] = model, {node: ddp.Wasserstein(10**exponent * d) for node, d in scales.items()}
    test = hydro.paths(tests, stages, 0, system)
    for label, task in tasks.items():
        cost = ddp.solve(*task, certify=False, iterations=iterations).policy.simulate(test).cost / 1e6
        yield {"samples": samples, "policy": label, "mean": cost.mean(), "std": cost.std()}


def run(quick: bool, folder: str | None = None) -> pd.DataFrame:
    """Out-of-sample costs in millions, averaged over training sets, on the system in `folder` or the synthetic one."""
    system, grid = (
        hydro.read(folder) if folder else hydro.synthetic(),
        [(5, 0)] if quick else product((5, 10, 20), range(3)),
    )
    found = [row for samples, seed in grid for row in rows(system, samples, seed, quick)]
    return pd.DataFrame(found).groupby(["samples", "policy"], as_index=False, sort=False).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--folder", help="the published Brazilian data")
    options = parser.parse_args()
    print(run(options.quick, options.folder).round(2).to_string(index=False))
