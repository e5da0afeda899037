"""The subdomain matrices K_i of one rank."""

from enum import IntEnum

import numpy as np

from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.collective import anywhere, raise_together
from fd_bddc.common.events import event
from fd_bddc.substructuring.errors import SingularOperatorError
from fd_bddc.substructuring.subdomain_shapes import SubdomainShapes


class Part(IntEnum):
    """What element matrices belong to: a whole matrix, or a block of [[L, Aᵀ], [A, N]].

    A is the state operator, L the misfit's block and N the control's, as in local_matrix.hpp.
    """

    WHOLE = 0
    STATE_OPERATOR = 1
    MISFIT = 2
    CONTROL = 3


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


def require_status(shapes: SubdomainShapes, status: Indices, worst: Status) -> None:
    """Raise on all ranks if a subdomain's status is beyond `worst`."""
    error = None
    if len(failed := np.flatnonzero(status > worst)):
        error = SingularOperatorError(
            f"fd_bddc cannot factorise subdomain {shapes.interface.first_subdomain + failed[0]}: "
            f"{_FAULTS[status[failed[0]]]}.")
    raise_together(shapes.comm, error)


class LocalMatrices:
    """The matrix K_i of each of the rank's subdomains. The entries are held in C++.

    An update calls `assemble` and `adopt` for the parts that have changed, and then `finish`.

    `position` gives the row of an element matrix for each (node, field), and then for each
    discontinuous unknown. If the matrix is `declared` as A, L and N, an element matrix has half of
    the fields.
    """

    def __init__(self, shapes: SubdomainShapes, position: Indices, declared: bool) -> None:
        self.shapes, self._kernels, fields = shapes, shapes.kernels, shapes.fields
        self.handle = self._kernels.create_matrices(shapes.handle, position, declared)
        self.declared, self._status = declared, np.zeros((len(Part), shapes.count), np.int32)
        #: How many of the matrices differ.
        self.distinct = 0
        #: (subdomains, fields): whether the local operator annihilates the field's constants.
        self.null_constants = np.zeros((shapes.count, fields), bool)
        #: Two arrays with a row for each node of a broken vector: its diagonal block, and the sum
        #: of the blocks in its row of K_i. A block has an entry for each pair of fields.
        self.interface_rows = np.empty((2, len(shapes.broken_nodes), fields ** 2))
        #: The magnitudes of `interface_rows`, summed over the nodes of all ranks.
        self.interface_magnitudes = np.zeros((2, fields ** 2))
        #: The magnitudes of the diagonal blocks of all nodes, interior ones too, summed likewise.
        self.diagonal_size = np.zeros((fields, fields))

    def assemble(self, part: Part, which: Indices, elements: Floats) -> None:
        """Assemble a part for the subdomains `which`. Threads may call it, for different ones.

        `elements` begins with their element matrices in turn, which are set to zero.
        """
        self._kernels.assemble(self.handle, part, which, elements.reshape(-1), self._status[part])

    def adopt(self, part: Part, twins: Indices) -> None:
        """Give subdomain i the part of ``twins[i]``."""
        self._kernels.adopt_blocks(self.handle, part, twins)

    @event("BDDCDescribe")
    def finish(self) -> None:
        """Raise if a matrix could not be assembled, and else bring the attributes up to date."""
        status, comm = self._status.max(axis=0), self.shapes.comm
        self._status.fill(Status.OK)
        require_status(self.shapes, status, Status.OK)
        sizes = np.empty((self.shapes.count, *self.diagonal_size.shape))
        self.distinct = self._kernels.describe_matrices(
            self.handle, self.null_constants, sizes.reshape(-1),
            *(rows.reshape(-1) for rows in self.interface_rows))
        self.diagonal_size = comm.allreduce(sizes.sum(axis=0))
        self.interface_magnitudes = comm.allreduce(np.einsum("kij->kj", abs(self.interface_rows)))

    def coupling(self) -> Floats:
        """The sizes of L and of N relative to A, as two rows with an entry for each subdomain.

        kernels/coupling.hpp defines them. They are NaN where the matrix is not an optimality
        system. The number of fields must be even.
        """
        # Of a whole matrix, A and Aᵀ are the two blocks with the larger product, in any units.
        size, half = self.diagonal_size, self.shapes.fields // 2
        (a, b), (c, d) = size.reshape(2, half, 2, half).trace(axis1=1, axis2=3)
        sizes = np.empty((2, self.shapes.count))
        self._kernels.measure_coupling(self.handle, not self.declared and a * d > b * c, sizes)
        return sizes

    def state_fields(self) -> int:
        """How many fields the state has: half of an optimality system's, or all. Collective."""
        fields = self.shapes.fields
        is_system = fields % 2 == 0 and anywhere(self.shapes.comm, ~np.isnan(self.coupling()[0]))
        return fields // 2 if is_system else fields

    def multiply(self, x: Floats, y: Floats, broken: Floats, transpose: bool, absolute: bool,
                 scales: Floats) -> None:
        """Multiply each subdomain's vector by K_i, or by the magnitudes of its entries.

        The interiors are read from x and written to y, and on both ways field f is multiplied by
        ``scales[f]``. The interface values in `broken` are overwritten.
        """
        self._kernels.multiply_locally(self.handle, transpose, absolute, scales, x, y, broken)

    def condense_cells(self, work: Floats, transpose: bool) -> None:
        """Move the right-hand side of the discontinuous unknowns to the continuous ones."""
        self._kernels.eliminate_cells(self.handle, True, transpose, work)

    def extend_cells(self, work: Floats, transpose: bool) -> None:
        """Solve for the discontinuous unknowns, given the solution for the continuous ones."""
        self._kernels.eliminate_cells(self.handle, False, transpose, work)
