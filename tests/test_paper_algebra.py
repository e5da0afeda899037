"""The fast path against the paper's formulas and theorems, on seeded random active sets."""

from functools import cache
from itertools import product

import firedrake as fd
import numpy as np
import pytest
from checks import PC
from dense import Paper, schur
from firedrake import dx, grad, inner
from numpy.testing import assert_allclose

from fd_bddc.diagnostics import Decomposition

pytestmark = pytest.mark.quick
N, SIZE, ALPHA, GAMMA = 16, 4, 1e-3, 1e-2
CASES = [("distributed", 0), ("distributed", 2), ("boundary", 0), ("boundary", 2)]


def same(found, expected, tolerance=1e-9):
    assert_allclose(found, expected, rtol=0, atol=tolerance * abs(expected).max())


class System:
    """A user's own Newton system, and its dense twin. Its subdomains are of every kind."""

    def __init__(self, kind, sigma, seed=0, all_active=False):
        rng = np.random.default_rng(seed)
        self.mesh = mesh = fd.UnitSquareMesh(N, N)
        V = fd.FunctionSpace(mesh, "CG", 1)
        x, cells = mesh.coordinates.dat.data, V.cell_node_map().values
        box = (x[cells].mean(axis=1) * N // SIZE).astype(int)
        self.part = box[:, 0] * (N // SIZE) + box[:, 1]
        self.outer = ((x == 0) | (x == 1)).any(axis=1)
        self.boundary, self.sigma = kind == "boundary", sigma
        if self.boundary:
            sub = fd.Submesh(mesh, 1, "on_boundary")
            dU = fd.Measure("dx", sub, intersect_measures=(fd.Measure("ds", mesh),))
            ends = sub.coordinates.dat.data_ro[sub.coordinates.cell_node_map().values]
            vertices = abs(ends[:, :, None] - x).sum(axis=3).argmin(axis=2)
            parent = [np.isin(cells, pair).sum(axis=1).argmax() for pair in vertices]
        else:
            sub, dU, vertices, parent = mesh, dx(mesh), cells, np.arange(len(cells))
        grid = x.copy()
        x[~self.outer] += rng.uniform(-0.2, 0.2, x[~self.outer].shape) / N

        U = fd.FunctionSpace(sub, "DG", 0)
        share = np.resize([0, 1, 0.5], self.part.max() + 1)[self.part[parent]]
        active = (rng.random(len(parent)) < share) | all_active
        self.controlled = np.bincount(self.part[parent], ~active, self.part.max() + 1) > 0
        self.chi, self.penalty = fd.Function(U), fd.Function(V)
        assert (U.cell_node_map().values.ravel() == np.arange(len(parent))).all()
        self.chi.dat.data[:] = active
        self.penalty.dat.data[:] = (rng.random(len(x)) < 0.3) / GAMMA
        self.W = W = V * V * U * U
        self.a = self.form(W, dU, self.chi, self.penalty)
        self.bcs = [] if self.boundary else [fd.DirichletBC(W.sub(i), 0, "on_boundary")
                                             for i in (0, 1)]
        self.paper = Paper(x.copy(), grid, cells, self.part,
                           list(zip(vertices, parent, 1.0 * active, strict=True)),
                           self.penalty.dat.data_ro, self.outer & (not self.boundary), ALPHA, sigma)

    def form(self, W, dU, chi, penalty):
        (y, p, u, mu), (v, q, w, eta) = fd.TrialFunctions(W), fd.TestFunctions(W)
        mesh, sigma = W[0].mesh(), fd.Constant(self.sigma)
        return (((1 + penalty) * y * v + sigma * (p * v + y * q)) * dx(mesh, scheme="KMV", degree=1)
                + (inner(grad(p), grad(v)) + inner(grad(y), grad(q))) * dx(mesh)
                + (-u * q + (ALPHA * u - p + chi * mu) * w + (chi * u - (1 - chi) * mu) * eta) * dU)

    def solver(self, nullspace=None, **options):
        solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(self.a, fd.TestFunctions(self.W)[0] * dx(self.mesh),
                                        fd.Function(self.W), self.bcs),
            solver_parameters={"mat_type": "matfree", "ksp_type": "preonly", **PC,
                               "fd_bddc_subdomain_size": SIZE, **options}, nullspace=nullspace)
        solver.solve()
        return solver


system_for = cache(System)


@pytest.fixture(params=CASES, ids=str, scope="module")
def system(request):
    return system_for(*request.param)


@pytest.fixture(scope="module")
def decomposition(system):
    return Decomposition(system.solver(fd_bddc_primal="edges"))


@pytest.mark.parametrize("method", ["corners", "edges", "moments", "bnn"])
def test_action_is_the_papers_formula(system, method):
    paper = system.paper
    solver = system.solver(**{"fd_bddc_type" if method == "bnn" else "fd_bddc_primal": method})
    expected = paper.whole(paper.bnn() if method == "bnn" else paper.bddc(method, system.outer))
    pc = solver.snes.ksp.pc
    x, y = pc.getOperators()[0].createVecs()
    for seed, apply in product(range(2), (pc.apply, pc.applyTranspose)):
        x.array[:] = np.random.default_rng(seed).normal(size=x.size)
        apply(x, y)
        for part in np.split(np.arange(x.size), [paper.nodes, 2 * paper.nodes]):
            same(y.array[part], (expected @ x.array)[part], 1e-7 if method == "bnn" else 1e-9)


def test_symmetrised_system_gives_the_newton_step(system):
    paper, active = system.paper, system.chi.dat.data_ro == 1
    m, c = len(active), 1 / ALPHA
    u, mu = 2 * paper.nodes + np.arange(m), 2 * paper.nodes + m + np.arange(m)
    areas = paper.K[u, u] / ALPHA
    raw = paper.K.copy()
    raw[u, mu], raw[mu, mu] = areas, -c * areas * ~active
    F = np.random.default_rng(1).normal(size=paper.size) * paper.free
    step = np.zeros(paper.size)
    step[paper.free] = np.linalg.solve(raw[paper.free][:, paper.free], -F[paper.free])

    solver = system.solver(fd_bddc_ksp_type="gmres", fd_bddc_ksp_rtol=1e-13)
    pc = solver.snes.ksp.pc
    f, x = pc.getOperators()[0].createVecs()
    f.array[:] = -F
    f.array[u] -= F[mu] * ~active / c
    f.array[mu] *= active
    pc.apply(f, x)
    x.array[mu] += F[mu] * ~active / c / areas
    same(x.array, step)


def test_local_operators_assemble_to_the_global_one(system, decomposition):
    K = np.diag(1.0 * ~system.paper.free)
    for subdomain in decomposition:
        rows = np.ix_(subdomain.unknowns, subdomain.unknowns)
        same(subdomain.kkt_matrix, system.paper.parts[subdomain.index].K[rows])
        K[rows] += subdomain.kkt_matrix
    same(K, fd.assemble(system.a, bcs=system.bcs, mat_type="aij").petscmat[:, :])


def test_local_schur_complements_assemble_to_the_global_one(system, decomposition):
    paper = system.paper
    S, weights = np.zeros_like(paper.K), np.zeros(paper.size)
    for subdomain in decomposition:
        S[np.ix_(subdomain.interface, subdomain.interface)] += subdomain.schur_complement
        weights[subdomain.interface] += subdomain.weights
    same(S[paper.interface][:, paper.interface],
         schur(paper.K[paper.free][:, paper.free], paper.interface[paper.free]))
    same(decomposition.schur_complement(),
         S[np.ix_(decomposition.interface, decomposition.interface)])
    same(weights, 1.0 * paper.interface, 1e-14)


def test_kernels_are_as_the_theorems_say(system, decomposition):
    assert decomposition.anchored.sum() == 12
    for subdomain in decomposition:
        has_dirichlet = subdomain.anchored and not system.boundary
        singular = not (system.sigma or has_dirichlet or system.controlled[subdomain.index])
        assert subdomain.singular == singular
        for matrix in subdomain.kkt_matrix, subdomain.schur_complement:
            values = np.linalg.svd(matrix, compute_uv=False)
            assert (values < 1e-13 * values[0]).sum() == singular
        if singular:
            adjoint = subdomain.interface >= system.paper.nodes
            assert abs(subdomain.schur_complement @ adjoint).max() < 1e-13
    assert decomposition.singular.any() == (system.sigma == 0)
    assert decomposition.graph_condition


def test_global_kernel_when_every_boundary_control_is_active():
    system = System("boundary", 0, all_active=True)
    paper = system.paper
    m = (paper.size - 2 * paper.nodes) // 2
    kernel = np.repeat([0, 1, 0, 1], [paper.nodes, paper.nodes, m, m])
    assert np.linalg.matrix_rank(paper.K, 1e-12) == paper.size - 1
    assert abs(paper.K @ kernel).max() < 1e-13
    function = fd.Function(system.W)
    with function.dat.vec_wo as vector:
        vector.array[:] = kernel / np.linalg.norm(kernel)
    decomposition = Decomposition(system.solver(fd.VectorSpaceBasis([function])))
    assert decomposition.singular.all() and not decomposition.graph_condition


def test_block_factorisation_is_the_two_level_additive_form(system, decomposition):
    row = {unknown: i for i, unknown in enumerate(decomposition.interface)}
    local = np.zeros((len(row),) * 2)
    basis = np.zeros((len(row), decomposition.coarse_size))
    coarse = np.zeros((decomposition.coarse_size,) * 2)
    for subdomain in decomposition:
        S, C, H = subdomain.schur_complement, subdomain.constraints, subdomain.coarse_basis
        inverse = np.linalg.inv(np.block([[S, C.T], [C, np.zeros((len(C),) * 2)]]))
        same(H, inverse[:len(S), len(S):])
        W = np.eye(len(row))[:, [row[k] for k in subdomain.interface]] * subdomain.weights
        local += W @ inverse[:len(S), :len(S)] @ W.T
        basis[:, subdomain.primal] += W @ H
        coarse[np.ix_(subdomain.primal, subdomain.primal)] += H.T @ S @ H
    additive = local + basis @ np.linalg.solve(coarse, basis.T)
    order = np.argsort(decomposition.interface)
    same(additive[np.ix_(order, order)], system.paper.bddc("edges", system.outer))
    same(decomposition.preconditioner(), additive)
    same(decomposition.spectrum().real,
         np.sort(np.linalg.eigvals(additive @ decomposition.schur_complement()).real), 1e-6)
    with decomposition.coarse_basis_function(7).dat.vec_ro as function:
        same(function.array_r[decomposition.interface], basis[:, 7])
        interior = system.paper.free & ~system.paper.interface
        assert abs(system.paper.K @ function.array_r)[interior].max() < 1e-10


def test_operator_assembled_on_the_submesh_is_the_fast_paths():
    system = system_for("distributed", 2)
    subdomain = Decomposition(system.solver())[5]
    submesh = subdomain.submesh()
    V, U = fd.FunctionSpace(submesh, "CG", 1), fd.FunctionSpace(submesh, "DG", 0)
    W = V * V * U * U
    a = system.form(W, dx(submesh), fd.Function(U).interpolate(system.chi),
                    fd.Function(V).interpolate(system.penalty))
    # Carry the global numbers of the unknowns over to the submesh.
    numbers = fd.Function(system.W)
    with numbers.dat.vec_wo as vector:
        vector.array[:] = np.arange(vector.size)
    here = np.concatenate([fd.Function(space).interpolate(f).dat.data_ro
                           for space, f in zip(W, numbers.subfunctions, strict=True)]).round()
    order = [here.tolist().index(unknown) for unknown in subdomain.unknowns]
    assert len(order) == W.dim() and not subdomain.anchored
    same(fd.assemble(a, mat_type="aij").petscmat[:, :][np.ix_(order, order)], subdomain.kkt_matrix)
