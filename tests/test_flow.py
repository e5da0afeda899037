"""Fields of different degrees and saddle points, against MUMPS and against known values."""

import re
import traceback
import warnings

import firedrake as fd
import meshes
import numpy as np
import pytest
import variational_problems
from checks import LU, PC, assert_close
from firedrake import PETSc, div, dx, grad, inner
from flows import force, forward, newton_step, stokes, taylor_hood

from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.diagnostics import Decomposition

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
INSIDE = {"mat_type": "matfree", "ksp_type": "preonly", **PC, "fd_bddc_ksp_type": "gmres",
          "fd_bddc_ksp_max_it": 200}


def solver_for(system, parameters):
    z = fd.Function(system["a"].arguments()[0].function_space())
    problem = fd.LinearVariationalProblem(system["a"], system["L"], z, system["bcs"])
    return z, fd.LinearVariationalSolver(problem, nullspace=system["nullspace"],
                                         solver_parameters=parameters)


def context(solver):
    return solver.snes.ksp.pc.getPythonContext()


def assert_agrees_with_mumps(system, size=4, parameters=INSIDE, **options):
    """Returns the solver. For MUMPS, one node of each enclosed pressure is pinned."""
    found, solver = solver_for(system, parameters | {
        f"fd_bddc_{key}": value for key, value in (options | {"subdomain_size": size}).items()})
    solver.solve()
    Z, bases = found.function_space(), system["nullspace"] or ()
    pressures = [i for i, basis in enumerate(bases) if isinstance(basis, fd.VectorSpaceBasis)]
    pins = [fd.DirichletBC(Z.sub(i), 0, "on_boundary") for i in pressures]
    for pin in pins:
        marks = fd.Function(pin.function_space().collapse())
        marks.dat.data[:1] = Z.comm.rank == 0
        pin.nodes = np.flatnonzero(marks.dat.data_ro_with_halos).astype(PETSc.IntType)
    direct, mumps = solver_for(system | {"bcs": system["bcs"] + pins}, LU)
    mumps.solve()
    assert_close(found, direct, 1e-6)
    return solver


def iterations(system, **options):
    """To 1e-8, with the quick pivots and the first choice of constraints."""
    _, solver = solver_for(system, INSIDE | {"fd_bddc_ksp_rtol": 1e-8} | {
        f"fd_bddc_{key}": value for key, value in options.items()})
    solver.solve()
    decomposed = context(solver)._decomposed
    assert decomposed.local.shapes.count > 8 and not decomposed.local.pivoted.any()
    assert not decomposed.primal_space.reinforcement.any()
    return context(solver).iterations


def error_of(system, **options):
    with (warnings.catch_warnings(),
          pytest.raises((PETSc.Error, ValueError, ArithmeticError)) as caught):
        warnings.simplefilter("ignore")
        solver_for(system, INSIDE | {"fd_bddc_subdomain_size": 4} | options)[1].solve()
    return "".join(traceback.format_exception(caught.value))


def ragged_cube(n):
    mesh = fd.UnitCubeMesh(n, n, n)
    x = mesh.coordinates.dat.data
    x += np.random.default_rng(0).uniform(-0.15, 0.15, x.shape) / n
    return fd.Mesh(mesh.coordinates)


@pytest.mark.parametrize("make, size", [
    (lambda: fd.UnitSquareMesh(12, 12), 4), (lambda: meshes.plate(8), 3),
    (lambda: fd.UnitSquareMesh(6, 6), 1), (lambda: fd.UnitSquareMesh(4, 4), 9),
    (lambda: fd.UnitSquareMesh(12, 12, quadrilateral=True), 4), (lambda: ragged_cube(4), 2)])
@pytest.mark.parametrize("walls", ["on_boundary", (1,)])
def test_stokes(make, size, walls):
    assert_agrees_with_mumps(forward(make(), walls=walls), size)


@pytest.mark.quick
@pytest.mark.parametrize("local", ["coupled", "decoupled"])
@pytest.mark.parametrize("walls", ["on_boundary", (1,)])
def test_newton_step(local, walls):
    solver = assert_agrees_with_mumps(newton_step(meshes.plate(8), 1e-2, walls), local=local)
    assert context(solver)._decomposed.local.decoupled.all() == (local == "decoupled")


@pytest.mark.parametrize("alpha, rtol, decoupled", [
    (1e-5, 1e-2, True), (1e-5, 1e-8, False), (1e-7, 1e-2, False), (1e-9, 1e-2, False)])
