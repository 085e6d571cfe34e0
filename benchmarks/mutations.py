"""Break each step that a proof rests on, in a temporary copy, and see that the tests of that step fail.

    python benchmarks/mutations.py [word ...]

Words pick the breaks whose file or description holds one of them. A break takes a few seconds.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
#: For a file of ddp and the tests that guard it: what goes wrong, the text that is replaced, and its replacement.
BREAKS = {
    ("engine/proofs/policy_iteration.py", "engine/test_policy_iteration.py"): [
        ("a mixture's points come free", "costs + found.mixtures @ values", "costs + 0.999 * found.mixtures @ values"),
        ("the adversary may not reply", "attempt and (risks <= values)[live].all()", "attempt"),
    ],
    ("engine/proofs/flows.py", "engine/test_policy_iteration.py"): [
        ("the next state is not priced", "slopes[found.targets] * onward[:, None]", "0 * shares"),
        ("the adversary's penalty is left out", "count) + found.constants", "count)"),
    ],
    ("engine/forward/tree.py", "engine/test_schedule.py"): [
        ("the tree's bound lacks its constant", "found.bound + constant - found.doubt", "found.bound + 1"),
    ],
    ("solvers/programs/check.py", "programs/test_check.py"): [
        ("duals keep a wrong sign", "0.0, 0.0, y), y))", "0.0, y, y), y))"),
        (
            "decisions leave their bounds",
            "clipped(load(lp.x, j), load(lp.lower, j), load(lp.upper, j))",
            "load(lp.x, j)",
        ),
        ("an equality may fall short", "0.0, 0.0, room))", "0.0, 0.0, 0.0))"),
        ("rows have an absolute floor", "smaller(row_share * terms,", "smaller(row_share * (terms + 1),"),
        ("an offset hides a miss", "10 * row_share + 4 * ROUNDOFF * terms", "row_share * terms"),
        ("a miss is free", "cost + total(charge) + rounding", "cost + rounding"),
        ("slack rows are not priced", "cost + total(priced) - lost", "cost - lost"),
        ("small reduced costs are dropped", "column_share * load(lp.column_terms, j)", "1e-7"),
        ("rounding is ignored", "rounding = ROUNDOFF *", "rounding = 0 *"),
    ],
    ("solvers/programs/verifier.py", "programs/test_check.py"): [
        ("decisions stay outside a cone", "self._cones.lift(x, dual=False)", "x"),
        ("duals stay outside a cone", "self._cones.lift(lp.reduced[: self._width], dual=True)[", "lp.reduced["),
        ("the cones' share is not paid back", "found.upper + float(taken @ self.x[conic])", "found.upper"),
    ],
    ("solvers/programs/posing.py", "programs/test_posing.py"): [
        ("the points' weights need not sum to one", "abs(weight - 1) <= 2 * ROUNDOFF", "abs(weight - 1) <= 1e-6"),
    ],
    ("solvers/programs/cones.py", "programs/test_cones.py"): [
        ("a norm is too short", "np.sqrt((part[:, 1:] ** 2).sum(axis=1)))", "np.abs(part[:, 1:]).max(axis=1))"),
        ("a dual power cone has swapped weights", "*= [power, 1 - power, 1]", "*= [1 - power, power, 1]"),
        ("a base of zero holds any length", "np.where(base > 0, part[:, 2], 0.0)", "part[:, 2]"),
        ("a dual exponential cone is too wide", "r + r * np.log(t / -r)", "2 * r + r * np.log(t / -r)"),
    ],
    ("solvers/infeasibility.py", "solvers/test_infeasibility.py"): [
        ("infeasibility needs no proof", "if at_given > step:", "if True:"),
        ("a state moves too far", "ROUNDING * size, 100 * ROUNDING * units", "1e-3 * size, units"),
    ],
    ("solvers/ladder.py", "solvers/test_infeasibility.py"): [
        ("a move is free", "answers.ceilings[s] += np.abs(answers.slopes[s]) @ np.abs(move)", "pass"),
    ],
    ("solvers/presolve.py", "solvers/test_presolve.py"): [
        ("an equality bounds one side", "form.equality[rows] | (coefficients < 0)", "coefficients < 0"),
        ("a random coefficient counts as certain", " & (factor == 0) & (value != 0)", " & (value != 0)"),
        ("a bound's dual has the wrong unit", " / limits.coefficients[givers]", ""),
    ],
    ("model/forms/intervals.py", "stage/test_intervals.py"): [
        ("an inequality is read both ways", "2 if equality[row[start] - 1] else 1", "2"),
        ("an uncertain coefficient counts at one end", " or work[0, t] != work[1, t]", ""),
        ("an endless term is left out", " or endless > (own == -np.inf)", ""),
        ("a huge bound swallows the rest", "rest + work[2, other]", "finite - own"),
        ("sums are not rounded outwards", "_ROUNDOFF = 1e-15", "_ROUNDOFF = 0.0"),
    ],
    ("engine/proofs/ranges.py", "proofs/test_ranges.py"): [
        ("one sweep makes an invariant", "grown or bool(beyond.any())", "False"),
        ("only the first parent counts", "len(network.parents[node]) == 1", "True"),
        ("the adversary keeps to the samples", "node), seen[node])", "node), form.reach(0.0))"),
    ],
    ("engine/proofs/floors.py", "proofs/test_floors.py"): [
        ("a floor is claimed beyond its domain", "        future.domain = np.max", "        _ = np.max"),
        ("the dearest child makes the floor", "floors[children]).min()", "floors[children]).max()"),
        ("the dearest sample makes the floor", ".min(initial=least)", ".max(initial=-np.inf)"),
        ("what follows an exit is left out", "part), 0.0, floors)", "part), 0.0, 0.0)"),
        ("any set holds the mean", "if not all(network.transitions[node].averse for node in part)", "if False"),
    ],
    ("engine/proofs/sloped_floors.py", "proofs/test_floors.py"): [
        ("prices have any sign", "np.isinf(box) & (node in network.cyclic)", "np.isinf(box) & False"),
        ("the outgoing state is not charged", "chance * slopes[node]", "0 * slopes[node]"),
        ("slopes need not settle", "1e-13", "1e-3"),
    ],
    ("engine/proofs/recession.py", "proofs/test_recession.py"): [
        (
            "children weigh the same",
            "transition.chances @ np.where",
            "np.full(len(slopes), 1 / len(slopes)) @ np.where",
        ),
        ("an adversary cannot pick the child", "if type(transition.rule) is not Expectation:", "if False:"),
        ("samples weigh the same", "oracle.probabilities @ slopes", "slopes.mean()"),
        ("an adversary cannot pick the sample", " and type(oracle.rule) is Expectation", ""),
        ("rays of observations are not tried", "if len(rays) and (", "if False and ("),
        ("one sample stands for all", "if steady(form):", "if True:"),
        ("a user's set is the mean far away", "if far.averse:", "if True:"),
    ],
    ("engine/proofs/induction.py", "proofs/test_induction.py"): [
        ("a guess that still rises is proven", "if rise <= 0:", "if rise <= 1e-3:"),
        ("one node's guess proves all", "rise = max(", "rise = min("),
        ("what rests on a failed entry stays", "guess = found\n            continue", "return found"),
        ("the last guess is kept", "{node: rows[:0] for", "{node: rows for"),
    ],
    ("engine/proofs/corners.py", "proofs/test_corners.py"): [
        ("a guess stays installed", "for node, rows in saved.items():", "for node, rows in ():"),
    ],
    ("engine/proofs/unboundedness.py", "proofs/test_unboundedness.py"): [
        ("the cuts prove a gain", "solve(far, Side.ABOVE)", "solve(far, Side.BELOW)"),
        ("the future is left out", "solve(far, Side.ABOVE)", "solve(None, Side.ABOVE)"),
        ("a far optimum is endless", "recession(stage.form, state=True, uncertainty=False)", "stage.form"),
    ],
    ("engine/proofs/extrapolation.py", "proofs/test_extrapolation.py"): [
        ("the largest fall is carried on", "units, stop)).min()", "units, stop)).max()"),
        ("an adversary picks the largest gain", "np.argmin(first + later)", "np.argmax(first + later)"),
        ("an adversary cannot pick the child", "type(transition.rule) is not Expectation", "False"),
        ("a gain is not discounted", "transition.discount * chances @ first", "chances @ first"),
        ("every edge leads back", " if turn.get(c, np.inf) <= turn[n]}", "}"),
    ],
    ("oracles/adversaries/convex.py", "adversaries/test_growth.py"): [
        ("a price outgrows what is not known", "return bool(along.upper.max() <= limit)", "return True"),
        ("a cost never outgrows the price", "if along.lower[k] > limit:", "if False:"),
    ],
    ("cuts/selection.py", "cuts/test_value.py"): [
        ("near entries are repeats", "REPEAT = 1e-13", "REPEAT = 1e-1"),
        ("a step costs the same both ways", "0.0, fall, 0.0 - rise)", "0.0, rise, 0.0 - fall)"),
    ],
    ("cuts/value.py", "cuts/test_value.py"): [
        ("the higher of two values stays", "np.argsort(entries[:, -1]", "np.argsort(-entries[:, -1]"),
    ],
    ("solvers/hull.py", "cuts/test_value.py"): [
        ("pruning drops what is needed", "stop) + _MARGIN", "stop) - _MARGIN"),
        ("the largest rise is the least", ".min(initial=np.inf))", ".max())"),
    ],
    ("solvers/hull.py", "engine/test_stopping.py"): [("pruning goes on", "stop=stop,", "")],
    ("engine/backward/sweep.py", "engine/test_sweep.py"): [
        ("other states count as zero", "whole[..., LOWER], whole[..., UPPER] = -np.inf, np.inf", "pass"),
        ("a cut is moved to the origin", ' - np.einsum("nd,nd->n", slopes, states[known])', ""),
        ("all parents get a feasibility cut", "in self._network.parents[child]:", "in self._network.transitions:"),
    ],
    ("engine/graph/transition.py", "engine/test_sweep.py"): [
        ("tables are not discounted", "self.discount * weights, self.discount * risks", "weights, risks"),
        ("pairs weigh by their sample alone", "chance * o.probabilities", "o.probabilities / len(self.chances)"),
        ("unknown upper values are zero", "rows[:, UPPER] = -np.inf, np.inf", "rows[:, UPPER] = -np.inf, 0.0"),
    ],
    ("engine/run.py", "engine/test_audit.py"): [
        ("there is no audit", "self._audited() if status == Status.CONVERGED else status", "status"),
    ],
    ("engine/audit.py", "engine/test_audit.py"): [("an equality may fall short", "np.abs(sums[1:])", "sums[1:]")],
    ("policies/policy.py", "policies/test_proven.py"): [
        ("the certified policy goes by the cuts", '"certified", np.inf', '"certified", 0.0'),
        (
            "cuts hold at any state",
            "np.where(future.covers(states), future.below(states), -np.inf)",
            "future.below(states)",
        ),
        ("an old file's cuts hold at any state", "else _reachable(task)", "else np.array(boxes) + [[-99], [99]]"),
    ],
    ("cuts/partition.py", "integers/test_search.py"): [
        ("a cut goes to a larger cell unlowered", "if not (least[cuts[:, -2] == 0] > 0).any():", "if False:"),
        ("a split skips a whole number", "np.floor(at) + 1) if", "np.floor(at) + 2) if"),
        ("cuts hold between whole states", " and (lattice == np.rint(lattice)).all()", ""),
    ],
    ("cuts/points.py", "integers/test_search.py"): [
        ("a step down costs what a step up does", "-step * slopes[1, j]", "-step * slopes[0, j]"),
    ],
    ("engine/integers/structure.py", "integers/test_search.py"): [
        ("a fraction of a whole number is whole", "(multiples != np.rint(multiples)) | ~factors", "~factors"),
        ("every observation is whole", " | ~factors[factor]", ""),
    ],
    ("solvers/master.py", "engine/test_multi_cut.py"): [
        ("the duals are taken to sum to one", "whole[:-1] / total, float(whole[-1] / total)", "whole[:-1], whole[-1]"),
        ("a piece's cuts are not averaged", "totals[owner] += dual", "totals[owner] = 1.0"),
        ("the adversary's constant is dropped", "whole[-1] += dual * constant", "pass"),
    ],
    ("engine/backward/multi_cut.py", "engine/test_multi_cut.py"): [
        ("the second stage is not discounted", "self._transition.discount * self._weights", "self._weights"),
        ("children weigh the same", "transition.outcome_chances if", "np.full(count, 1 / count) if"),
        ("a group's outcomes weigh the same", "shares / self._weights[group]", "1 / np.bincount(group)[group]"),
    ],
    ("oracles/adversaries/search/proofs.py", "adversaries/test_proofs.py"): [
        ("the way back is free", "bases += (back * lengths).sum(axis=(1, 2))", "pass"),
        ("gentle directions gain nothing", "rates, claim.growth.rates))", "rates, 0.0))"),
        ("a branch goes only one way", "in enumerate(WAYS):", "in enumerate(WAYS[:1]):"),
        (
            "cells left unsplit are forgotten",
            "self._ball.total(np.maximum(settled, known),",
            "self._ball.total(known,",
        ),
    ],
    ("oracles/adversaries/search/ball.py", "adversaries/test_proofs.py"): [
        ("the budget is free", " + price * self.budget)", ")"),
    ],
    ("oracles/adversaries/search/slopes.py", "adversaries/test_proofs.py"): [
        ("a slope is not per unit", "lenient=True)) / sizes", "lenient=True)) / sizes**2"),
    ],
    ("app/solving/warm.py", "solving/test_warm.py"): [
        ("unchecked bounds are kept", " or not learnt(earlier).sound:", ":"),
        ("another model's bounds are kept", "if what := difference(", "if what := False and difference("),
        ("a user's function is trusted", "if any(form.user_functions for form in task.compiled.forms):", "if False:"),
        ("a user's set is trusted", 'if any(each["kind"] == "custom" for each in sets):', "if False:"),
        ("another set's bounds are kept", "sets != learnt(earlier).task.described() or ", ""),
        ("cuts are kept beyond their domain", "kept -= set(part)", "pass"),
    ],
}


def outcome(source: str, tests: str, old: str = "", new: str = "") -> str:
    """The copy keeps the compiled kernels, so only a broken one is compiled again."""
    text = (CHECKOUT / "ddp" / source).read_text("utf-8")
    if old and text.count(old) != 1:
        return "STALE"
    with tempfile.TemporaryDirectory() as folder:
        for part in ("ddp", "cuts", "oracles", "problems", "tests", "benchmarks"):
            shutil.copytree(CHECKOUT / part, Path(folder, part))
        shutil.copy(CHECKOUT / "pyproject.toml", folder)
        Path(folder, "ddp", source).write_text(text.replace(old, new), "utf-8")
        command = [sys.executable, "-m", "pytest", "-qx", "--tb=no", *(f"tests/{name}" for name in tests.split())]
        code = subprocess.run(command, cwd=folder, capture_output=True, check=False).returncode
    return {0: "PASSES", 1: "caught"}.get(code, "CANNOT RUN")


def main(words: list[str]) -> int:
    chosen = [
        (source, tests, *each)
        for (source, tests), breaks in BREAKS.items()
        for each in breaks
        if not words or any(word in f"{source} {each[0]}" for word in words)
    ]
    if not chosen or outcome(chosen[0][0], " ".join({each[1] for each in chosen})) != "PASSES":
        raise SystemExit("No break matches, or its tests fail with nothing broken.")
    caught = 0
    for source, tests, what, old, new in chosen:
        print(f"{(found := outcome(source, tests, old, new)):10} {source}: {what}", flush=True)
        caught += found == "caught"
    print(f"{caught} of {len(chosen)} breaks are caught")
    return int(caught < len(chosen))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
