"""The subdomain matrices of one rank, their factors, and their solves."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from math import prod

import numpy as np

from fd_bddc.common.arrays import Floats, Indices, Mask, offsets
from fd_bddc.common.collective import anywhere, raise_together, together
from fd_bddc.common.events import event
from fd_bddc.substructuring.errors import SingularOperatorError
from fd_bddc.substructuring.kernels import solver_kernels
from fd_bddc.substructuring.layout import Cells, Constraints, Interface

_ALL = -1
_AT_ONCE = 16
_NO_MEMORY = ("fd_bddc ran out of memory for its subdomains. Use more ranks, or another "
              "fd_bddc_subdomain_size.")


class Status(IntEnum):
    """What became of a subdomain, as in kernels/status.hpp."""

    OK = 0
    WEAK_CONSTRAINTS = 1
    SINGULAR_DUAL = 2
    SINGULAR_INTERIOR = 3
    SINGULAR_CELL = 4
    NOT_FINITE = 5


_FAULTS = {
    Status.SINGULAR_DUAL:
        "its primal constraints leave the local problem singular. Use fd_bddc_type: bddc, another "
        "fd_bddc_subdomain_size, or pc_type: lu",
    Status.SINGULAR_INTERIOR:
        "a pivot of the interior problem is at round-off level, even with full pivoting. Check "
        "that the operator is elliptic and has boundary conditions or a nullspace. If it is "
        "indefinite, use another fd_bddc_subdomain_size, or pc_type: lu",
    Status.SINGULAR_CELL:
        "the block of the discontinuous fields is singular in a cell, so they cannot be eliminated "
        "there. Give each of their rows a diagonal term, or use pc_type: lu",
    Status.NOT_FINITE:
        "the form's element matrices hold a NaN or an infinity. Check its coefficients and the "
        "mesh's cells",
}


class LocalSolvers:
    """Schur complements, constrained solves and coarse bases of all the rank's subdomains.

    An update has two steps: `assemble` takes new element matrices, and `factorise` makes the
    factors that are missing. Vectors are as docs/architecture.md defines them.
    """

    def __init__(self, cells: Cells, subdomain: Indices, interface: Interface,
                 constraints: Constraints, alike: bool) -> None:
        """With `alike`, subdomains are compared, and equal ones share matrices and factors."""
        self.comm, self.interface, self.alike = interface.exchange.comm, interface, alike
        self.kernels = solver_kernels(self.comm)
        nodes, self.fields = cells.fixed.shape
        self.count = interface.subdomains
        self.first_cell = offsets(np.bincount(subdomain))
        #: The cells of the subdomains in turn, in the order in which `assemble` takes them.
        self.cells = np.argsort(subdomain.astype(np.min_scalar_type(self.count)),
                                kind="stable").astype(np.int32)
        self.has_cell_unknowns = cells.unknowns.shape[1] > 0

        interface_index = interface.index_among(nodes)
        with together(self.comm, _NO_MEMORY):
            self.handle = self.kernels.create(
                cells.nodes, cells.unknowns, cells.position, cells.coordinates, cells.fixed,
                cells.late, interface_index, constraints.node_class, constraints.first,
                constraints.weights, self.first_cell, self.cells, alike)
        sizes = np.empty((3, self.count), np.int32)
        self.centres = np.empty((self.count, cells.coordinates.shape[1]))
        self.kernels.measure_subdomains(self.handle, sizes, self.centres)
        #: How many nodes, interface nodes and primal constraints each subdomain has.
        self.node_counts, self.interface_sizes, self.primal_sizes = sizes

        broken_nodes = np.empty(self.interface_sizes.sum(), np.int32)
        #: The constraint behind each item of a broken primal vector.
        self.broken_constraints = np.empty(self.primal_sizes.sum(), np.int32)
        #: The rank's node behind each item of a vector of interiors.
        self.interior_nodes = np.empty(self.node_counts.sum() - len(broken_nodes), np.int32)
        self.kernels.list_numbers(self.handle, self.interior_nodes, broken_nodes,
                                  self.broken_constraints)
        #: The interface node behind each item of a broken interface vector.
        self.broken_nodes = interface_index[broken_nodes]

        #: Whether each item of a broken interface vector is late. None if no rank has late nodes.
        self.broken_late = cells.late[broken_nodes] if anywhere(self.comm, cells.late) else None

        def class_mean(values: Floats | Mask) -> Floats:
            counts, node_class = np.diff(constraints.first), constraints.node_class
            sums, sizes = (np.bincount(node_class, v, len(counts)) for v in (values, None))
            return np.repeat(sums / np.maximum(sizes, 1), counts)

        #: For each constraint: whether its class has late nodes only, and the class's centre.
        self.late_constraints = class_mean(cells.late[interface.nodes]) == 1
        self.constraint_points = np.column_stack(
            [class_mean(axis) for axis in cells.coordinates[interface.nodes].T])

        # What `assemble` finds.
        self.distinct_matrices = 0
        #: (subdomains, fields): whether the local operator annihilates the field's constants.
        self.constant_kernel = np.zeros((self.count, self.fields), bool)
        #: Magnitudes of nodal blocks, summed over all ranks: of all diagonal blocks, of those on
        #: the interface, and of the row sums there.
        self._magnitudes = np.zeros((3, self.fields, self.fields))
        self.diagonal_size, self.interface_diagonal_size, self.row_sum_size = self._magnitudes

        # What `factorise` finds.
        self.status = np.zeros(self.count, np.int32)
        #: Whether only the state operator is factorised, and whether real pivoting was needed.
        self.decoupled, self.pivoted = np.zeros((2, self.count), bool)
        #: Subdomains with the same number here share their factors.
        self.group = np.zeros(self.count, np.int32)
        #: Whether each local coarse matrix is symmetric.
        self.symmetric = np.zeros(self.count, bool)
        #: The local coarse matrices in turn, each flattened.
        self.coarse_matrices = np.empty(
            ((self.primal_sizes.astype(np.int64) * self.fields) ** 2).sum())
        #: How many there have been, of whole matrices and of state operators.
        self.exact_factorisations = self.state_factorisations = 0

    def twins(self, nodes: Indices, values: Floats, relative: bool) -> Indices:
        """Label alike subdomains that are numbered alike, and have equal values at `nodes`.

        With `relative`, only the differences within each cell count.
        """
        labels = np.empty(self.count, np.int32)
        self.kernels.label_twins(self.handle, self.first_cell, self.cells, nodes,
                                 values.reshape(len(values), prod(values.shape[1:])), relative,
                                 labels)
        return labels

    @event("BDDCLocalAssemble")
    def assemble(self, batches: Iterable[tuple[Indices, Floats]], twins: Indices) -> None:
        """Take new element matrices for some subdomains. Collective.

        Each batch is a list of subdomains and their element matrices, which are cleared.
        Then subdomain i takes the matrix of ``twins[i]``.
        """
        self.status[:] = Status.OK
        with together(self.comm, _NO_MEMORY):
            for which, elements in batches:
                self.kernels.assemble(self.handle, which, elements.reshape(-1), self.status)
            self.kernels.adopt_matrices(self.handle, twins)
        self.require_status(Status.OK)
        magnitudes = np.empty(self._magnitudes.size)
        self.distinct_matrices = self.kernels.describe_matrices(self.handle, self.constant_kernel,
                                                                magnitudes)
        self._magnitudes[...] = self.comm.allreduce(magnitudes).reshape(self._magnitudes.shape)

    def coupling(self, state_equation_first: bool) -> Floats:
        """The sizes of L and of N beside A in each subdomain, as kernels/coupling.hpp has them.

        They are NaN where the matrix is not an optimality system.
        """
        sizes = np.empty((2, self.count))
        self.kernels.measure_coupling(self.handle, state_equation_first, sizes)
        return sizes

    @event("BDDCLocalFactor")
    def factorise(self, decoupled: Mask) -> None:
        """Factorise and verify: the state operator alone where marked, else all. Collective.

        A constrained problem that is singular shows in `status`, since more constraints mend it.
        """
        self.decoupled[:] = decoupled
        with together(self.comm, _NO_MEMORY):
            self.exact_factorisations, self.state_factorisations = self.kernels.factorise(
                self.handle, self.decoupled, self.status, self.pivoted, self.group, self.symmetric,
                self.coarse_matrices)
        self.require_status(Status.SINGULAR_DUAL)

    def require_status(self, worst: Status) -> None:
        """Raise on all ranks if a subdomain's status is beyond this."""
        error = None
        if len(failed := np.flatnonzero(self.status > worst)):
            error = SingularOperatorError(
                f"fd_bddc cannot factorise subdomain {self.interface.first_subdomain + failed[0]}: "
                f"{_FAULTS[self.status[failed[0]]]}.")
        raise_together(self.comm, error)

    def interface_rows(self, entry: int) -> tuple[Floats, Floats]:
        """For each node of a broken vector: an entry of its diagonal block, and of its row sum."""
        diagonal, row_sum = np.empty((2, len(self.broken_nodes)))
        self.kernels.interface_rows(self.handle, entry, diagonal, row_sum)
        return diagonal, row_sum

    def state_schur_complements(self, width: int) -> Iterator[Floats]:
        """Each S_i as a dense matrix, of the state operator if `width` is half the fields."""
        for first in range(0, self.count, _AT_ONCE):
            sizes = self.interface_sizes[first:first + _AT_ONCE].astype(np.int64) * width
            entries = self.kernels.schur_complements(self.handle, first, first + len(sizes), width)
            matrices = np.split(entries, offsets(sizes ** 2)[1:-1])
            for size, matrix in zip(sizes, matrices, strict=True):
                yield matrix.reshape(size, size)

    def constraint_sizes(self) -> Floats:
        """For each item of a broken primal vector, the magnitude of its nodes' diagonal blocks."""
        sizes = np.empty((len(self.broken_constraints), self.fields, self.fields))
        self.kernels.constraint_sizes(self.handle, sizes.reshape(-1))
        return sizes

    def multiply(self, x: Floats, y: Floats, broken: Floats, transpose: bool, absolute: bool,
                 factors: Floats) -> None:
        """(y, broken) = K_i (x, broken), or |K_i| (x, broken), for vectors of interiors x and y.

        Here and below, interiors are multiplied by a factor for each field on the way in and out.
        """
        self.kernels.multiply_locally(self.handle, transpose, absolute, factors, x, y, broken)

    def condense_cells(self, work: Floats, transpose: bool) -> None:
        """Move the right-hand side of the discontinuous unknowns to the continuous ones."""
        self.kernels.condense_cells(self.handle, transpose, work)

    def extend_cells(self, work: Floats, transpose: bool) -> None:
        """Solve for the discontinuous unknowns, given the solution for the continuous ones."""
        self.kernels.extend_cells(self.handle, transpose, work)

    def condense(self, load: Floats, prepared: Floats, transpose: bool, factors: Floats) -> Floats:
        """−K_ΓI K_II⁻¹ f_I, broken. `prepared` is left as `extend` needs it."""
        broken = np.empty(len(self.broken_nodes) * self.fields)
        self.kernels.condense(self.handle, transpose, factors, load, prepared, broken)
        return broken

    def extend(self, prepared: Floats, traces: Floats, transpose: bool, factors: Floats) -> None:
        """Replace prepared interiors by those of the solution with these broken traces."""
        self.kernels.extend(self.handle, transpose, factors, prepared, traces)

    def apply_schur(self, x: Floats, transpose: bool, only: int = _ALL) -> Floats:
        """S_i x_i. If `only` names a subdomain, the rest of the result is undefined."""
        y = np.empty_like(x)
        self.kernels.apply_schur(self.handle, only, transpose, x, y)
        return y

    def restrict_to_primal(self, residual: Floats, transpose: bool) -> Floats:
        """H_Πᵀ r_i. The residual is left as `solve_dual` needs it."""
        primal = np.empty(len(self.broken_constraints) * self.fields)
        self.kernels.restrict_to_primal(self.handle, transpose, residual, primal)
        return primal

    def solve_dual(self, residual: Floats, primal: Floats, transpose: bool,
                   only: int = _ALL) -> Floats:
        """S_ΔΔ⁻¹ r_i + H_Π u_i, in place of the residual."""
        self.kernels.solve_dual(self.handle, only, transpose, residual, primal.reshape(-1))
        return residual
