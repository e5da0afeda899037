"""What solvers, solves and right-hand sides share gives what each would have found alone."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from checks import BDDC, assert_right, assert_solves
from flows import newton_step
from linear_systems import diffusion, elasticity, fixed, grid, newton_system, space_of, unstructured
from meshes import plate
from numpy.testing import assert_allclose
from paper_problems import distributed

from fd_bddc import SemismoothNewton


def solved(a, where=1, **options):
    """The preconditioner's subdomains, after a solve that agrees with MUMPS."""
    load = fd.TestFunctions(space_of(a))[0] * fd.dx
    solver = assert_solves(a, load, fixed(a, where), options)
    return solver.snes.ksp.pc.getPythonContext()._decomposed.local.shapes


@pytest.mark.parallel([1, 2])
def test_operators_on_the_same_unknowns_share_a_decomposition_and_others_do_not():
    mesh = unstructured([12, 12])
    first = solved(diffusion(mesh))
    assert solved(diffusion(mesh, kappa=3, sigma=50), fd_bddc_primal="corners") is first
    assert solved(diffusion(mesh), fd_bddc_type="bnn") is first
    for other in [lambda: solved(diffusion(mesh), "on_boundary"),
                  lambda: solved(diffusion(mesh, 2)),
                  lambda: solved(diffusion(mesh), fd_bddc_subdomain_size=3),
                  lambda: solved(newton_system(mesh))]:
        first = solved(diffusion(mesh))
        assert other() is not first
    first = solved(diffusion(mesh))
    if mesh.comm.rank == 0:
        mesh.coordinates.dat._data[0] *= 0.999
    assert solved(diffusion(mesh)) is not first


def test_solvers_that_share_one_do_not_disturb_each_other():
    mesh, options = plate(30), {"fd_bddc_subdomain_size": 5}
    problems = distributed(mesh), distributed(mesh, 1e-6, kappa=2)
    alone = [assert_right(problem, options) for problem in problems]
    solvers = [SemismoothNewton(problem, options) for problem in problems]
    for iterates in zip(*(solver.steps() for solver in solvers), strict=False):
        for found, expected in zip(iterates, alone, strict=True):
            assert found.history == expected.history[:len(found.history)]


def test_a_decomposition_goes_with_its_mesh():
    shapes = weakref.ref(solved(diffusion(unstructured([8, 8]))))
    for _ in range(3):
        gc.collect()
        fd.PETSc.garbage_cleanup(fd.COMM_WORLD)
    assert shapes() is None


def test_the_state_operators_factors_outlive_alpha_and_beta():
    alpha, beta = fd.Constant(1e-3), fd.Constant(0)
    problem = distributed(plate(40), alpha, beta)
    solver = SemismoothNewton(problem, {"fd_bddc_subdomain_size": 4})
    for values in (1e-3, 0), (3e-4, 1e-3), (7e-2, 1e-4):
        alpha.assign(values[0]), beta.assign(values[1])
        assert solver.solve().objective == pytest.approx(
            SemismoothNewton(problem, {"pc_type": "lu"}).solve().objective, rel=1e-9)
    local = solver._linear._solver.ksp.pc.getPythonContext()._decomposed.local
    assert (local.state_factorisations, local.exact_factorisations) == (local.shapes.count, 0)


def with_conditions(a):
    return a, fixed(a)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("system, options", [
    (lambda: with_conditions(diffusion(grid([16, 16]))), {}),
    (lambda: with_conditions(elasticity(unstructured([5] * 3))), {"subdomain_size": 2}),
    (lambda: with_conditions(newton_system(unstructured([16, 16]))), {"local": "decoupled"}),
    (lambda: with_conditions(newton_system(unstructured([16, 16]), fields=4)), {"levels": 3}),
    (lambda: with_conditions(diffusion(grid([16, 16]))), {"type": "bnn"}),
    (lambda: with_conditions(diffusion(grid([16, 16]))), {"coarse_pc_type": "lu"}),
    (lambda: with_conditions(diffusion(grid([16, 16]))), {"ksp_type": "gmres"}),
    (lambda: ((step := newton_step(plate(8), walls=1))["a"], step["bcs"]), {"local": "decoupled"})])
def test_many_right_hand_sides_at_once_give_what_each_gives(system, options):
    a, bcs = system()
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(a, 0, fd.Function(space_of(a)), bcs),
        solver_parameters=BDDC | {"ksp_type": "preonly"} | {
            f"fd_bddc_{key}": value for key, value in options.items()})
    solver.solve()
    pc = solver.snes.ksp.pc
    pc.setUp()
    b, x = pc.getOperators()[0].createVecs()
    for columns in 1, 2, 7:
        B, X = (fd.PETSc.Mat().createDense((b.sizes, (None, columns)), comm=b.comm).setUp()
                for _ in range(2))
        loads = np.random.default_rng(b.comm.rank).normal(size=(b.local_size, columns))
        B.getDenseArray()[:] = loads
        B.assemble(), X.assemble()
        pc.matApply(B, X)
        for load, found in zip(loads.T, X.getDenseArray().T, strict=True):
            b.array[:] = load
            pc.apply(b, x)
            assert_allclose(found, x.array_r, atol=1e-10 * x.norm())
