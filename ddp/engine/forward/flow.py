"""Many paths that go through the graph together, a layer at a time."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from ddp.arrays import Floats
from ddp.engine.graph.layers import Family, Layer
from ddp.engine.graph.network import Network

#: Paths follow a cycle for about this many steps a round, or two laps, and go on from there in the next.
_STEPS = 24
#: Takes the rows that have come to each of some children, and gives the rows that leave each.
Move = Callable[[list[tuple[int, Floats]]], list[Floats]]
#: The chances with which a path goes from a node to each of its children.
Chances = Callable[[int], Floats]


def laps(layer: Layer) -> int:
    return max(2, _STEPS // len(layer.families)) if layer.cycle else 1


class Flow:
    def __init__(self, network: Network, layers: Sequence[Layer]) -> None:
        self._network, self._layers = network, layers
        self._under_way: dict[int, Floats] = {}

    def run(self, paths: Floats, move: Move, chances: Chances, rng: np.random.Generator) -> None:
        """Send these paths from the root, and as many of those that were left on a cycle."""
        network, carried = self._network, max(1, sum(map(len, self._under_way.values())))
        waiting = defaultdict(list, {network.start: [paths]})
        for node, rows in self._under_way.items():
            waiting[node].append(rng.permutation(rows)[: max(1, len(paths) * len(rows) // carried)])
        for layer in self._layers:
            for family in layer.families * laps(layer):
                arrivals = self._route(family, waiting, chances, bool(layer.cycle), rng)
                for (child, _), rows in zip(arrivals, move(arrivals), strict=True):
                    if len(rows):
                        waiting[child].append(rows)
        self._under_way = {node: np.concatenate(rows) for node, rows in waiting.items() if node in network.cyclic}

    def _route(
        self, family: Family, waiting: dict[int, list[Floats]], chances: Chances, cyclic: bool, rng: np.random.Generator
    ) -> list[tuple[int, Floats]]:
        """Share the paths that wait at a family's parents among those children that have a future."""
        network, bound = self._network, defaultdict(list)
        for parent in (parent for parent in family.parents if parent in waiting):
            rows, children = np.concatenate(waiting.pop(parent)), network.children[parent]
            if cyclic:  # the far future counts for less, though not by the whole discount
                rows = rows[rng.random(len(rows)) < network.transitions[parent].discount ** 0.5]
            if len(children) == 1:
                bound[children[0]].append(rows)
                continue
            picks = np.minimum(chances(parent).cumsum().searchsorted(rng.random(len(rows))), len(children) - 1)
            for k in np.unique(picks).tolist():
                bound[children[k]].append(rows[picks == k])
        arrivals = [(child, np.concatenate(parts)) for child, parts in bound.items() if network.children[child]]
        return [(child, rows) for child, rows in arrivals if len(rows)]
