"""A multistage model: one compiled stage for each node of a graph."""

from collections.abc import Callable, Collection, Hashable, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from ddp.arrays import Floats
from ddp.errors import ModelError
from ddp.model.arguments import checked_unit
from ddp.model.draft import Draft
from ddp.model.forms.alignment import dimension_of, distinct, is_index
from ddp.model.forms.axes import Dimension, quoted, spelled
from ddp.model.forms.form import Axis, Form
from ddp.model.forms.labels import Labelling, plain
from ddp.model.forms.sharing import interned
from ddp.model.graphs.locating import Centres, centres_of
from ddp.model.legend import Legend, named_blocks
from ddp.model.limits import MODEL_LIMIT, check_nodes, too_many
from ddp.model.linking import link
from ddp.model.reductions.beliefs import Hidden, hidden_sets, with_belief
from ddp.model.reductions.prices import find_prices
from ddp.model.reductions.terminal import Ending, end_with, ending_of
from ddp.model.stage import Stage
from ddp.model.topology import Topology


class Compiled(NamedTuple):
    """A model as plain data. `forms[i]` belongs to `topology.nodes[i]`, and minimises `sense` times the objective."""

    topology: Topology
    forms: tuple[Form, ...]
    initial: Floats
    sense: int
    #: The objective's unit.
    unit: str = ""
    #: The labels of a chain's stages, if the user gave them.
    calendar: Dimension | None = None
    #: On a fitted lattice, what finds the nodes of a path.
    centres: Centres | None = None
    #: The sets of nodes that the planner cannot tell apart.
    hidden: Hidden = ()

    @property
    def drifts(self) -> bool:
        """Whether it has prices or hidden nodes."""
        return bool(self.hidden) or any(form.rewrites.products for form in self.forms)

    def require_no_drift(self, what: str) -> None:
        if self.drifts:
            raise ModelError(
                f"{what} cannot take {'hidden nodes' if self.hidden else 'a state that multiplies a decision'}."
            )

    @property
    def legend(self) -> Legend:
        return Legend(self.unit, named_blocks(self.forms), self.calendar)

    @property
    def opening(self) -> int:
        """How many nodes come before the user's own: one where a first stage decides ahead, and otherwise none."""
        return int(self.forms[0].rewrites.opening)

    @property
    def origin(self) -> int:
        """The node whose children are the user's first stages."""
        return 0 if self.opening else self.topology.root

    @property
    def stages(self) -> tuple[Form, ...]:
        """The forms of the user's own nodes."""
        return self.forms[self.opening :]

    def number(self, node: Hashable) -> int:
        """The number of a node that a user names."""
        try:
            return self.topology.number[node]
        except (KeyError, TypeError):
            if self.calendar and isinstance(node, Hashable):
                for label in (plain(node), spelled(node)):
                    if label in self.calendar.places:
                        return self.opening + self.calendar.places[label]
            nodes = self.topology.nodes[self.opening :]
            known = ", ".join(map(quoted, nodes if len(nodes) < 7 else nodes[:5])) + ("" if len(nodes) < 7 else ", ...")
            raise ModelError(f"The model has no stage {quoted(node)} that can be reached. It has {known}.") from None


class Model:
    """A model from a function `stage(s, node)`, which is called once for each node, at once.

    Give `stages` for the chain 0 .. stages - 1, or as its labels, such as dates. Or give a `graph` whose edges carry
    `probability` and start at `ddp.ROOT`. Each step after the first is multiplied by `discount`. `unit` is the
    objective's.

    `hidden` lists sets of nodes that the planner cannot tell apart. `terminal=(policy, node)` ends the model on that
    policy's cuts after that node.
    """

    __slots__ = ("_compiled",)
    _compiled: Compiled

    def __init__(
        self,
        stage: Callable[[Stage, Any], object],
        stages: Any = None,
        *,
        discount: float = 1.0,
        graph: Any = None,
        unit: str = "",
        hidden: Collection[Collection[Hashable]] = (),
        terminal: tuple[Any, Hashable] | None = None,
    ) -> None:
        if not callable(stage):
            raise ModelError(f"A model needs a function stage(s, t) first, not {type(stage).__name__}.")
        if (stages is None) == (graph is None):
            raise ModelError("A model needs either `stages` or `graph`, and not both.")
        if not isinstance(discount, Real) or not 0 < float(discount) <= 1:
            raise ModelError(f"The discount must be above 0 and at most 1, not {discount!r}.")
        unit, calendar = checked_unit(unit), None
        if stages is not None:
            nodes, calendar = _chain(stages)
            topology = Topology.chain(nodes, float(discount))
        else:
            # Whoever gives a `discount` has not put one in the last digits of the edges.
            topology = Topology.of(graph, float(discount), warn=discount == 1)
        compiled = _compile(stage, topology, None if terminal is None else ending_of(terminal))
        if sets := hidden_sets(hidden, compiled.topology, compiled.forms):
            forms, initial = with_belief(compiled.forms, compiled.initial, sets)
            compiled = compiled._replace(forms=interned(forms), initial=initial, hidden=sets)
        if any(form.rewrites.products for form in compiled.forms):
            find_prices(compiled.forms)
        centres = None if graph is None else centres_of(graph, compiled.forms)
        object.__setattr__(self, "_compiled", compiled._replace(unit=unit, calendar=calendar, centres=centres))

    @classmethod
    def _of(cls, compiled: Compiled) -> "Model":
        model = cls.__new__(cls)
        object.__setattr__(model, "_compiled", compiled)
        return model

    @property
    def nodes(self) -> tuple[Hashable, ...]:
        """The nodes that can be reached, parents first. For a chain these are 0 .. stages - 1, or its labels."""
        return self._compiled.topology.nodes[self._compiled.opening :]

    @property
    def graph(self) -> Any:
        """A copy of the policy graph, with the discount in its probabilities."""
        topology = self._compiled.topology
        return (topology.closed() if self._compiled.opening else topology).graph()

    @property
    def sense(self) -> str:
        """Either "minimize" or "maximize"."""
        return "minimize" if self._compiled.sense > 0 else "maximize"

    @property
    def legend(self) -> Legend:
        """The names of its entries, its units and its stages' labels."""
        return self._compiled.legend

    def samples(self, node: Hashable) -> dict[str, Floats]:
        """A stage's samples by name."""
        form = self._compiled.forms[self._compiled.number(node)]
        return {block.name: block.read(form.samples).copy() for block in form.uncertain}

    def probabilities(self, node: Hashable) -> Floats:
        """The probabilities of a stage's samples."""
        return self._compiled.forms[self._compiled.number(node)].probabilities.copy()

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A model never changes. Build another one.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Model._of, (self._compiled,)

    def __repr__(self) -> str:
        states = ", ".join(block.name for block in self._compiled.forms[0].states) or "none"
        return f"<Model to {self.sense} over {len(self.nodes)} stages; states: {states}>"


