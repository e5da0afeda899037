"""The global Schur complement, as a sum over subdomains."""

import numpy as np

from fd_bddc.common import Floats, event, interleave
from fd_bddc.substructuring.exchange import Restriction
from fd_bddc.substructuring.local_solvers import LocalSolvers


class SchurComplement:
    """S_Γ = Σ_i R_iᵀ S_i R_i, with the steps from the whole system to it and back."""

    def __init__(self, local: LocalSolvers) -> None:
        self.local, interface = local, local.interface
        self.restriction = Restriction(interface.exchange, local.broken_nodes, local.fields)
        self._in_nodal = interleave(interface.nodes.astype(np.intp), local.fields)
        self._owned_in_nodal = self._in_nodal[:interface.exchange.owned * local.fields]

    @event("BDDCSchurMult")
    def apply(self, x: Floats, transpose: bool) -> Floats:
        return self.restriction.assemble(
            self.local.apply_schur(self.restriction.restrict(x), transpose))

    @event("BDDCCondense")
    def condense(self, load: Floats, prepared: Floats, transpose: bool) -> Floats:
        """The reduced load g_Γ of a nodal vector. `prepared` is left as `extend` needs it."""
        reduced = self.restriction.assemble(self.local.condense(load, prepared, transpose))
        reduced += load.take(self._owned_in_nodal)
        return reduced

    @event("BDDCExtend")
    def extend(self, prepared: Floats, trace: Floats, transpose: bool) -> None:
        """Fill the nodal vector with the solution that has this trace on the interface."""
        values = self.restriction.with_ghosts(trace).ravel()
        prepared[self._in_nodal] = values
        self.local.extend(prepared, values.take(self.restriction.unknowns), transpose)
