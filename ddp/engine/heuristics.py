"""The settings that pace the loop and its passes. None of them can make a bound wrong.

Work is in seconds of a nominal machine, counted from pivots and calls (see `solvers/stage.py`), so that a run repeats.
benchmarks/ablations.py switches each field off in turn.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Heuristics:
    # The schedule.
    #: The work that a pass may spend on its preparations at once, and that classical SDDP waits for such a pass.
    head_start: float = 0.1
    #: Dearer preparations wait until they are this share of the run's work so far.
    saving: float = 0.6
    #: The least share of the work for any pass, so that its rate of gain stays known.
    least_share: float = 0.04
    #: With more states than this, points cannot fill their space, and the policy rests on classical SDDP.
    few_states: int = 8
    #: Its share while it is still learning. It has nearly all the work while the gap is over `out_of_reach`.
    classical_share: float = 0.65
    out_of_reach: float = 0.99
    #: It is learning while (what it would add to the lower bound in the run's work again) * (the gap) exceeds this.
    learning: float = 1e-3

    # All paths.
    #: The share of the present gap that solvers may leave open, over the whole horizon.
    looseness: float = 0.05
    #: The weight of the mean observation and of the last path's state in the first classical path, with several states.
    damping: float = 0.25
    #: The classical paths over which that weight fades to zero.
    damped_paths: int = 80

    # The pass that is guided by the gap.
    #: The new states between two renewals of the points, as a share of the kept points.
    growth: float = 1.2
    #: Paths go one at a time, each learning from the last, while a layer keeps no more points than this.
    few_points: int = 12
    #: Up to ten stages, this many paths go one at a time with no renewal. A longer horizon gets fewer.
    single_paths: int = 60
    #: The share of a round's new states that probes choose.
    probed: float = 0.8
    #: A renewal on a cycle is repeated up to this often, while that narrows the gap by a tenth.
    repeats: int = 6

    # Shared planes.
    #: Classical paths come first, for this much work. Against few cuts, planes from other outcomes say little.
    classical_start: float = 2.0
    #: The outcomes that are solved at each state, and the cuts from planes that each of those solves may make.
    solved_outcomes: int = 3
    plane_cuts: int = 2
    #: The most paths in a round, planes of a node, and cuts that a node keeps for the policy.
    batch: int = 12
    planes: int = 3000
    kept_cuts: int = 3000

    #: The fewest states for which independent parts are looked for.
    parted_states: int = 4
    #: While parts under prices are still gaining, the whole model gets this much work for each unit of theirs.
    whole_per_priced: float = 0.25

    # The trust region.
    #: The fewest states for which it is tried.
    region_states: int = 10
    #: The most outcomes of the first stage, each of which has a master problem.
    masters: int = 32
    #: Under the mean, the second stage's outcomes are merged into this many groups, with a cut for each.
    groups: int = 100

    # The whole tree.
    #: Its price in work: this much, and this much for each of its coefficients.
    tree_price: float = 0.25
    tree_price_per_entry: float = 3e-6


#: What `ddp.solve` runs with.
DEFAULT = Heuristics()
