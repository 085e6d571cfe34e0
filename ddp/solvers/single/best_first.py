"""Best-first branch and bound, for searches whose nodes go to an outside solver."""

import heapq
from collections.abc import Callable, Sequence
from itertools import count
from typing import TypeVar

import numpy as np

Node = TypeVar("Node")


def best_first(
    root: Node, bound: float, expand: Callable[[Node], tuple[float, Sequence[Node]]], done: Callable[[float], bool]
) -> float:
    """A lower bound on the optimum: the least of the leaves' bounds. `bound` is the root's so far.

    `expand` gives a node's own bound, and children that cover it, or none if it is a leaf. The search ends once `done`
    is true of the least bound that waits.
    """
    order = count()
    waiting = [(bound, next(order), root)]
    settled = np.inf
    while waiting and not done(waiting[0][0]):
        inherited, _, node = heapq.heappop(waiting)
        own, children = expand(node)
        bound = max(inherited, own)
        if not children:
            settled = min(settled, bound)
        for child in children:
            heapq.heappush(waiting, (bound, next(order), child))
    return min(settled, waiting[0][0] if waiting else np.inf)
