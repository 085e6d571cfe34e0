"""Switch each heuristic of the engine off in turn, on the cases of the suite that it is for.

    python benchmarks/ablations.py [WORD ...] [--data FOLDER] [--scale X]

A row has the ratio of the seconds, off over on, to the best goal that both runs reach. Words pick the heuristics.
"""

import argparse
from contextlib import nullcontext
from dataclasses import fields, replace
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import suite
from cases import CASES

import ddp
from ddp.engine import heuristics

#: For each field of `Heuristics`, and each name under `ddp`: the value that switches it off, and the cases to run.
OFF: dict[str, tuple[Any, list[str]]] = {
    "head_start": (0.0, ["pltexpa-6-6", "depots"]),
    "saving": (1e9, ["cascade152_lags"]),
    "least_share": (1e-3, ["capacity_0.999_x3"]),
    "classical_share": (1e-3, ["lead_time"]),
    "out_of_reach": (np.inf, ["cascade30_lags"]),
    "few_states": (0, ["new_zealand"]),
    "learning": (0.0, ["grid4", "chain"]),
    "looseness": (0.0, ["brazil13", "new_zealand"]),
    "damping": (0.0, ["brazil120_cuts"]),
    "damped_paths": (10**9, ["brazil13_cuts"]),
    "growth": (0.0, ["stock"]),
    "few_points": (0, ["inventory", "squares"]),
    "single_paths": (0, ["prices_0.1", "portfolio_0.1"]),
    "probed": (0.0, ["stock"]),
    "repeats": (0, ["capacity_0.999_x3"]),
    "classical_start": (0.0, ["grid4", "chain_truck"]),
    "solved_outcomes": (10**9, ["cascade30_lags"]),
    "plane_cuts": (0, ["cascade30_lags"]),
    "batch": (2, ["cascade30_lags"]),
    "planes": (10**9, ["cascade30_lags"]),
    "kept_cuts": (10**9, ["cascade30_lags"]),
    "parted_states": (10**9, ["chain"]),
    "whole_per_priced": (1e9, ["chain_truck"]),
    "region_states": (10**9, ["depots"]),
    "masters": (1, ["depots_fee"]),
    "groups": (1, ["depots"]),
    "tree_price": (np.inf, ["dcap233-200"]),
    "tree_price_per_entry": (0.0, ["pltexpa-6-6", "ssn"]),
    "engine.schedule._SETTLED": (1, ["pltexpa-6-6"]),
    "engine.forward.guided._OVERHEAD": (0.0, ["battery_lattice"]),
    "engine.forward.batches._POWER": (1, ["brazil60"]),
    "engine.forward.batches.Batches._towards_gaps": (
        lambda self, n: self._network.transitions[n].chances,
        ["rare_regime"],
    ),
    "engine.forward.sampling.classical.Sampled._beside": ({}, ["battery_lattice_cuts"]),
    "engine.forward.trust_region.forward.rough_state": (lambda *_: None, ["depots"]),
    "engine.forward.trust_region.forward._REWEIGHINGS": (1, ["ssn/cvar"]),
    "engine.forward.trust_region.region._SHRINK": (1, ["ssn/cvar"]),
    "engine.proofs.extrapolation.Extrapolation.extend": (lambda self: None, ["weekly_cycle"]),
    "engine.graph.network.Network.select": (lambda self, nodes: None, ["brazil13"]),
    "oracles.adversaries.batches._MANY": (np.inf, ["stock/ball"]),
    "oracles.subproblem._RUN": (np.inf, ["stock"]),
    "solvers.native.starts.Start.borrow": (lambda self: False, ["grid12_cuts"]),
}


def switched_off(name: str) -> Any:
    if "." in name:
        return patch(f"ddp.{name}", OFF[name][0])
    return patch.object(heuristics, "DEFAULT", replace(heuristics.DEFAULT, **{name: OFF[name][0]}))


@cache
def run(label: str, data: Path | None, scale: float, off: str | None = None) -> suite.Entry:
    """`label` is a case, or "case/set"."""
    name, _, set_name = label.partition("/")
    case = next(case for case in CASES if case.name == name)
    model = case.build(data)
    options = {"gap": case.gap, "seconds": scale * case.seconds, "threads": 1, "settings": suite.QUIET} | case.options
    with switched_off(off) if off else nullcontext():
        result = ddp.solve(model, case.ambiguity(set_name or case.usual_set, model), **options)
    entry = {name: getattr(result, name) for name in ("lower_bound", "upper_bound", "gap")}
    return entry | {"sense": model.sense, "target_gap": case.gap, "history": suite.history(result)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--scale", type=float, default=1.0)
    options = parser.parse_args()
    assert set(OFF) >= {field.name for field in fields(heuristics.Heuristics)}
    suite.warm_up()
    usable = {case.name for case in CASES if options.data or not case.needs_data}
    for field, (_, names) in OFF.items():
        if options.words and not any(word in field for word in options.words):
            continue
        for name in (name for name in names if name.partition("/")[0] in usable):
            on = run(name, options.data, options.scale)
            off = run(name, options.data, options.scale, field)
            goal, (first, second) = suite.common_goal(on, off)
            ratio = second["seconds"] / first["seconds"]
            print(
                f"{field[-40:]:42}{name:22}{ratio:6.2f}  to {goal}; gaps {on['gap']:.2%} and {off['gap']:.2%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
