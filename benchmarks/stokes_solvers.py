"""The problem of `benchmarks.stokes`, for fd_bddc and for Newton-CG on one factorisation."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake import PETSc, cos, div, dx, grad, inner, pi, sin
from firedrake.mesh import MeshGeometry
from scipy import sparse
from ufl import Form
from ufl.core.expr import Expr

from benchmarks.discrete import Discrete
from benchmarks.experts import ReducedCG
from benchmarks.inverses import Inverse
from benchmarks.peers import Parameters
from benchmarks.problems import Outcome
from fd_bddc import SemismoothNewton, VariationalControlProblem

ALPHA, BETA, BOUND = 1e-5, 5e-4, 60.0
# MUMPS orders the graph as it is, without first matching large entries into pivots.
LDLT = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_6": 0,
        "mat_mumps_icntl_12": 1}
#: MUMPS's ordering for each dimension: minimum fill, and METIS's nested dissection.
ORDERINGS = {2: 2, 3: 5}


class Stirring:
    """Sparse, bounded forces stir a fluid at rest towards a swirl, on Taylor–Hood elements."""

    def __init__(self, mesh: MeshGeometry) -> None:
        x = fd.SpatialCoordinate(mesh)
        self.Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
        self._U = fd.VectorFunctionSpace(mesh, "DG", 0)
        self._bc = fd.DirichletBC(self.Z.sub(0), 0, "on_boundary")
        self._swirl = fd.as_vector([sin(pi * x[0]) * cos(pi * x[1]),
                                    -cos(pi * x[0]) * sin(pi * x[1]), 0][:len(x)])

    def _stokes(self, w: Expr, p: Expr) -> Form:
        v, q = fd.TestFunctions(self.Z)
        return (inner(grad(w), grad(v)) - p * div(v) - div(w) * q) * dx

    def with_fd_bddc(self, parameters: Parameters, rtol: float) -> Outcome:
        Z = self.Z
        z, u = fd.Function(Z), fd.Function(self._U)
        w, p = fd.split(z)
        constant = fd.VectorSpaceBasis(constant=True, comm=Z.comm)
        problem = VariationalControlProblem(
            self._stokes(w, p) - inner(u, fd.TestFunctions(Z)[0]) * dx,
            inner(w - self._swirl, w - self._swirl) / 2 * dx(degree=4), state=z, control=u,
            bcs=self._bc, alpha=ALPHA, beta=BETA, control_bounds=(-BOUND, BOUND),
            nullspace=fd.MixedVectorSpaceBasis(Z, [Z.sub(0), constant]))
        solution = SemismoothNewton(problem, {"snes_rtol": rtol, **parameters}).solve()
        return Outcome.of(solution, lambda: solution.control)

    def peer(self) -> Callable[[float], Outcome]:
        """Factorise. The result solves from rest, to a given tolerance."""
        discrete = self._discretise()
        inverse = Inverse(discrete.A, {**LDLT, "mat_mumps_icntl_7": ORDERINGS[self._U.value_size]})
        return lambda rtol: ReducedCG(discrete, inverse).solve(rtol)

    def _discretise(self) -> Discrete:
        """The velocity's unknowns come first, node by node, and the pressure's after them."""
        mesh, size, d = self._U.mesh(), self.Z.dim(), self._U.value_size
        stokes = _matrix(self._stokes(*fd.TrialFunctions(self.Z)), self._bc)
        # Firedrake stores zeros between the velocity's components, which would only add fill.
        stokes.eliminate_zeros()
        # A weight on one pressure removes the null space, and leaves the velocity alone.
        stokes -= sparse.csr_array(([1.0], np.full((2, 1), size - 1, stokes.indices.dtype)))
        A = PETSc.Mat().createAIJ(stokes.shape, csr=(stokes.indptr, stokes.indices, stokes.data))
        del stokes
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        # The components are alike, so M and B are assembled for one of them.
        S, cells = fd.FunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "DG", 0)
        inside = np.ones(S.dim())
        inside[self._bc.nodes] = 0
        keep, v = sparse.diags_array(inside), fd.TestFunction(S)
        volumes = fd.assemble(fd.TestFunction(cells) * dx).dat.data_ro
        M = _for_components(keep @ _matrix(fd.TrialFunction(S) * v * dx) @ keep, d)
        means = _for_components(sparse.diags_array(1 / volumes) @ _matrix(
            fd.TrialFunction(S) * fd.TestFunction(cells) * dx) @ keep, d)
        M.resize(size, size)
        means.resize(means.shape[0], size)
        load = fd.assemble(inner(self._swirl, fd.TestFunctions(self.Z)[0]) * dx(degree=4),
                           bcs=self._bc)
        constant = fd.assemble(inner(self._swirl, self._swirl) / 2 * dx(degree=4))
        return Discrete(A, M, np.concatenate([part.ravel() for part in load.dat.data_ro]), constant,
                        means, np.repeat(volumes, d), self._U, ALPHA, BETA, BOUND)


def _matrix(form: Form, bc: fd.DirichletBC | None = None) -> sparse.csr_array:
    matrix = fd.assemble(form, bcs=bc, mat_type="aij").petscmat
    return sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize())


def _for_components(matrix: sparse.csr_array, components: int) -> sparse.csr_array:
    return sparse.kron(matrix, sparse.eye_array(components), "csr")
