"""Each shortcut of the fast path gives what the long way round does."""

from itertools import product

import firedrake as fd
import numpy as np
import pytest
from checks import BDDC, LU, assert_close, cellwise
from firedrake import conditional, ds, dx, grad, inner
from firedrake.cython.dmcommon import create_halo_exchange_sf

from fd_bddc import _firedrake
from fd_bddc.common.fingerprint import fingerprint
from fd_bddc.substructuring.condensed_coarse import CondensedCoarseProblem

# With no outer iteration, a subdomain that had another's factors would show in the answer.
EXACT = BDDC | {"ksp_type": "preonly", "fd_bddc_ksp_type": "gmres", "fd_bddc_ksp_rtol": 1e-13}


def laplacian(mesh):
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return u, v, inner(grad(u), grad(v)) * dx


def solver_for(a, parameters):
    V = a.arguments()[0].function_space()
    u = fd.Function(V)
    problem = fd.LinearVariationalProblem(a, fd.TestFunction(V) * dx, u, fd.DirichletBC(V, 0, 1))
    return fd.LinearVariationalSolver(problem, solver_parameters=parameters), u


def assert_exact(a, changes=(lambda: None,), rtol=1e-9):
    (ours, found), (direct, expected) = solver_for(a, EXACT), solver_for(a, LU)
    for change in changes:
        change()
        for solver, u in (ours, found), (direct, expected):
            u.zero()
            solver.solve()
        assert_close(found, expected, rtol)


@pytest.mark.parallel([1, 3])
def test_subdomains_that_look_alike_keep_their_differences():
    mesh = fd.UnitSquareMesh(24, 24)
    x, y = fd.SpatialCoordinate(mesh)
    spot = cellwise(mesh, conditional((x - 0.4) ** 2 + (y - 0.6) ** 2 < 0.01, 1, 0))
    mesh = fd.RelabeledMesh(mesh, [spot], [7])
    (u, v, a), (x, y) = laplacian(mesh), fd.SpatialCoordinate(mesh)
    quadratic = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(
        fd.sin(24 * fd.pi * x) ** 2 * y)  # It vanishes at the vertices.
    for sigma, measure in [(x, dx), (mesh.coordinates[0], dx), (quadratic, dx), (1, dx(7)),
                           (1, ds(4))]:
        assert_exact(a + 100 * sigma * u * v * measure)


def test_twins_part_and_meet_again():
    mesh = fd.UnitSquareMesh(20, 20)
    u, v, a = laplacian(mesh)
    sigma, random = cellwise(mesh, fd.Constant(1)), np.random.default_rng(0)
    x, values = mesh.coordinates.dat, sigma.dat

    def change():
        values.data[:] = 1
        values.data[random.integers(len(values.data), size=random.integers(4))] = 1000

    def move_one_vertex():
        x.data[np.hypot(*(x.data_ro - 0.5).T).argmin()] += 1e-5

    assert_exact(a + sigma * u * v * dx, [change] * 8 + [move_one_vertex, change], rtol=1e-11)


def test_a_fingerprint_shows_the_least_change():
    random = np.random.default_rng(0)
    x = random.random((10_000, 2))
    changed = [x, -x, x * [-1, 1], 2 * x, x[:, ::-1], x[::-1], x[:-1], x[:0]]
    for entry in [0, 8191, 8192, x.size - 1, *random.choice(8000, 50, replace=False) + 9000]:
        changed.append(x.copy())
        changed[-1].flat[entry] = np.nextafter(x.flat[entry], 2)
    assert len({fingerprint(values) for values in changed}) == len(changed)
    assert fingerprint(np.asfortranarray(x)) == fingerprint(x)


@pytest.mark.parallel([1, 3])
def test_own_coarse_solver_is_mumps():
    for mesh, wind in [(fd.UnitSquareMesh(40, 40), 0), (fd.UnitDiskMesh(4), 9),
                       (fd.UnitCubeMesh(12, 12, 12), 0), (fd.UnitCubeMesh(8, 8, 8), 9)]:
        u, v, a = laplacian(mesh)
        a += fd.Constant(wind) * u.dx(0) * v * dx
        solvers = [solver_for(a, BDDC | {"fd_bddc_subdomain_size": 3} | options)[0]
                   for options in ({}, {"fd_bddc_coarse_pc_type": "lu"})]
        for solver in solvers:
            solver.solve()
        own, mumps = (solver.snes.ksp.pc for solver in solvers)
        methods = [pc.getPythonContext()._decomposed.solver.method for pc in (own, mumps)]
        assert [isinstance(m.coarse, CondensedCoarseProblem) for m in methods] == [True, False]
        b, found = own.getOperators()[0].createVecs()
        expected = found.duplicate()
        b.setRandom()
        for name in ("apply", "applyTranspose"):
            getattr(own, name)(b, found), getattr(mumps, name)(b, expected)
            assert (found - expected).norm() <= 1e-11 * expected.norm()


# Scotch splits two equal meshes differently.
ALIKE = {"distribution_parameters": {"partitioner_type": "simple"}}
MESHES = (lambda: fd.UnitSquareMesh(7, 5, **ALIKE), lambda: fd.UnitCubeMesh(3, 2, 4, **ALIKE),
          lambda: fd.UnitDiskMesh(2, reorder=False, **ALIKE),
          lambda: fd.PeriodicUnitSquareMesh(6, 6, **ALIKE),
          lambda: fd.Submesh(fd.UnitSquareMesh(6, 6, **ALIKE), 1, "on_boundary"))


@pytest.mark.parallel([1, 3])
def test_spaces_are_numbered_as_firedrake_numbers_them():
    for make in MESHES:
        ours, plain = _firedrake.piecewise_constants(make()), fd.FunctionSpace(make(), "DG", 0)
        assert ours.node_set.sizes == plain.node_set.sizes
        assert (ours.cell_node_map().values_with_halo
                == plain.cell_node_map().values_with_halo).all()
        found, expected = (cellwise(U.mesh(), sum(fd.SpatialCoordinate(U.mesh())))
                           for U in (ours, plain))
        assert (found.dat.data_ro_with_halos == expected.dat.data_ro_with_halos).all()


@pytest.mark.parallel(3)
def test_halos_are_those_of_firedrake():
    for make, degree in product((*MESHES, lambda: fd.UnitSquareMesh(1, 1)), (1, 3)):
        V = fd.FunctionSpace(make(), "CG", degree)
        halo = V.node_set.halo
        vars(halo).pop("sf", None)
        _firedrake.prepare_halo(V)
        graphs = vars(halo)["sf"].getGraph(), create_halo_exchange_sf(halo.dm).getGraph()
        for found, expected in zip(*graphs, strict=True):
            assert np.array_equal(found, expected)
