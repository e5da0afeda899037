"""Meshes, operators and a judge, for the tests that no wrong answer comes back in silence.

Every datum is a Constant or a Function, so that an operator is compiled once for each element.
"""

import traceback
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import firedrake as fd
import numpy as np
from checks import PC
from firedrake import div, dx, grad, inner, sym
from firedrake.petsc import PETSc
from scipy.linalg import qr
from scipy.spatial import Delaunay

import fd_bddc

#: The two ways of iterating: GMRES on the whole system, and on the interface.
WAYS = {
    "whole": {"mat_type": "matfree", **PC, "ksp_type": "gmres", "ksp_rtol": 1e-10, "ksp_atol": 0,
              "ksp_max_it": 500, "ksp_gmres_restart": 500,
              "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded"},
    "interface": {"mat_type": "matfree", **PC, "ksp_type": "preonly", "fd_bddc_ksp_type": "gmres"}}
TOLERANCE = 1e-6


def grid(counts, lengths=None, simplices=True):
    """A rectangle or a box. Its cells are squares or cubes, unless `lengths` are given."""
    counts = [int(count) for count in counts]
    lengths = np.divide(counts, max(counts)) if lengths is None else lengths
    if len(counts) == 2:
        return fd.RectangleMesh(*counts, *lengths, quadrilateral=not simplices)
    return fd.BoxMesh(*counts, *lengths, hexahedral=not simplices)


def unstructured(counts, lengths=None, seed=0, keep=None, move=None):
    """Delaunay's mesh of a grid's vertices, after they were shaken. As on a grid, the side x = 0
    has the marker 1.

    `keep` chooses cells by their centres in the unit cube, and `move` maps the final vertices.
    """
    counts = np.array(counts)
    lengths = counts / counts.max() if lengths is None else lengths
    x = np.indices(counts + 1).reshape(len(counts), -1).T.astype(float)
    x += np.random.default_rng(seed).uniform(-0.3, 0.3, x.shape) * ((x > 0) & (x < counts))
    cells = Delaunay(x).simplices
    # Four vertices of a side that lie on a circle make a flat cell.
    cells = cells[abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) > 1e-9]
    if keep:
        cells = cells[keep(*(x[cells].mean(axis=1) / counts).T)]
    used, numbers = np.unique(cells, return_inverse=True)
    x = x[used] / counts * lengths
    plex = fd.mesh.plex_from_cell_list(len(counts), numbers.reshape(cells.shape),
                                       move(x) if move else x, fd.COMM_WORLD)
    plex.createLabel("Face Sets")
    first, end = plex.getDepthStratum(0)
    for facet in range(*plex.getHeightStratum(1)):
        if plex.getSupportSize(facet) == 1:
            points = plex.getTransitiveClosure(facet)[0]
            vertices = points[(points >= first) & (points < end)] - first
            plex.setLabelValue("Face Sets", facet, 2 if x[vertices, 0].any() else 1)
    return fd.Mesh(plex)


def rotation(dimension, seed=0):
    """A map that turns vertices by a random angle."""
    matrix = np.linalg.qr(np.random.default_rng(seed).normal(size=(dimension, dimension)))[0]
    return lambda x: x @ matrix


def by_cell(mesh, values):
    """A DG0 Function from a number, or from a function of the coordinates of cell centres."""
    function, x = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), mesh.coordinates
    centres = x.dat.data_ro_with_halos[x.cell_node_map().values].mean(axis=1)
    function.dat.data_wo[function.cell_node_map().values[:, 0]] = (
        values(*centres.T) if callable(values) else values)
    return function


def diffusion(mesh, degree=1, kappa=1, sigma=0):
    """−∇·κ∇u + σu, which is Helmholtz's operator if σ < 0."""
    V = fd.FunctionSpace(mesh, "CG", degree)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return (by_cell(mesh, kappa) * inner(grad(u), grad(v)) + by_cell(mesh, sigma) * u * v) * dx


def elasticity(mesh, degree=1, shear=1, lame=1.5):
    """Linear elasticity. `lame` is the ratio λ / μ."""
    V = fd.VectorFunctionSpace(mesh, "CG", degree)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return by_cell(mesh, shear) * (2 * inner(sym(grad(u)), sym(grad(v)))
                                   + fd.Constant(lame) * div(u) * div(v)) * dx


def newton_system(mesh, degree=1, fields=2, kappa=1, alpha=1e-4, active=0, observed=1):
    """A Newton step for a distributed control, in (y, p) or in (y, p, u, μ).

    `observed` weights the misfit. It is 0 where nothing is observed, and large under a state bound.
    """
    V, U = fd.FunctionSpace(mesh, "CG", degree), fd.FunctionSpace(mesh, "DG", 0)
    W = fd.MixedFunctionSpace([V, V, U, U][:fields])
    (y, p, *controls), (v, q, *tests) = fd.TrialFunctions(W), fd.TestFunctions(W)
    kappa, chi, alpha = by_cell(mesh, kappa), by_cell(mesh, active), fd.Constant(alpha)
    density = (by_cell(mesh, observed) * y * v
               + kappa * (inner(grad(p), grad(v)) + inner(grad(y), grad(q))))
    if fields == 2:
        return (density - (1 - chi) / alpha * p * q) * dx
    (u, mu), (w, eta) = controls, tests
    return (density - u * q + (alpha * u - p + mu) * w + (chi * u - (1 - chi) / alpha * mu) * eta
            ) * dx


