"""A large stage's first solve starts from the basis of another stage of its shape."""

import numpy as np

from ddp.solvers.native.basis import REMOTE, Basis
from ddp.solvers.programs.layout import Layout

#: For each shape of stage, the one that was solved last. Threads must not share this, or a run would not repeat.
Lenders = dict[tuple[int, int, int, bytes], "Start"]


class Start:
    def __init__(self, layout: Layout, basis: Basis, lenders: Lenders) -> None:
        form = layout.form
        self._lp = layout.searched
        self._basis = basis
        self._lenders = lenders
        self._rows = form.rows - len(layout.fixed.columns)
        self._decisions = form.decisions
        self._shape = self._rows, form.decisions, form.outgoing, layout.fixed.columns.tobytes()
        self._begun = False

    def offer(self) -> None:
        """Lend this stage's basis from now on."""
        self._lenders[self._shape] = self

    def borrow(self) -> bool:
        """Before the first solve, write a lender's basis into `heads` and `x`. False if there is none."""
        lender = None if self._begun else self._lenders.get(self._shape)
        self._begun = True
        if lender is None:
            return False
        rows, decisions, lp, basis = self._rows, self._decisions, self._lp, self._basis
        theirs = lender._lp
        position = lender._basis.position[np.r_[:decisions, theirs.width : theirs.width + rows]]
        # The lender's cuts or points held some more variables in its basis. Those that go are states.
        basic = np.flatnonzero(position >= 0)
        if len(basic) < rows:
            return False
        basic = basic[len(basic) - rows :]
        raised = np.flatnonzero((theirs.x[:decisions] >= theirs.upper[:decisions]) & (lp.upper[:decisions] < REMOTE))
        lp.x[:] = np.where(lp.lower > -REMOTE, lp.lower, np.clip(0.0, lp.lower, lp.upper))
        lp.x[raised] = lp.upper[raised]
        basis.heads[:rows] = np.where(basic < decisions, basic, basic - decisions + lp.width)
        basis.heads[rows:] = lp.width + np.arange(rows, lp.height)
        basis.norms[:rows] = lender._basis.norms[position[basic]]
        basis.norms[rows:] = 1.0
        return True
