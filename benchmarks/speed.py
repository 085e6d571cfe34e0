"""Speed as ratios within one run, against textbook SDDP on the Brazilian system.

    python benchmarks/speed.py FOLDER [PART ...]

FOLDER holds tools/baseline.py, tools/brazil.py and their data. The parts are those of `PARTS`; the default is all.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import ddp
from problems import inventory, portfolio, prices


def brazil(stages: int, years: int = 82) -> ddp.Model:
    import brazil

    return brazil.model(ddp, stages, years)


@cache
def baseline(stages: int, iterations: int) -> dict[str, Any]:
    import baseline

    command = [sys.executable, baseline.__file__, "--stages", str(stages), "--iterations", str(iterations)]
    found: dict[str, Any] = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    seconds, bound = found["seconds"], found["bounds"][-1]
    print(f"baseline, {stages} stages, {iterations} iterations: {seconds:.1f} s, bound {bound:,.0f}")
    return found


def timed(model: ddp.Model, ambiguity: Any = None, **options: Any) -> tuple[float, ddp.Result]:
    """The whole call, set-up included."""
    start = time.perf_counter()
    result = ddp.solve(model, ambiguity, **options)
    return time.perf_counter() - start, result


def cuts_only(stages: int, iterations: int, threads: int, seeds: int) -> None:
    model, theirs = brazil(stages), baseline(stages, iterations)["seconds"]
    runs = [timed(model, certify=False, iterations=iterations, threads=threads, seed=seed) for seed in range(seeds)]
    seconds, bounds = np.median([run[0] for run in runs]), [run[1].lower_bound for run in runs]
    fallbacks, solves = (sum(getattr(run[1], name) for run in runs) for name in ("fallbacks", "solves"))
    print(
        f"{stages} stages, cuts only, {threads} threads: {seconds:.3f} s, {theirs / seconds:.0f} times as fast; bounds "
        f"{min(bounds):,.0f} to {max(bounds):,.0f} over {seeds} seeds; {fallbacks} of {solves:,} solves fell back"
    )


def gap(title: str, model: ddp.Model, ambiguity: Any, target: float, threads: int | None = 2) -> None:
    theirs = baseline(13, 300)["seconds"]
    seconds, result = timed(model, ambiguity, gap=target, seconds=theirs, threads=threads)
    spent = f"{seconds:.2f} s = {seconds / theirs:.4f} B"
    bounds = f"[{result.lower_bound:,.1f}, {result.upper_bound:,.1f}]"
    print(f"{title}: {result.gap:.2%} {bounds} in {result.iterations:,} iterations, {spent}")


def simulation() -> None:
    import brazil as data

    rng, count = np.random.default_rng(0), 100_000
    drawn = [rng.choice(data.inflows(t + 12), count) * rng.lognormal(0, 0.1, (count, 4)) for t in range(13)]
    policy, paths = ddp.solve(brazil(13), certify=False, iterations=300).policy, {"inflow": np.stack(drawn, axis=1)}
    theirs, start = baseline(13, 300)["seconds"] / baseline(13, 300)["solves"], time.perf_counter()
    policy.simulate(paths)
    ours = (time.perf_counter() - start) / (13 * count)
    print(f"simulating {count:,} unseen paths: {1e6 * ours:.2f} us a solve, {theirs / ours:.0f} times as fast")


def peak_memory() -> float:
    """This process's own peak in MiB, on Linux."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def footprint(stages: int, certify: bool) -> tuple[float, float, float]:
    """Seconds for each of 20 iterations, the memory that they add in MiB, and the process's peak."""
    ddp.solve(brazil(3), iterations=2)
    before = peak_memory()
    seconds, _ = timed(brazil(stages), iterations=20, threads=1, certify=certify)
    return seconds / 20, peak_memory() - before, peak_memory()


def horizon() -> None:
    for certify in (False, True):
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
            runs = np.array(list(fresh.map(footprint, (120, 1200) * 3, [certify] * 6)))
        short, long = np.median(runs.reshape(3, 2, -1), axis=0)
        print(
            f"1,200 stages against 120, certify={certify}: {long[0] / short[0]:.1f} times the time, "
            f"{long[2] / short[2]:.1f} times the peak memory ({long[2]:.0f} MiB, {long[1] / short[1]:.1f} times added)"
        )


def papers() -> None:
    gap("inventory, Wasserstein(0.1)", inventory.model(10), ddp.Wasserstein(0.1), 0.01, None)
    for radius in (0.1, 0.5):
        gap(f"prices, Wasserstein({radius})", prices.model(10), ddp.Wasserstein(radius), 0.01, None)
    gap("prices, Wasserstein(0.1, norm=2)", prices.model(10), ddp.Wasserstein(0.1, norm=2), 0.01, None)
    for radius in (0.01, 0.1):
        gap(f"portfolio, Nested({radius}, norm=2)", portfolio.model(10), ddp.Nested(radius, norm=2), 0.01, None)


PARTS: dict[str, Callable[[], object]] = {
    "cuts": lambda: [cuts_only(13, 300, threads, 7) for threads in (1, 2)],
    "long": lambda: [cuts_only(120, 100, threads, 3) for threads in (1, 2)],
    "gap": lambda: gap("82 years, proven gap", brazil(13), None, 0.01),
    "ball": lambda: gap("10 years, Wasserstein(2000)", brazil(13, 10), ddp.Wasserstein(2000), 0.02),
    "simulation": simulation,
    "horizon": horizon,
    "papers": papers,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART")
    options = parser.parse_args()
    sys.path.insert(0, str(options.folder.resolve() / "tools"))
    ddp.solve(brazil(3), ddp.Wasserstein(1), iterations=3)  # compile, or load the kernels
    ddp.solve(brazil(3), iterations=3, certify=False).policy.simulate(9)
    for part in options.parts or PARTS:
        PARTS[part]()
