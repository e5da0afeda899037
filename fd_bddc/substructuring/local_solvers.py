"""The factors of one rank's subdomain matrices, and their solves."""

import numpy as np

from fd_bddc.common.arrays import Floats, Mask
from fd_bddc.common.collective import together
from fd_bddc.common.events import event
from fd_bddc.substructuring.errors import NO_MEMORY
from fd_bddc.substructuring.layout import Constraints
from fd_bddc.substructuring.local_matrices import LocalMatrices, Status, require_status

_ALL = -1


class LocalSolvers:
    """Schur complements, constrained solves and coarse bases of all the rank's subdomains.

    Vectors are as docs/architecture.md defines them. An array with two axes has one in each
    column, and the solves take them all at once. Where a solve is given `scales`, it multiplies
    each field of the interiors by one of them, on the way in and out.
    """

    constraints: Constraints

    def __init__(self, matrices: LocalMatrices) -> None:
        self.matrices, self.shapes = matrices, matrices.shapes
        self.comm, self.kernels = self.shapes.comm, self.shapes.kernels
        self.fields, count = self.shapes.fields, self.shapes.count
        self.handle = self.kernels.create_solvers(matrices.handle)
        self.status = np.zeros(count, np.int32)
        #: For each subdomain: whether only its state operator is factorised, and whether the quick
        #: pivots failed, so that LAPACK's were needed.
        self.decoupled, self.pivoted = np.zeros((2, count), bool)
        #: For each subdomain, the first that has the same factors.
        self.twins = np.zeros(count, np.int32)
        #: Whether each local coarse matrix is symmetric.
        self.symmetric = np.zeros(count, bool)
        #: How many factorisations there have been, of whole matrices and of state operators.
        self.exact_factorisations = self.state_factorisations = 0

    @event("BDDCConstrain")
    def constrain(self, constraints: Constraints) -> None:
        """Take these constraints, for the next `factorise`. Collective."""
        self.constraints = constraints
        #: How many primal constraints each subdomain has.
        self.primal_sizes = np.empty(self.shapes.count, np.int32)
        with together(self.comm, NO_MEMORY):
            #: The constraint behind each item of a broken primal vector.
            self.broken_constraints = self.kernels.constrain(
                self.handle, self.shapes.broken_nodes, constraints.node_class, constraints.first,
                constraints.weights, self.primal_sizes)
        #: The local coarse matrices in turn, each flattened.
        self.coarse_matrices = np.empty(
            ((self.primal_sizes.astype(np.int64) * self.fields) ** 2).sum())

    @property
    def late_constraints(self) -> Mask:
        """For each constraint, whether all nodes of its class are late, as `Cells.late` has it."""
        return self.constraints.class_means(self.shapes.interface_late) == 1

    @event("BDDCLocalFactor")
    def factorise(self, decoupled: Mask) -> None:
        """Make and verify the factors that are missing or out of date. Collective.

        A subdomain that is marked in `decoupled` gets factors of its state operator, if that works,
        and any other of its whole matrix. A singular constrained problem only shows in `status`,
        since more constraints can mend it. Worse faults raise.
        """
        self.decoupled[:] = decoupled
        with together(self.comm, NO_MEMORY):
            self.exact_factorisations, self.state_factorisations = self.kernels.factorise(
                self.handle, self.decoupled, self.status, self.pivoted, self.twins, self.symmetric,
                self.coarse_matrices)
        self.require_status(Status.SINGULAR_DUAL)

    def require_status(self, worst: Status) -> None:
        """Raise on all ranks if a subdomain's status is beyond this."""
        require_status(self.shapes, self.status, worst)

    def constraint_sizes(self) -> Floats:
        """For each constraint of each subdomain, the size of the entries that it sums.

        That is the sum, over its nodes, of the magnitude of the weight times the diagonal block.
        """
        sizes = np.empty((len(self.broken_constraints), self.fields ** 2))
        self.kernels.sum_over_constraints(self.handle, self.matrices.interface_rows[0], sizes)
        return sizes.reshape(-1, self.fields, self.fields)

    def condense(self, load: Floats, prepared: Floats, transpose: bool, scales: Floats) -> Floats:
        """−K_ΓI K_II⁻¹ f_I as a broken vector, for the interior loads f_I.

        `prepared` receives the half-solved interiors, from which `extend` goes on.
        """
        broken = np.empty((len(self.shapes.broken_nodes) * self.fields, *load.shape[1:]))
        self.kernels.condense(self.handle, transpose, scales, load, prepared, broken)
        return broken

    def extend(self, prepared: Floats, traces: Floats, transpose: bool, scales: Floats) -> None:
        """Finish the interior solves that `condense` began in `prepared`, in place.

        `traces` is the solution on the interface, as a broken vector.
        """
        self.kernels.extend(self.handle, transpose, scales, prepared, traces)

    def apply_schur(self, x: Floats, transpose: bool, only: int = _ALL) -> Floats:
        """S_i x_i. If `only` names a subdomain, the rest of the result is undefined."""
        y = np.empty(x.shape)
        self.kernels.apply_schur(self.handle, only, transpose, x, y)
        return y

    def restrict_to_primal(self, residual: Floats, transpose: bool) -> Floats:
        """H_Πᵀ r_i, the coarse residuals. r_i is half-solved in place, for `solve_dual` to go on.
        """
        primal = np.empty((len(self.broken_constraints) * self.fields, *residual.shape[1:]))
        self.kernels.restrict_to_primal(self.handle, transpose, residual, primal)
        return primal

    def solve_dual(self, residual: Floats, primal: Floats, transpose: bool,
                   only: int = _ALL) -> Floats:
        """S_ΔΔ⁻¹ r_i + H_Π u_i, for the primal values u_i.

        It overwrites and returns the `residual`, which must be as `restrict_to_primal` left it.
        """
        self.kernels.solve_dual(self.handle, only, transpose, residual, primal)
        return residual
