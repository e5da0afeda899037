"""Exact and approximate inverses of a state operator, each set up once. Serial."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np
import petsctools
from firedrake.mesh import MeshGeometry
from firedrake.mg.utils import get_level
from petsc4py import PETSc
from scipy import sparse

from benchmarks.discrete import Discrete, Vector

# CHOLMOD chooses its own ordering: minimum degree, or nested dissection where that fills too much.
CHOLMOD = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod",
           "pc_factor_mat_ordering_type": "external"}
BOOMERAMG = {"pc_type": "hypre", **{f"pc_hypre_boomeramg_{name}": value for name, value in {
    # Sparse coarse matrices, with an interpolation that reaches far enough for them.
    "coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.25,
    # An aggressive first coarsening halves the set-up and a cycle's cost, in 2D as in 3D.
    "agg_nl": 1, "agg_num_paths": 2,
    # One sweep each way, in the order of memory, and restriction by a stored matrix.
    "relax_type_down": "l1-Gauss-Seidel", "relax_type_up": "backward-l1-Gauss-Seidel",
    "no_CF": True, "keeptranspose": True}.items()}}
# GMRES needs no symmetry, so the smoother is one forward sweep, a little over-relaxed.
V_CYCLE = {"pc_type": "mg", "pc_mg_galerkin": "both", "mg_levels_ksp_type": "richardson",
           "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor", "mg_levels_pc_sor_forward": None,
           "mg_levels_pc_sor_omega": 1.15, "mg_coarse_pc_type": "cholesky",
           "mg_coarse_pc_factor_mat_ordering_type": "nd"}


class MissingPackageError(RuntimeError):
    """PETSc was built without a package that a peer needs."""


def require(package: str) -> None:
    if not PETSc.Sys.hasExternalPackage(package.lower()):
        raise MissingPackageError(f"this PETSc was built without {package}")


class Inverse:
    """A PETSc preconditioner that acts on arrays, without copying them.

    `prolongations` are for multigrid, from the coarsest level up.
    """

    def __init__(self, A: PETSc.Mat, settings: Mapping[str, object],
                 prolongations: Sequence[PETSc.Mat] = ()) -> None:
        self._A, self._pc = A, PETSc.PC().create(A.comm)
        self._in, self._out = A.createVecs()
        options = petsctools.OptionsManager(dict(settings), None)
        self._pc.setOptionsPrefix(options.options_prefix)
        self._pc.setOperators(A)
        if prolongations:
            self._pc.setType("mg")
            self._pc.setMGLevels(len(prolongations) + 1)
            for level, prolongation in enumerate(prolongations, 1):
                self._pc.setMGInterpolation(level, prolongation)
        options.set_from_options(self._pc)
        with options.inserted_options():
            self._pc.setUp()

    def __call__(self, b: Vector, out: Vector | None = None) -> Vector:
        return self._through(self._pc.apply, b, out)

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        """Ax."""
        return self._through(self._A.mult, x, out)

    def _through(self, method: Callable[[PETSc.Vec, PETSc.Vec], None], x: Vector,
                 out: Vector | None) -> Vector:
        out = np.empty_like(x) if out is None else out
        self._in.placeArray(x)
        self._out.placeArray(out)
        method(self._in, self._out)
        self._in.resetArray()
        self._out.resetArray()
        return out


def cholmod(discrete: Discrete) -> Inverse:
    require("CHOLMOD")
    return Inverse(discrete.A, CHOLMOD)


def boomeramg(discrete: Discrete) -> Inverse:
    require("hypre")
    return Inverse(discrete.A, BOOMERAMG)


def v_cycle(discrete: Discrete) -> Inverse:
    """Geometric multigrid, whose coarser matrices are Galerkin products."""
    hierarchy, finest = get_level(discrete.control_space.mesh())
    # The finest level has all nodes. The others have only those off the boundary.
    inner, rows, prolongations = discrete.M.diagonal() > 0, slice(None), []
    for level in range(int(finest), 0, -1):
        ends = _parents(hierarchy[level - 1], hierarchy[level],
                        hierarchy.fine_to_coarse_cells[level][:, 0])
        vertices = ends[:, 0] == ends[:, 1]
        coarse_inner = np.zeros(np.count_nonzero(vertices), bool)
        coarse_inner[ends[vertices, 0]] = inner[vertices]
        P = sparse.csr_array((np.repeat(inner / 2, 2), ends.ravel(),
                              np.arange(0, ends.size + 1, 2, dtype=ends.dtype)))
        P = P[rows][:, coarse_inner]
        P.sum_duplicates()
        prolongations.insert(0, PETSc.Mat().createAIJ(P.shape, csr=(P.indptr, P.indices, P.data),
                                                      comm=discrete.A.comm))
        inner = rows = coarse_inner
    return Inverse(discrete.A, V_CYCLE, prolongations)


def _parents(coarse: MeshGeometry, fine: MeshGeometry, parent_cells: np.ndarray) -> np.ndarray:
    """For each fine node, the two coarse nodes that it lies midway between, or one twice."""
    coarse_cells, fine_cells = (mesh.coordinates.function_space().cell_node_list
                                for mesh in (coarse, fine))
    # Along a direction that no mesh favours, one number tells a cell's points apart.
    direction = np.array([1, np.e, np.pi])[:fine.geometric_dimension]
    coarse_x, fine_x = (mesh.coordinates.dat.data_ro @ direction for mesh in (coarse, fine))
    parent = np.empty(len(fine_x), parent_cells.dtype)
    parent[fine_cells] = parent_cells[:, None]
    pairs = np.array(list(combinations_with_replacement(range(coarse_cells.shape[1]), 2)))
    midpoints = coarse_x[coarse_cells] @ np.eye(coarse_cells.shape[1])[pairs].mean(axis=1).T
    distances = midpoints[parent]
    distances -= fine_x[:, None]
    nearest = np.abs(distances, out=distances).argmin(axis=1)
    return coarse_cells[parent[:, None], pairs[nearest]]
