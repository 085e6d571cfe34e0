"""Which forward pass runs next: each gets a share of the work, by what it has lately gained for its work.

A round of work w credits every running pass with its share of w, and debits w from the one that ran. The pass with the
most credit runs next, as in weighted fair queueing. Work is counted and not timed, so a run repeats.
"""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from ddp.engine.heuristics import Heuristics
from ddp.engine.protocols import ForwardPass

#: How many times dearer the first upper bound may be, once the iterations run short.
_URGENT = 20
#: The same, while classical SDDP has no share to keep.
_SETTLED = 4
#: The share of classical SDDP while the upper bound is out of reach.
_MOST_SHARE = 0.95


class Account:
    """One pass's totals after each of its rounds. Gains are relative moves of the run's bounds."""

    def __init__(self, forward: ForwardPass) -> None:
        self.forward = forward
        self.credit = 0.0
        self.share = 1.0
        self.work = [0.0]
        self.lower_gains = [0.0]
        self.gains = [0.0]
        #: The iteration at which its last round began.
        self.last = -1

    def rate(self, gains: list[float]) -> float:
        """The gain for each unit of work, over the second half of its own work and at least two rounds."""
        start = max(min(bisect_left(self.work, self.work[-1] / 2), len(self.work) - 3), 0)
        return (gains[-1] - gains[start]) / (self.work[-1] - self.work[start])


class Schedule:
    def __init__(self, passes: Sequence[ForwardPass], heuristics: Heuristics, many_states: bool) -> None:
        """`passes` start with classical SDDP. Of those that run, the last is the one that can close the gap."""
        self._heuristics = heuristics
        self._many_states = many_states
        self.accounts = [Account(forward) for forward in passes]
        self.accounts[0].credit = -heuristics.head_start
        self._running = self.accounts[:1]
        #: Whether a pass that could give the first upper bound is still waiting for its turn.
        self._awaited = False
        self._floor = 0.0
        self._work = 0.0
        self._paths = 0
        #: The iterations by which every pass that was still to be heard had run once more.
        self.laps = [0]

    def savings(self, urgent: bool, whole: bool = False) -> float:
        """The work that a pass may spend on preparations now. Only the first upper bound is hurried."""
        saving = self._heuristics.saving * (1 if self._floor or whole else _SETTLED)
        return (self._heuristics.head_start + saving * self._work) * (_URGENT if urgent and not whole else 1)

    def patience(self) -> float:
        """The work after which the whole tree can be afforded. A round of dear integer programs gives way then."""
        prices = [price for own in self.accounts if own.forward.whole and (price := own.forward.price()) > 0]
        return (min(prices, default=np.inf) - self.savings(False, True)) / self._heuristics.saving

    def next(self, gap: float, idle: Sequence[ForwardPass], urgent: bool) -> Account:
        """`gap` is the relative one. An `urgent` round goes to the pass that can give an upper bound."""
        if len(self.accounts) == 1:
            return self.accounts[0]
        prices = {own: own.forward.price() for own in self.accounts if own.forward not in idle}
        self._running = [own for own, price in prices.items() if price == 0]
        self._awaited = gap == np.inf and any(0 < price < np.inf for price in prices.values())
        self._share(gap)
        for own, price in prices.items():
            if price < 0 or 0 < price <= self.savings(urgent, own.forward.whole):
                return own
        if urgent or len(self._running) == 1:
            return self._running[-1]
        return max(reversed(self._running), key=lambda own: own.credit)

    def seconds(self, account: Account, left: float, pace: float) -> float:
        """What is the pass's own of the seconds `left`, if a unit of work takes `pace` seconds."""
        if left == np.inf or account.forward.whole and account not in self._running:
            return left
        share = 1 - self._floor
        # Where classical SDDP has next to no share, it must not cut a last round short.
        if share > 0.85 or account is self.accounts[0] or self._running == [account]:
            return left
        return float(np.clip(share * left + pace * account.credit, 0.02 * left, left))

    def charge(self, account: Account, work: float, paths: int, gains: tuple[float, float], by_path: bool) -> None:
        """Book a round. With `by_path`, as when iterations are limited, no path costs less than the mean one."""
        self._work += work
        account.last = self._paths
        self._paths += paths
        cost = max(work, by_path * paths * self._work / max(self._paths, 1), 1e-9)
        account.work.append(account.work[-1] + cost)
        account.lower_gains.append(account.lower_gains[-1] + gains[0])
        account.gains.append(account.gains[-1] + sum(gains))
        if account in self._running:
            for own in self._running:
                own.credit += own.share * cost
            account.credit -= cost
        if not self._awaited and all(own.last >= self.laps[-1] or own.credit < 0 > own.last for own in self._running):
            self.laps.append(self._paths)

    def _share(self, gap: float) -> None:
        running, heuristics = self._running, self._heuristics
        self._floor = self._classical_floor(gap)
        if len(running) == 1:
            running[0].share = 1.0
            return
        others = [own for own in running if own is not self.accounts[0]]
        rates = {own: own.rate(own.gains) for own in others if len(own.work) > 1}
        best = max(rates.values(), default=0.0)
        weights = [(rates[own] / best) ** 2 if own in rates and best > 0 else float(own.last < 0) for own in others]
        weights[-1] = max(weights[-1], sum(weights[:-1]) * (gap == np.inf), 1e-9)
        if len(others) < len(running):
            weights.insert(0, sum(weights) * self._floor / (1 - self._floor))
        spare = 1 - heuristics.least_share * len(running)
        for own, weight in zip(running, weights, strict=True):
            own.share = heuristics.least_share + spare * weight / sum(weights)

    def _classical_floor(self, gap: float) -> float:
        """The share of classical SDDP. Sweeps raise the lower bound too, but with many states serve no policy."""
        classical, heuristics, gap = self.accounts[0], self._heuristics, min(gap, 1.0)
        if not self._many_states or classical not in self._running or any(own.forward.sampled for own in self._running):
            return 0.0
        if len(classical.work) == 1:
            return heuristics.classical_share
        if not min(classical.rate(classical.lower_gains) * self._work, gap) * gap > heuristics.learning:
            return 0.0
        return _MOST_SHARE if gap > heuristics.out_of_reach else heuristics.classical_share

    def upper_bound_waits(self) -> bool:
        """Whether the rays or the corners are still too dear to have been begun."""
        return any(not own.forward.whole and 0 < own.forward.price() < np.inf for own in self.accounts)

    def method(self) -> str:
        """A sentence on the passes that ran, with their shares of the work."""
        ran = sorted((own for own in self.accounts if len(own.work) > 1), key=lambda own: -own.work[-1])
        if len(ran) < 2:
            return f"It ran {ran[0].forward.name}." if ran else ""
        total = sum(own.work[-1] for own in ran)
        *parts, last = (f"{own.forward.name} ({own.work[-1] / total:.0%})" for own in ran)
        return f"It shared its work among {', '.join(parts)} and {last}."