def space_of(a):
    return a.arguments()[0].function_space()


def fixed(a, where=1):
    """Zero Dirichlet conditions on each continuous field of a form."""
    W = space_of(a)
    return [fd.DirichletBC(V, 0, where) for V in ([W] if len(W) == 1 else [W.sub(0), W.sub(1)])]


def motions(V, dilation=False):
    """The constants of a scalar space, or the rigid motions of a vector space."""
    if not V.value_shape:
        return [fd.Function(V).assign(1)]
    x = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())).dat.data_ro
    axes = np.eye(x.shape[1])
    values = [*axes, *(x @ (np.outer(e, f) - np.outer(f, e))
                       for i, e in enumerate(axes) for f in axes[:i]), *[x] * dilation]
    functions = [fd.Function(V) for _ in values]
    for function, value in zip(functions, values, strict=True):
        function.dat.data_wo[:] = value
    return functions


def basis(functions):
    vectors = fd.VectorSpaceBasis([function.copy(deepcopy=True) for function in functions])
    vectors.orthonormalize()
    return vectors


@dataclass
class System:
    """A form with its conditions, and a random load with a positive mean."""

    a: fd.Form
    bcs: list = field(default_factory=list)
    kernel: list = field(default_factory=list)
    """Functions that span the nullspace of a symmetric operator."""
    near_kernel: list = field(default_factory=list)

    @cached_property
    def nullspace(self):
        return basis(self.kernel) if self.kernel else None

    @cached_property
    def load(self):
        load = fd.Cofunction(space_of(self.a).dual())
        rng = np.random.default_rng(load.comm.rank)
        for part in load.subfunctions[:2]:
            part.dat.data_wo[:] = rng.uniform(-1, 2, part.dat.data_ro.shape)
        for part in load.subfunctions[2:]:  # The cells' equations are divided by α.
            part.dat.data_wo[:] = rng.uniform(-1e-6, 1e-6, part.dat.data_ro.shape)
        for bc in self.bcs:
            bc.zero(load)
        if self.kernel:
            with load.dat.vec as b:
                self.nullspace.nullspace().remove(b)
        return load

    @cached_property
    def direct(self):
        """The solution by MUMPS, and how far a step of iterative refinement moved it."""
        matrix = fd.assemble(self.a, bcs=self.bcs, mat_type="aij").petscmat
        with self.load.dat.vec_ro as load:
            b = load.copy()
        if self.kernel:
            # Holding as many unknowns as the kernel has dimensions makes the matrix regular.
            modes = np.hstack(fd.COMM_WORLD.allgather(
                [vector.array_r for vector in self.nullspace.nullspace().getVecs()]))
            held = qr(modes, mode="r", pivoting=True)[1][:len(modes)]
            first, end = matrix.getOwnershipRange()
            held = held[(held >= first) & (held < end)].astype(PETSc.IntType)
            matrix.zeroRowsColumns(held)
            b.array[held - first] = 0
        pc = PETSc.PC().create(matrix.comm)
        pc.setOperators(matrix)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(14, 1000)
        x, correction = matrix.createVecs()
        pc.apply(b, x)
        pc.apply(b - matrix @ x, correction)
        x += correction
        assert np.isfinite(x.norm()), "MUMPS failed"
        return self._without_kernel(x), correction.norm() / x.norm()

    def error(self, parameters, partition=None):
        """The relative error of a solve with these solver parameters."""
        found = fd.Function(space_of(self.a))
        fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(self.a, self.load, found, self.bcs),
            solver_parameters=parameters, nullspace=self.nullspace,
            transpose_nullspace=self.nullspace,
            near_nullspace=basis(self.near_kernel) if self.near_kernel else None,
            appctx={} if partition is None else {"fd_bddc_partition": partition}).solve()
        with found.dat.vec_ro as x:
            return (self._without_kernel(x.copy()) - self.direct[0]).norm() / self.direct[0].norm()

    @property
    def tolerance(self):
        """`TOLERANCE`, unless the matrix is so badly conditioned that MUMPS is not that sure."""
        return max(TOLERANCE, 100 * self.direct[1])

    def _without_kernel(self, x):
        if self.kernel:
            self.nullspace.nullspace().remove(x)
        return x


def cause_of(error):
    """The Python exception that PETSc has wrapped."""
    while isinstance(error, PETSc.Error) and error.__cause__:
        error = error.__cause__
    return error


def is_clear(error):
    """Whether this is a refusal on purpose, and not an accident deep inside.

    That is an error that fd_bddc raises in a statement of its own, or Firedrake's report that GMRES
    did not converge. An option that does not exist is a fault of the test, and no refusal.
    """
    error = cause_of(error)
    if isinstance(error, fd.ConvergenceError):
        return True
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return (isinstance(error, ValueError | ArithmeticError | NotImplementedError)
            and Path(fd_bddc.__file__).parent in Path(frame.filename).parents
            and frame.line.startswith("raise")
            and not any(words in str(error) for words in ("not an option", "does not exist")))
