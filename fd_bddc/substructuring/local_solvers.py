"""The factorised subdomain matrices of one rank, and their solves on broken vectors."""

import ctypes
import weakref
from collections.abc import Iterable
from math import prod
from typing import Any

import numpy as np

from fd_bddc.common import Floats, Indices, event, offsets, raise_together
from fd_bddc.substructuring.kernels import Kernels
from fd_bddc.substructuring.layout import Cells, Constraints, Interface

# The values of `Status` in kernels/assembler.hpp.
_SINGULAR_INTERIOR = 3
_FAULTS = {
    1: "the form's element matrices hold a NaN or an infinity. Check its coefficients and the "
       "mesh's cells",
    2: "the block of the discontinuous fields is singular in a cell, so they cannot be eliminated "
       "there. Give each of their rows a diagonal term, or use pc_type: lu",
    _SINGULAR_INTERIOR:
       "a pivot of the interior problem is at round-off level. Check that the operator is "
       "elliptic and has boundary conditions or a nullspace, or use pc_type: lu",
    4: "a pivot of the constrained local problem is at round-off level. Try fd_bddc_primal: "
       "moments, another fd_bddc_subdomain_size, or pc_type: lu",
}


class SingularOperatorError(ArithmeticError):
    """A local or coarse problem could not be solved."""


