"""The global Schur complement, as a sum over subdomains."""

import numpy as np

from fd_bddc.common import Floats, event, interleave
from fd_bddc.substructuring.exchange import Restriction
from fd_bddc.substructuring.layout import Interface
from fd_bddc.substructuring.local_solvers import LocalSolvers


class SchurComplement:
    """S_Γ = Σ_i R_iᵀ S_i R_i, with the steps from the whole system to it and back."""

    def __init__(self, local: LocalSolvers, interface: Interface) -> None:
        self.local = local
        self.restriction = Restriction(interface.exchange, local.broken_nodes, local.fields)
        self._in_work = interleave(interface.nodes.astype(np.intp), local.fields)

    @event("BDDCSchurMult")
    def apply(self, x: Floats, transpose: bool) -> Floats:
        return self.restriction.assemble(
            self.local.apply_schur(self.restriction.restrict(x), transpose))

    @event("BDDCCondense")
    def condense(self, work: Floats, transpose: bool) -> Floats:
        """The reduced load g_Γ of a work vector, which is left as `extend` needs it."""
        return self.restriction.assemble(self.local.condense(work, transpose),
                                         work[self._in_work].reshape(-1, self.local.fields))

    @event("BDDCExtend")
    def extend(self, work: Floats, trace: Floats, transpose: bool) -> None:
        """Fill the work vector with the solution that has this trace on the interface."""
        values = self.restriction.with_ghosts(trace).ravel()
        work[self._in_work] = values
        self.local.extend(work, values[self.restriction.unknowns], transpose)
