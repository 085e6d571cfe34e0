"""The nodes in the order of a sweep, grouped so that a child is solved once for all its parents."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ddp.arrays import Mask
from ddp.engine.graph.network import Network


class Family(NamedTuple):
    """Nodes of one layer that are linked by common children. `edges[i, k]` says if parent i has child k."""

    parents: list[int]
    children: list[int]
    edges: Mask


class Layer(NamedTuple):
    """Families that follow one another. If there is a `cycle`, they are its nodes, and some edges lead back."""

    families: list[Family]
    cycle: list[int]


def layers(network: Network) -> list[Layer]:
    """Parents first. Nodes with no children are left out."""
    depth, plain, cycles = {network.start: 0}, defaultdict(list), defaultdict(list)
    plain[0].append(network.start)
    for part in network.components:
        own = 1 + max(depth[parent] for node in part for parent in network.parents[node] if parent in depth)
        depth.update(dict.fromkeys(part, own))
        if part[0] in network.cyclic:
            cycles[own].append(part)
        elif network.children[part[0]]:
            plain[own].append(part[0])
    found = []
    for level in sorted({*plain, *cycles}):
        if plain[level]:
            found.append(Layer(_families(network, plain[level]), []))
        for part in cycles[level]:
            found.append(Layer([f for ring in _rings(network, part) for f in _families(network, ring)], part))
    return found


def _rings(network: Network, part: list[int]) -> list[list[int]]:
    """A cycle's nodes by their distance from its entrances."""
    left = set(part)
    ring = [node for node in part if any(parent not in left for parent in network.parents[node])]
    rings = []
    while ring:
        rings.append(ring)
        left -= set(ring)
        ring = sorted({child for node in ring for child in network.children[node]} & left)
    # Where every step can lead to every node, as among regimes, one family shares all the solves.
    return [part] if any(node in network.children[node] for node in part) and len(part) <= 64 else rings


def _families(network: Network, nodes: list[int]) -> list[Family]:
    users = defaultdict(list)
    for node in nodes:
        for child in network.children[node]:
            users[child].append(node)
    families, seen = [], set()
    for first in nodes:
        if first in seen:
            continue
        seen.add(first)
        parents, columns = [first], dict[int, int]()
        for parent in parents:  # which grows meanwhile
            for child in network.children[parent]:
                if child not in columns:
                    columns[child] = len(columns)
                    parents += [other for other in users[child] if other not in seen]
                    seen.update(users[child])
        edges = np.zeros((len(parents), len(columns)), bool)
        for i, parent in enumerate(parents):
            edges[i, [columns[child] for child in network.children[parent]]] = True
        families.append(Family(parents, list(columns), edges))
    return families
