"""The global matrix and its Schur complement, as sums over subdomains."""

from math import prod

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.common.events import event
from fd_bddc.substructuring.exchange import Restriction
from fd_bddc.substructuring.local_solvers import LocalSolvers


class SchurComplement:
    """S_Γ = Σ_i R_iᵀ S_i R_i, with the steps from the whole system to it and back.

    A *whole* vector holds the interiors of the rank's subdomains in turn, and then its own part of
    the interface. In that order each subdomain reads one run of memory. Where a method takes
    `scales`, it multiplies each field of a whole vector by one of them, as it reads or writes it.
    """

    def __init__(self, local: LocalSolvers) -> None:
        self.local, shapes = local, local.shapes
        self.restriction = Restriction(shapes.interface.exchange, shapes.broken_nodes, local.fields)
        self._nodes, self._interiors = shapes.whole_nodes, shapes.interior_count * local.fields
        self.whole_size = len(self._nodes) * local.fields

    def from_nodal(self, nodal: Floats, whole: Floats) -> None:
        """Fill a whole vector from one with a row for each of the rank's nodes."""
        self.local.kernels.take_rows(self._nodes, nodal, whole.reshape(-1))

    def to_nodal(self, whole: Floats, nodal: Floats) -> None:
        """The inverse of `from_nodal`. The rows of ghost nodes are not set."""
        self.local.kernels.put_rows(self._nodes, whole.reshape(-1), nodal)

    def scaled(self, x: Floats, scales: Floats, out: Floats | None = None) -> Floats:
        """x with field f multiplied by ``scales[f]``, in `out` or in a new array."""
        out = np.empty_like(x) if out is None else out
        self.local.kernels.scale_fields(scales.repeat(prod(x.shape[1:])), x.reshape(-1),
                                        out.reshape(-1))
        return out

    @event("BDDCSchurMult")
    def apply(self, x: Floats, transpose: bool) -> Floats:
        """S_Γ x, for a global interface vector."""
        return self.restriction.assemble(
            self.local.apply_schur(self.restriction.restrict(x), transpose))

    @event("BDDCMult")
    def multiply_whole(self, x: Floats, y: Floats, transpose: bool, scales: Floats,
                       absolute: bool = False) -> None:
        """y = K x, or with `absolute` the magnitudes of K's entries times x. y may be x."""
        n = self._interiors
        broken = self.restriction.restrict(self.scaled(x[n:], scales))
        self.local.matrices.multiply(x[:n], y[:n], broken, transpose, absolute, scales)
        self.scaled(self.restriction.assemble(broken), scales, out=y[n:])

    @event("BDDCCondense")
    def condense(self, load: Floats, prepared: Floats, transpose: bool, scales: Floats) -> Floats:
        """The reduced load g_Γ = f_Γ − K_ΓI K_II⁻¹ f_I of a whole vector f.

        `prepared`, which may be the load, receives the half-solved interiors for `extend`.
        """
        n = self._interiors
        reduced = self.restriction.assemble(
            self.local.condense(load[:n], prepared[:n], transpose, scales))
        reduced += self.scaled(load[n:], scales)
        return reduced

    @event("BDDCExtend")
    def extend(self, prepared: Floats, trace: Floats, transpose: bool, scales: Floats) -> None:
        """Turn what `condense` left in `prepared` into the solution with this interface `trace`."""
        n = self._interiors
        self.local.extend(prepared[:n], self.restriction.restrict(trace), transpose, scales)
        self.scaled(trace, scales, out=prepared[n:])
