"""Both approximations of every cost-to-go that integers reach, with the solvers of the stages that use them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ddp.arrays import Floats
from ddp.cuts.partition import Partition
from ddp.cuts.points import Points
from ddp.cuts.records import stacked, unstacked
from ddp.cuts.value import ValueFunction
from ddp.engine.graph.task import Task
from ddp.engine.integers.structure import incoming_whole, whole_states
from ddp.model.forms.form import Form
from ddp.model.forms.intervals import Box
from ddp.solvers.hull import above
from ddp.solvers.integers.programs import Effort
from ddp.solvers.integers.stage import IntegerStage, Steering, within_hull
from ddp.solvers.programs.scaling import Scaling, Units, for_sizes

#: The tables that a saved policy has for each node, and their columns beside the state's, if they hold one.
_PARTS = {"splits": (3, False), "cell_cuts": (3, True), "single_points": (1, True), "held_slopes": (3, False)}


class Futures:
    """The cuts of the `relaxed` value functions hold here too, and their points do where no integer is ahead."""

    def __init__(self, task: Task, relaxed: Sequence[ValueFunction], ranges: Sequence[Box], effort: Effort) -> None:
        self.task, self.relaxed, self.effort = task, relaxed, effort
        self.units = Units.of([for_sizes(form) for form in task.compiled.forms], task.initial)
        self._whole = whole_states(task.compiled)
        self.partitions = []
        for (low, high), whole in zip(ranges, self._whole, strict=True):
            low, high = np.where(whole, np.ceil(low - 1e-6), low), np.where(whole, np.floor(high + 1e-6), high)
            self.partitions.append(Partition(low, np.maximum(low, high), whole))
        self.points = [Points(len(task.initial)) for _ in ranges]
        self._stages: dict[int, IntegerStage] = {}
        self._steerings: dict[int, Steering] = {}
        for node in range(len(ranges)):
            self.adopt(node)

    def __getstate__(self) -> dict[str, Any]:
        """The solvers are made again where they are needed."""
        return vars(self) | {"_stages": {}, "_steerings": {}, "effort": Effort(self.effort.solver)}

    def scaling(self, form: Form) -> Scaling:
        return self.units.scaling(for_sizes(form))

    def adopt(self, node: int) -> None:
        """Take over the cuts that the relaxation has now."""
        self.partitions[node].adopt(self.relaxed[node].cuts.entries, self.relaxed[node].feasibility_cuts.entries)

    def stage(self, node: int) -> IntegerStage:
        if node not in self._stages:
            compiled = self.task.compiled
            form, whole = compiled.forms[node], incoming_whole(compiled, self._whole, node)
            future = self.partitions[node] if compiled.topology.children[node] else None
            self._stages[node] = IntegerStage(form, self.scaling(form), whole, future, self.effort)
        return self._stages[node]

    def steering(self, node: int) -> Steering:
        if node not in self._steerings:
            form = self.task.compiled.forms[node]
            self._steerings[node] = Steering(form, self.scaling(form), self.points[node].slopes, self.effort)
        return self._steerings[node]

    def within_hull(self, node: int) -> IntegerStage | None:
        """A stage with no integer ahead, against its future's points and rays. None while it has no point."""
        if not len(self.relaxed[node].points):
            return None
        form = within_hull(self.task.compiled.forms[node], self.relaxed[node])
        return IntegerStage(form, self.scaling(form), np.zeros(form.incoming, bool), None, self.effort)

    def above(self, node: int, states: Floats) -> Floats:
        """A number over a node's cost-to-go at each state; infinite at a row of NaN."""
        if node in self.task.nonconvex:
            return self.points[node].above(states)[0]
        values, known = np.zeros(len(states)), ~np.isnan(states).any(axis=1)
        if self.task.compiled.topology.children[node] and known.any():
            values[known] = above(self.relaxed[node], states[known], self.task.units, self.effort.stop)
        return np.where(known, values, np.inf)

    def record(self) -> dict[str, Any]:
        own = [(*cells.record(), *points.record()) for cells, points in zip(self.partitions, self.points, strict=True)]
        record: dict[str, Any] = {"ranges": np.array([partition.boxes[0].ravel() for partition in self.partitions])}
        for part, tables in zip(_PARTS, zip(*own, strict=True), strict=True):
            record |= stacked(part, tables)
        return record

    @staticmethod
    def restored(task: Task, relaxed: Sequence[ValueFunction], record: Mapping[str, Any], effort: Effort) -> "Futures":
        size = len(task.initial)
        futures = Futures(task, relaxed, list(record["ranges"].reshape(len(relaxed), 2, size)), effort)
        tables = [unstacked(record, part, len(relaxed), own + size * state) for part, (own, state) in _PARTS.items()]
        for node, (splits, cuts, points, slopes) in enumerate(zip(*tables, strict=True)):
            futures.partitions[node].restore(splits, cuts)
            futures.points[node].restore(points, slopes)
        return futures