class LocalSolvers:
    """Schur complements, constrained solves and coarse bases of all the rank's subdomains.

    `which` restricts a method to some subdomains, and leaves the rest of its result undefined.
    """

    def __init__(self, cells: Cells, subdomain: Indices, interface: Interface,
                 constraints: Constraints) -> None:
        self.comm = interface.exchange.comm
        self._first_subdomain = interface.first_subdomain
        self._kernels = Kernels(self.comm)
        nodes, self.fields = cells.fixed.shape
        self._nodal_size = cells.fixed.size
        self.count = int(subdomain.max(initial=-1)) + 1
        self.first_cell = offsets(np.bincount(subdomain))
        #: The cells of the subdomains in turn, in the order in which `factorise` takes them.
        self.cells = np.argsort(subdomain.astype(np.min_scalar_type(self.count)),
                                kind="stable").astype(np.int32)

        interface_index = np.full(nodes, -1, np.int32)
        interface_index[interface.nodes] = np.arange(len(interface.nodes))
        #: How many interface nodes, and how many primal constraints, each subdomain has.
        self.interface_sizes, self.primal_sizes = np.empty((2, self.count), np.int32)
        self.centres = np.empty((self.count, cells.coordinates.shape[1]))
        self._handle = ctypes.c_void_p()
        self._kernels.create(
            ctypes.byref(self._handle), cells.coordinates.shape[1], cells.nodes.shape[1],
            self.fields, cells.unknowns.shape[1], cells.position, nodes, cells.nodes,
            cells.unknowns, cells.coordinates, cells.fixed, interface_index,
            constraints.node_class, constraints.first, constraints.weights,
            constraints.weights.shape[1], self.count, self.first_cell, self.cells,
            self.interface_sizes, self.primal_sizes, self.centres)
        weakref.finalize(self, self._kernels.destroy, self._handle)

        broken_nodes = np.empty(self.interface_sizes.sum(), np.int32)
        #: The constraint behind each item of a broken primal vector.
        self.broken_constraints = np.empty(self.primal_sizes.sum(), np.int32)
        self._kernels.broken_numbering(self._handle, broken_nodes, self.broken_constraints)
        #: The interface node behind each item of a broken interface vector.
        self.broken_nodes = interface_index[broken_nodes]

        #: Subdomains with the same number here share their factors.
        self.group = np.zeros(self.count, np.int32)
        self.symmetric = np.zeros(self.count, bool)
        #: (subdomains, fields): whether the local operator annihilates the field's constants.
        self.constant_kernel = np.zeros((self.count, self.fields), bool)
        #: The local coarse matrices in turn, each flattened.
        self.coarse_matrices = np.empty(((self.primal_sizes * self.fields) ** 2).sum())
        self._magnitudes = np.zeros((3, self.fields, self.fields))
        #: Magnitudes of nodal blocks, summed over the rank's subdomains: of all diagonal blocks,
        #: of those on the interface, and of the row sums there.
        self.diagonal_size, self.interface_diagonal_size, self.row_sum_size = self._magnitudes
        self.factorisations = 0
        self._status = np.zeros(self.count, np.int32)
        self._by_group = np.arange(self.count, dtype=np.int32)

    def twins(self, nodes: Indices, values: Floats, relative: bool) -> Indices:
        """Label alike subdomains that are numbered alike, and have equal values at `nodes`.

        With `relative`, only the differences within each cell count.
        """
        labels = np.empty(self.count, np.int32)
        self._kernels.label_twins(
            self._handle, self.first_cell, self.cells, nodes, nodes.shape[1],
            values.astype(float, copy=False), prod(values.shape[1:]), int(relative), labels)
        return labels

    @event("BDDCLocalFactor")
    def factorise(self, batches: Iterable[tuple[Indices, Floats]], twins: Indices,
                  singular: bool) -> None:
        """Take new element matrices for some subdomains. Collective.

        Each batch is a list of subdomains and their element matrices, which are cleared.
        Then subdomain i takes the factors of ``twins[i]``.
        `singular` says that the global operator is known to have a kernel.
        """
        error: Exception | None = None
        for which, elements in batches:
            new = self._kernels.factorise(
                self._handle, len(which), which, elements, self._status)
            if new < 0:
                error = MemoryError("fd_bddc ran out of memory for its local factors. Use more "
                                    "ranks, or another fd_bddc_subdomain_size.")
                break
            self.factorisations += new
        self._kernels.adopt_factors(self._handle, self.count, twins)
        self._status = self._status[twins]
        excused = singular & (self._status == _SINGULAR_INTERIOR) & (self.interface_sizes == 0)
        if len(failed := np.flatnonzero((self._status != 0) & ~excused)):
            error = SingularOperatorError(
                f"fd_bddc cannot factorise subdomain {self._first_subdomain + failed[0]}: "
                f"{_FAULTS[self._status[failed[0]]]}.")
        raise_together(self.comm, error)
        self._kernels.describe(self._handle, self.group, self.symmetric, self.constant_kernel,
                               self.coarse_matrices, self._magnitudes)
        pinned = self.comm.allreduce(np.count_nonzero(~self.constant_kernel, axis=0))
        if not singular and not pinned.all():
            raise SingularOperatorError(
                f"The operator is singular: the constants of continuous field {pinned.argmin()} "
                "lie in its kernel. Give that field a boundary condition, or pass the nullspace.")
        # Subdomains that share factors are visited together, while these are in cache.
        self._by_group = np.argsort(self.group, kind="stable").astype(np.int32)

    def interface_rows(self, entry: int) -> tuple[Floats, Floats]:
        """For each node of a broken vector: an entry of its diagonal block, and of its row sum."""
        diagonal, row_sum = np.empty((2, len(self.broken_nodes)))
        self._kernels.interface_rows(self._handle, entry, diagonal, row_sum)
        return diagonal, row_sum

    def condense(self, work: Floats, transpose: bool) -> Floats:
        """−K_ΓI K_II⁻¹ f_I, broken. The interior of `work` is left as `extend` needs it."""
        broken = np.empty(len(self.broken_nodes) * self.fields)
        self._cell_loads = int(work[self._nodal_size:].any())
        self._call("condense", None, transpose, self._cell_loads, work, broken)
        return broken

    def extend(self, work: Floats, traces: Floats, transpose: bool) -> None:
        """Put the solution with these broken traces in the interior of `work`."""
        self._call("extend", None, transpose, self._cell_loads, work, traces)

    def apply_schur(self, x: Floats, transpose: bool, which: Indices | None = None) -> Floats:
        """S_i x_i."""
        y = np.empty_like(x)
        self._call("apply_schur", which, transpose, x, y)
        return y

    def restrict_to_primal(self, residual: Floats, transpose: bool) -> Floats:
        """H_Πᵀ r_i. The residual is left as `solve_dual` needs it."""
        primal = np.empty(len(self.broken_constraints) * self.fields)
        self._call("restrict_to_primal", None, transpose, residual, primal)
        return primal

    def solve_dual(self, residual: Floats, primal: Floats, transpose: bool,
                   which: Indices | None = None) -> Floats:
        """S_ΔΔ⁻¹ r_i + H_Π u_i, in place of the residual."""
        self._call("solve_dual", which, transpose, residual, primal)
        return residual

    def _call(self, name: str, which: Indices | None, transpose: bool, *arguments: Any) -> None:
        which = self._by_group if which is None else which
        getattr(self._kernels, name)(self._handle, len(which), which, int(transpose), *arguments)
