"""One step of many probes, which measure where a stage adds to the gap.

At a state and an observation, the upper answer hands on a mixture of points. So the gap there is the mixture of the
points' own gaps, plus a *local error*, which a new cut and point near the next state would remove.
"""

import numpy as np

from ddp.arrays import Floats, Ints
from ddp.oracles.adversaries.samples import BuiltIn
from ddp.solvers.native.vertices import HEIGHT, WEIGHT
from ddp.solvers.programs.layout import Side


def can_probe(oracle: BuiltIn) -> bool:
    stage = oracle.stage
    return oracle.listed() is not None and not stage.form.functions and stage.solver(Side.ABOVE).native is not None


def probe(oracle: BuiltIn, states: Floats, picks: Ints, rng: np.random.Generator) -> Floats:
    """Rows of (a point of the mixture to go on from, a trial state, the local error), in any order.

    Probe i is at `states[i]`, and sees the listed observation `picks[i]`. Infeasible probes are lost. So are all on a
    worker that cannot probe, as where the native solver has taken a stage over on another worker only.
    """
    stage, observations, order = oracle.stage, oracle.listed(), np.argsort(picks, kind="stable")
    if observations is None or stage.future is None or not len(stage.future.points) or not can_probe(oracle):
        return np.zeros((0, 2 * states.shape[1] + 1))
    states, seen = states[order], observations[picks[order]]
    below = stage.solver(Side.BELOW).solve(states, seen, lenient=True)
    above, vertices = stage.solver(Side.ABOVE).mixtures(states, seen)
    rows = np.flatnonzero(below.solved & above.solved & (vertices[:, 0, WEIGHT] > 0))
    vertices, low, high = vertices[rows], below.states[rows], above.states[rows]
    used, gaps = vertices[..., WEIGHT] > 0, np.zeros(vertices.shape[:2])
    gaps[used] = vertices[used, HEIGHT] - stage.future.below(vertices[used, :HEIGHT])
    errors = above.ceilings[rows] - below.values[rows] - (gaps * vertices[..., WEIGHT]).sum(axis=1)
    trials = (low + high) / 2
    sums = vertices[..., WEIGHT].cumsum(axis=1)
    drawn = vertices[np.arange(len(rows)), (sums < rng.random((len(rows), 1)) * sums[:, -1:]).sum(axis=1), :HEIGHT]
    return np.column_stack((drawn, trials, np.clip(errors, 0.0, 1e100)))