class _Holder(Protocol):
    @property
    def _compiled(self) -> Compiled: ...


def compiled_of(holder: _Holder) -> Compiled:
    """The plain data behind a model or a policy. A function that is given one of these calls this once, first."""
    return holder._compiled


def _chain(stages: Any) -> tuple[Sequence[Hashable], Dimension | None]:
    """The nodes of a chain, and their labels if they are more than a count."""
    if isinstance(stages, Integral) and int(stages) >= 1:
        check_nodes(int(stages), "The model has")
        return range(int(stages)), None
    listed = is_index(stages) or isinstance(stages, list | tuple | range) or np.ndim(stages) == 1
    if not listed or not len(stages):
        raise ModelError(f"`stages` must be a whole number of at least 1, or the stages' labels, not {stages!r}.")
    check_nodes(len(stages), "The model has")
    import pandas as pd

    index = stages if is_index(stages) else pd.Index(stages, tupleize_cols=False)
    if index.to_flat_index().hasnans or not all(isinstance(label, Hashable) for label in index):
        raise ModelError("Each of the `stages` needs a label, such as a date or a text, and none may be missing.")
    return index.tolist(), distinct(dimension_of(index), "`stages`")


def _write(stage: Callable[[Stage, Any], object], node: Hashable, topology: Topology, labelling: Labelling) -> Draft:
    draft = Draft(node, labelling)
    try:
        stage(Stage(draft, partial(topology.season, node)), node)
    except ModelError as error:
        error.args = (f"In stage {quoted(node)}: {error}",)
        raise
    except MemoryError as error:
        raise ModelError(f"Stage {quoted(node)} does not fit in memory. {error}") from error
    return draft


def _check_labels(drafts: list[Draft]) -> None:
    """A stage's coefficients may follow the order of its samples, so a label that moves between stages is refused."""
    seen: dict[tuple[str, int, frozenset[Hashable]], tuple[Hashable, Axis]] = {}
    for draft in drafts:
        for block in draft.uncertain:
            for axis, own in enumerate(block.labels):
                node, first = seen.setdefault((block.name, axis, frozenset(own)), (draft.node, own))
                if first != own:
                    raise ModelError(
                        f"'{block.name}' has the entries {list(first)} in stage {quoted(node)} but {list(own)} in "
                        f"stage {quoted(draft.node)}. Entries go by position, so give them in one order."
                    )


def _compile(stage: Callable[[Stage, Any], object], topology: Topology, ending: Ending | None) -> Compiled:
    if ending and all(topology.children):
        raise ModelError("The graph has no last stage for `terminal` to follow.")
    labelling = Labelling()
    drafts, size = list[Draft](), 0
    for node, children in zip(topology.nodes, topology.children, strict=False):
        drafts.append(_write(stage, node, topology, labelling))
        if ending and not children:
            end_with(drafts[-1], ending)
        if (size := size + drafts[-1].size) > MODEL_LIMIT:
            raise too_many(f"By stage {quoted(node)} the model has", size, "variables and rows", MODEL_LIMIT)
    _check_labels(drafts)
    senses = {draft.sense: draft.node for draft in reversed(drafts) if draft.sense}
    if len(senses) > 1:
        raise ModelError(
            f"Stage {quoted(senses[1])} minimises and stage {quoted(senses[-1])} maximises. A model has one sense."
        )
    topology, forms, initial = link(topology, drafts)
    return Compiled(topology, interned(map(labelling.completed, forms)), initial, next(iter(senses), 1))