def test_auto_spares_rough_solves_the_exact_factors(alpha, rtol, decoupled):
    _, solver = solver_for(newton_step(meshes.plate(16), alpha),
                           INSIDE | {"fd_bddc_ksp_rtol": rtol, "fd_bddc_subdomain_size": 4})
    solver.solve()
    local = context(solver)._decomposed.local
    assert (local.exact_factorisations == 0) == decoupled
    # Decoupled solves that were tried and given up would end in exact factors too.
    assert (local.state_factorisations > 0) == decoupled


def test_fields_in_another_order():
    assert_agrees_with_mumps(newton_step(meshes.plate(8), order="rwzp"))


def test_outer_gmres_on_an_assembled_matrix():
    assert_agrees_with_mumps(forward(meshes.plate(8)), parameters={
        "mat_type": "aij", "ksp_type": "gmres", "ksp_rtol": 1e-11, "ksp_max_it": 30, **PC})


def test_slip_on_one_component():
    system = forward(fd.UnitSquareMesh(12, 12))
    W = system["a"].arguments()[0].function_space().sub(0)
    assert_agrees_with_mumps(system | {"bcs": [fd.DirichletBC(W, 0, (1, 2)),
                                               fd.DirichletBC(W.sub(1), 0, (3, 4))]})


def test_two_degrees_without_a_pressure():
    mesh = meshes.plate(8)
    Z = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 3)
    (y, z), (v, w) = fd.TrialFunctions(Z), fd.TestFunctions(Z)
    a = (inner(grad(y), grad(v)) + 1e6 * inner(grad(z), grad(w)) + z * v - y * w) * dx
    solver = assert_agrees_with_mumps(dict(
        a=a, L=(v + w) * dx, nullspace=None,
        bcs=[fd.DirichletBC(Z.sub(i), 0, meshes.HOLE) for i in (0, 1)]))
    assert context(solver).iterations <= 25


def test_iterations_of_a_newton_step():
    few, many = (iterations(newton_step(fd.UnitSquareMesh(n, n)), subdomain_size=4)
                 for n in (16, 64))
    assert max(few, many) <= 25 and many <= few + 5
    assert iterations(newton_step(meshes.plate(24))) <= 45
    assert iterations(newton_step(ragged_cube(6)), subdomain_size=2) <= 60


@pytest.mark.parametrize("viscosity, width", [(1e-9, 1), (1e12, 1), (1, 1e-6), (1e-3, 1e5)])
def test_units_do_not_matter(viscosity, width):
    counts = [iterations(forward(fd.SquareMesh(16, 16, length), fd.Constant(nu)),
                         subdomain_size=4)
              for nu, length in ((1, 1), (viscosity, width))]
    assert counts[1] <= counts[0] + 3


def test_units_follow_the_viscosity():
    viscosity = fd.Constant(1)
    solver = assert_agrees_with_mumps(forward(fd.UnitSquareMesh(12, 12), viscosity))
    before = context(solver).iterations
    viscosity.assign(1e-10)
    solver.solve()
    assert context(solver).iterations <= before + 2


@pytest.mark.parametrize("make", [forward, newton_step])
@pytest.mark.parametrize("size", [4, 50])
def test_enclosed_flow_asks_for_its_nullspace(make, size):
    assert re.search("singular|nullspace" if size > 4 else "Pass nullspace=MixedVectorSpaceBasis",
                     error_of(make(meshes.plate(8)) | {"nullspace": None},
                              fd_bddc_subdomain_size=size))


def test_decomposition_shows_the_forms_own_matrices():
    system = forward(fd.UnitSquareMesh(6, 6), walls=(1,))
    decomposition = Decomposition(assert_agrees_with_mumps(system, 3))
    K = fd.assemble(system["a"], bcs=system["bcs"], mat_type="aij").petscmat[:, :]
    shared = decomposition.interface
    inside = np.setdiff1d(np.arange(len(K)), shared)
    schur = K[np.ix_(shared, shared)] - K[np.ix_(shared, inside)] @ np.linalg.solve(
        K[np.ix_(inside, inside)], K[np.ix_(inside, shared)])
    assert np.allclose(decomposition.schur_complement(), schur, atol=1e-11)


def pair(mesh, velocity, pressure):
    return [fd.VectorFunctionSpace(mesh, velocity), fd.FunctionSpace(mesh, *pressure)]


