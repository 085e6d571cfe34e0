"""What `policy.estimate` gives, and how its parts are put together."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ddp.display import Summary, formatter
from ddp.engine.progress import History
from ddp.errors import ModelError
from ddp.model.limits import PATH_LIMIT, too_many
from ddp.policies.estimation.exact import exact_value
from ddp.policies.estimation.interval import upper_limit
from ddp.policies.estimation.paths import SCOUTS, residual_sums
from ddp.policies.estimation.risk import pessimistic_sums
from ddp.policies.estimation.tree import Tree, is_two_sided

#: A tree with no more distinct states at any step than this, or than there are paths, is listed whole.
LISTED = 256
#: A pessimistic end tells something if it is within the mean's own size, or this many times the hopeful interval.
_WIDER = 10


@dataclass(frozen=True, repr=False)
class Estimate(Summary):
    """A policy's objective, with a confidence interval from `low` to `high`. It is statistical, and proves nothing.

    Where sampling gives no pessimistic end, that end is the proven bound of a certified policy, and otherwise infinite.
    """

    mean: float
    low: float
    high: float
    confidence: float
    paths: int
    #: What is estimated, such as "expected cost" or "risk-adjusted reward".
    quantity: str
    #: Whether the policy reaches so few states that all were listed, and nothing was left to chance.
    exact: bool
    #: Whether `mean` is against one adversary of those that the set allows, so that the worst case may be worse.
    hopeful: bool = False

    def sentence(self) -> str:
        """The estimate in words, for a note or a report."""
        mean, low, high = map(formatter([self.mean, self.low, self.high], digits=7), (self.mean, self.low, self.high))
        said = f"The policy's {self.quantity} is estimated at {mean}"
        if self.exact:
            return f"{said}, over all its paths."
        sure, source = f"{100 * self.confidence:.4g}% confidence", f"from {self.paths:,} paths"
        if np.isfinite(self.high - self.low):
            said += f", with a {sure} interval of {low} to {high} {source}."
        else:
            side = f"at least {low}" if np.isfinite(self.low) else f"at most {high}"
            said += f", and with {sure} {side}, {source}. There is no pessimistic end."
        return said + " That mean is against the best adversary found, so it errs on the hopeful side." * self.hopeful

    def _summary(self) -> dict[str, Any]:
        return {
            self.quantity: self.mean,
            "low": self.low,
            "high": self.high,
            "confidence": f"{100 * self.confidence:.4g}%",
            "paths": "all" if self.exact else f"{self.paths:,}",
        } | ({"side": "hopeful: against the best adversary found"} if self.hopeful else {})


def check_arguments(paths: Any, confidence: Any = 0.95, seed: Any = 0) -> None:
    if not isinstance(paths, Integral) or int(paths) < 2:
        raise ModelError(f"An estimate needs a whole number of at least 2 paths, not {paths!r}.")
    if int(paths) > PATH_LIMIT:
        raise too_many("The estimate asks for", int(paths), "paths", PATH_LIMIT)
    if not isinstance(confidence, Real) or not 0 < float(confidence) < 1:
        raise ModelError(f"The confidence must lie between 0 and 1, such as 0.95, not {confidence!r}.")
    if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
        raise ModelError(f"`seed` must be a whole number of at least 0, not {seed!r}.")


def estimate(tree: Tree, history: History, paths: int, confidence: float, seed: int | None) -> Estimate:
    """The estimate for the policy of this tree, whose solve had this history."""
    check_arguments(paths, confidence, seed)
    paths, confidence, sense = int(paths), float(confidence), tree.task.compiled.sense
    exact = exact_value(tree, max(paths, LISTED))
    if exact is None:
        mean, low, high = _sampled(tree, history, paths, (1 - confidence) / 2, np.random.default_rng(seed))
    else:
        mean = low = high = exact
    rounding = tree.task.rounding(mean)
    low, high = sorted((sense * (low - rounding), sense * (high + rounding)))
    quantity = f"{'risk-adjusted' if tree.averse else 'expected'} {'cost' if sense > 0 else 'reward'}"
    return Estimate(
        sense * mean + 0.0, low, high, confidence, paths, quantity, exact is not None, tree.averse and exact is None
    )


def _sampled(
    tree: Tree, history: History, paths: int, miss: float, rng: np.random.Generator
) -> tuple[float, float, float]:
    """The mean and its limits, in the minimised sense."""
    lower, upper, sense = -np.inf, np.inf, tree.task.compiled.sense
    if history:
        lower, upper = sorted((sense * history[-1].lower_bound, sense * history[-1].upper_bound))
    # With many states the sums are too varied for a rare outcome to hide.
    scouts = min(SCOUTS, max(paths // 8, 4)) if tree.task.many_states else SCOUTS
    first = paths // 3 if tree.averse and not tree.topology.cyclic else 0
    earlier = residual_sums(tree, first, rng, 0).paths if first else np.zeros(0)
    sums = residual_sums(tree, paths - first, rng, scouts)
    sums, tree.excess = sums._replace(paths=np.append(earlier, sums.paths)), {}
    mean = float(sums.paths.mean())
    rounding = tree.task.rounding(mean)
    # A path not met may stray as far as one outcome moves the value, but hardly adds more than the proven gap.
    unseen = min(sums.spread, paths * (upper - lower) if tree.task.lipschitz is None else np.inf)
    low = -upper_limit(-sums.paths, -sums.scouts, unseen, rounding, miss)
    high = upper_limit(sums.paths, sums.scouts, unseen, rounding, miss) if is_two_sided(tree.task) else np.inf
    if tree.averse and high < np.inf:
        above = pessimistic_sums(tree, paths + scouts, sums.remaining, rng)
        end = max(high, upper_limit(above, above[:0], unseen, rounding, miss))
        high = end if end - mean <= max(abs(mean), _WIDER * (high - low)) else np.inf
    mean = max(mean, lower) if tree.averse else mean  # no policy beats the proven bound
    return mean, max(low, min(lower, mean)), min(high, max(upper, mean)) if tree.certified else high
