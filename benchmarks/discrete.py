"""A linear-quadratic control problem in matrices and arrays, for the peers of `experts`."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.optimize import brentq

from benchmarks.problems import Problem

Vector = NDArray[np.float64]


@dataclass
class Discrete:
    """Minimise ½ y·My − load·y + constant + α/2 ‖u‖² + β ‖u‖₁ where Ay = Bu and |u| ≤ bound.

    The adjoint solves Ap = load − My, and the optimal u is `control` of its means q on the cells.
    Unknowns under a Dirichlet condition stay zero: A has the identity's rows there, and `load`,
    M and B have none.
    """

    A: PETSc.Mat
    """Symmetric."""
    M: sparse.sparray
    load: Vector
    constant: float
    means: sparse.csr_array
    """The matrix that takes p to q. B is its transpose, times the volumes."""
    volumes: Vector
    control_space: fd.functionspaceimpl.WithGeometry
    alpha: float
    beta: float
    bound: float

    def control(self, q: Vector) -> Vector:
        """The optimal control for the adjoint's means q: u = clip(shrink(q, β) / α)."""
        u = np.clip(q, -self.beta, self.beta)
        np.subtract(q, u, out=u)
        u *= 1 / self.alpha
        return np.clip(u, -self.bound, self.bound, out=u)

    def source(self, u: Vector) -> Vector:
        """Bu."""
        return self.means.T @ (self.volumes * u)

    def coupling(self, u: Vector, scale: float = 1) -> "Coupling":
        """The derivative of Bu by p, times `scale`."""
        magnitude = np.abs(u)
        free = np.flatnonzero((magnitude > 0) & (magnitude < self.bound))
        return Coupling(self.means[free], self.volumes[free] * (scale / self.alpha))

    def advance(self, q: Vector, u: Vector, dq: Vector, slope: float,
                curvature: float) -> tuple[float, Vector, Vector]:
        """The length of the step dq, and the q and u at its end.

        Newton minimises the dual function, which is convex. `slope` is its derivative along the
        step at the start, and `curvature` the second derivative of its quadratic part. A step that
        goes well past the minimum is shortened to end there.
        """
        full_q = q + dq
        full_u = self.control(full_q)
        weights = self.volumes * dq
        offset = slope - weights @ u
        known = {0.0: slope, 1.0: offset + curvature + weights @ full_u}
        if not 0 < -slope / 10 < known[1.0]:
            return 1, full_q, full_u
        # The control is monotone in q, so it is constant wherever both ends agree.
        moving = np.flatnonzero(full_u != u)
        start, change, moving_weights = q[moving], dq[moving], weights[moving]
        offset = slope - moving_weights @ u[moving]

        def derivative(t: float) -> float:
            if t in known:
                return known[t]
            return offset + t * curvature + moving_weights @ self.control(start + t * change)

        length = brentq(derivative, 0, 1, rtol=0.02)
        q = q + length * dq
        return length, q, self.control(q)

    def objective(self, y: Vector, u: Vector) -> float:
        weighted = self.volumes * u
        return float(self.constant + y @ (self.M @ y / 2 - self.load)
                     + self.alpha / 2 * (weighted @ u) + self.beta * np.abs(weighted).sum())

    def as_function(self, u: Vector) -> fd.Function:
        return fd.Function(self.control_space, val=u)


class Coupling:
    """How the source changes with the adjoint. Only cells whose control is free take part."""

    def __init__(self, means: sparse.csr_array, weights: Vector) -> None:
        self._means, self._transpose, self._weights = means, means.T, weights

    def __call__(self, p: Vector) -> Vector:
        q = self._means @ p
        q *= self._weights
        return self._transpose @ q


def cell_means(V: fd.functionspaceimpl.WithGeometry) -> sparse.csr_array:
    """Takes a P1 function to its mean on each cell."""
    # Firedrake numbers the unknowns of DG0 as it does the cells.
    nodes, (cells, corners) = V.cell_node_list.ravel(), V.cell_node_list.shape
    return sparse.csr_array(
        (np.full(len(nodes), 1 / corners), nodes,
         np.arange(0, len(nodes) + 1, corners, dtype=nodes.dtype)), (cells, V.dim()))


def drop_columns(matrix: sparse.csr_array, columns: np.ndarray) -> None:
    """Set these columns to zero."""
    dropped = np.zeros(matrix.shape[1], bool)
    dropped[columns] = True
    matrix.data[dropped[matrix.indices]] = 0


def discretise(problem: Problem) -> Discrete:
    """A distributed control of a P1 state, with a lumped mass matrix."""
    target = problem.nodal_target()
    V, U = target.function_space(), fd.FunctionSpace(problem.mesh, "DG", 0)
    bc = fd.DirichletBC(V, 0, "on_boundary")
    A = fd.assemble(problem.elliptic(fd.TrialFunction(V), fd.TestFunction(V)), bcs=bc,
                    mat_type="aij").petscmat
    A.setOption(PETSc.Mat.Option.SPD, True)
    volumes = fd.assemble(fd.TestFunction(U) * fd.dx).dat.data_ro
    means = cell_means(V)
    masses, values = means.T @ volumes, target.dat.data_ro
    constant = masses @ values ** 2 / 2
    masses[bc.nodes] = 0
    drop_columns(means, bc.nodes)
    return Discrete(A, sparse.diags_array(masses), masses * values, constant, means, volumes, U,
                    problem.alpha, problem.beta, problem.bounds[1])