P1 = fd.FiniteElement("CG", fd.triangle, 1)


def test_stabilised_equal_degrees():
    mesh = meshes.plate(8)
    system = forward(mesh, spaces=pair(mesh, P1, ("CG", 1)))
    q, p = (fd.split(argument)[1] for argument in system["a"].arguments())
    system["a"] -= fd.CellDiameter(mesh) ** 2 / 12 * inner(grad(p), grad(q)) * dx
    assert_agrees_with_mumps(system)


@pytest.mark.parametrize("velocity, pressure, words", [
    (P1 + fd.FiniteElement("B", fd.triangle, 3), ("CG", 1), "cannot take.*Lagrange.*pc_type: lu"),
    (P1.reconstruct(degree=2), ("DG", 0), "singular in a cell.*pc_type: lu"),
    (P1, ("CG", 2), "singular|round-off")])
def test_other_pairs_are_refused(velocity, pressure, words):
    mesh = fd.UnitSquareMesh(12, 12)
    assert re.search(words, error_of(forward(mesh, spaces=pair(mesh, velocity, pressure))))


def test_unstable_pair_is_not_solved_in_silence():
    mesh = fd.UnitSquareMesh(12, 12)
    assert "singular" in error_of(forward(mesh, spaces=pair(mesh, P1, ("CG", 1))))


def control_problem(mesh, *, source, target, wall, **keywords):
    Z = fd.MixedFunctionSpace(taylor_hood(mesh))
    z, u = fd.Function(Z), fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    (w, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
    return VariationalControlProblem(
        stokes(w, p, v, q, 1) - inner(u + source, v) * dx, inner(w - target, w - target) / 2 * dx,
        state=z, control=u, bcs=fd.DirichletBC(Z.sub(0), wall, "on_boundary"), **keywords)


def solved_by_bddc(problem):
    """With the default options. MUMPS would take one iteration a step."""
    solution = SemismoothNewton(problem).solve()
    assert max(step.linear_iterations for step in solution.history) > 1
    return solution


def test_velocity_converges_to_the_exact_one():
    """The solution is from the tests of github.com/sleveque/control."""
    errors, alpha = [], 1e-3
    for n in (12, 24):
        mesh = fd.RectangleMesh(n, n, 1, 1, -1, -1)
        x, y = fd.SpatialCoordinate(mesh)
        w = fd.as_vector([x * y ** 3, (x ** 4 - y ** 4) / 4])
        u = 2 * (x ** 2 - 1) * (y ** 2 - 1) * fd.as_vector([y * (x ** 2 - 1), -x * (y ** 2 - 1)])
        problem = control_problem(mesh, source=-u, wall=w, alpha=alpha,
                                  target=w + alpha * (grad(4 * x * y) - div(grad(u))))
        errors.append(fd.errornorm(w, solved_by_bddc(problem).state.sub(0)))
    assert errors[1] < errors[0] / 4 and errors[1] < 1e-3


@pytest.mark.parallel(2)
def test_navier_stokes_control():
    """test_variational.py solves it on one rank."""
    solution = solved_by_bddc(VariationalControlProblem(**variational_problems.navier_stokes()))
    assert solution.objective == pytest.approx(0.00523061893682, rel=1e-7)
    assert len(solution.history) <= 30


def test_control_by_a_traction():
    mesh = meshes.plate(12)
    Z = fd.MixedFunctionSpace(taylor_hood(mesh))
    z, u = fd.Function(Z), fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    (w, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
    problem = VariationalControlProblem(
        stokes(w, p, v, q, 1) - inner(u, v) * fd.ds(meshes.OUTER), (w - force(mesh)) ** 2 / 2 * dx,
        state=z, control=u, bcs=fd.DirichletBC(Z.sub(0), 0, meshes.HOLE), alpha=1e-3, beta=1e-3,
        control_bounds=(-1, 1))
    assert_close(solved_by_bddc(problem).control,
                 SemismoothNewton(problem, {"pc_type": "lu"}).solve().control, 1e-6)


@pytest.mark.parallel(3)
def test_in_parallel():
    for walls in ("on_boundary", (1,)):
        test_stokes(lambda: fd.UnitCubeMesh(4, 4, 4), 2, walls)
        for local in ("coupled", "decoupled"):
            assert_agrees_with_mumps(newton_step(meshes.plate(8), 1e-2, walls), local=local)
