"""The SRO-LDR and SAA-LDR rows of Table 1 in Bertsimas, Shtern and Sturt's multi-stage paper, beside ours.

As in the paper, five-fold cross-validation chooses the radius for each training set. The paper has 100 training
sets, 36 radii from 0.01 to 90 and 10,000 test paths; the defaults here are smaller.
Usage: python benchmarks/rules_table1.py [--sets 20] [--tests 10000] [--all-radii]
"""

import argparse
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import ddp
from problems import autoregressive

SIZES, FOLDS = (10, 25, 50, 100), 5
RADII = (0.1, 1, 3, 6, 10, 20)
ALL_RADII = tuple(digit * 10.0**power for power in (-2, -1, 0, 1) for digit in range(1, 10))
#: The paper's mean and standard deviation of the out-of-sample cost at each size, by periods, alpha and method.
PAPER = {
    (5, 0.0, "SRO-LDR"): [(111.8, 7.2), (109.5, 1.3), (108.5, 0.7), (108.0, 0.3)],
    (5, 0.0, "SAA-LDR"): [(127.3, 12.6), (111.7, 3.1), (108.7, 1.0), (107.9, 0.3)],
    (5, 0.25, "SRO-LDR"): [(113.0, 4.2), (110.0, 1.8), (108.7, 0.8), (108.0, 0.3)],
    (5, 0.25, "SAA-LDR"): [(127.6, 13.0), (111.7, 3.1), (108.6, 1.0), (108.0, 0.2)],
    (5, 0.5, "SRO-LDR"): [(115.5, 5.3), (112.0, 4.0), (110.8, 2.7), (111.7, 2.6)],
    (5, 0.5, "SAA-LDR"): [(129.5, 13.3), (113.1, 6.8), (110.7, 2.9), (111.6, 2.6)],
    (10, 0.0, "SRO-LDR"): [(208.9, 1.0), (207.5, 0.6), (206.8, 0.5), (206.2, 0.2)],
    (10, 0.0, "SAA-LDR"): [(293.9, 70.1), (212.6, 2.1), (207.8, 1.1), (206.3, 0.4)],
    (10, 0.25, "SRO-LDR"): [(210.3, 2.9), (207.8, 1.1), (206.9, 0.5), (206.3, 0.2)],
    (10, 0.25, "SAA-LDR"): [(295.1, 70.4), (212.7, 2.1), (207.8, 1.1), (206.3, 0.4)],
    (10, 0.5, "SRO-LDR"): [(211.1, 3.9), (207.9, 1.0), (206.9, 0.6), (206.3, 0.2)],
    (10, 0.5, "SAA-LDR"): [(297.8, 70.7), (213.0, 2.3), (207.9, 1.1), (206.4, 0.4)],
}


def cost(model: ddp.Model, train: Any, test: Any, radius: float) -> float:
    policy = ddp.solve_rules(model, {"demand": train}, radius=radius).policy
    return float(policy.simulate({"demand": test}).cost.mean())


def validated(model: ddp.Model, train: Any, radii: Sequence[float]) -> float:
    """The radius with the least cost on the held-out folds."""
    folds = [np.arange(len(train)) % FOLDS == fold for fold in range(FOLDS)]
    return min(radii, key=lambda radius: sum(cost(model, train[~held], train[held], radius) for held in folds))


def run(sets: int = 20, tests: int = 10_000, radii: Sequence[float] = RADII) -> pd.DataFrame:
    rows = []
    for periods, alpha, (place, size) in product((5, 10), (0.0, 0.25, 0.5), enumerate(SIZES)):
        test = autoregressive.sample(tests, periods, alpha, seed=0)
        model = autoregressive.model(autoregressive.sample(size, periods, alpha))
        trains = [autoregressive.sample(size, periods, alpha, seed=1 + seed)["demand"] for seed in range(sets)]
        for method in ("SRO-LDR", "SAA-LDR"):
            chosen = [validated(model, train, radii) if method == "SRO-LDR" else 0.0 for train in trains]
            costs = [cost(model, train, test["demand"], radius) for train, radius in zip(trains, chosen, strict=True)]
            mean, deviation = PAPER[periods, alpha, method][place]
            ours = np.mean(costs)
            rows.append((periods, alpha, size, method, mean, deviation, ours, np.std(costs), (ours - mean) / deviation))
    columns = ["periods", "alpha", "paths", "method", "paper", "paper sd", "ours", "our sd", "difference in paper sd"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=20, help="training sets for each cell")
    parser.add_argument("--tests", type=int, default=10_000, help="test paths")
    parser.add_argument("--all-radii", action="store_true", help="validate over the paper's 36 radii")
    arguments = parser.parse_args()
    table = run(arguments.sets, arguments.tests, ALL_RADII if arguments.all_radii else RADII)
    print(table.round(2).to_string(index=False))
    print(f"{(table.iloc[:, -1].abs() <= 1).sum()} of {len(table)} means lie within the paper's standard deviation.")
