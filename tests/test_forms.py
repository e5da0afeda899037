"""The preconditioner under users' own forms, and under Firedrake's solvers."""

import re
import traceback

import firedrake as fd
import numpy as np
import pytest
from checks import BDDC, LU, PC, assert_close, assert_solves, cellwise
from firedrake import conditional, dS, ds, dx, grad, inner, sin
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    get_working_tape,
    pause_annotation,
)
from firedrake.petsc import PETSc

ALPHA = 1e-3


@pytest.fixture
def mesh():
    return fd.UnitSquareMesh(10, 10)


def load(mesh):
    x = fd.SpatialCoordinate(mesh)
    return sin(5 * x[0]) + x[1]


def poisson(V):
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return inner(grad(u), grad(v)) * dx, load(V.mesh()) * v * dx


def two_fields(W, swapped=False):
    (y, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    if swapped:
        v, q = q, v
    inactive = conditional(load(W[0].mesh()) > 0.5, 1 / ALPHA, 0)
    return ((y * v + inner(grad(p), grad(v)) + inner(grad(y), grad(q)) - inactive * p * q) * dx,
            load(W[0].mesh()) * v * dx)


def both_fixed(W):
    return [fd.DirichletBC(W.sub(i), 0, "on_boundary") for i in (0, 1)]


@pytest.mark.parametrize("make, degree", [
    (lambda: fd.UnitSquareMesh(8, 8), 2), (lambda: fd.UnitSquareMesh(8, 8, quadrilateral=True), 1),
    (lambda: fd.UnitSquareMesh(8, 8, quadrilateral=True), 2), (lambda: fd.UnitCubeMesh(5, 5, 5), 2),
    (lambda: fd.UnitCubeMesh(6, 6, 6, hexahedral=True), 1),
    (lambda: fd.UnitIcosahedralSphereMesh(2), 1)])
def test_elements(make, degree):
    V = fd.FunctionSpace(make(), "CG", degree)
    a, L = poisson(V)
    solver = assert_solves(a + fd.TrialFunction(V) * fd.TestFunction(V) * dx, L)
    assert 1 < solver.snes.getLinearSolveIterations() <= 20


@pytest.mark.parametrize("method", [{}, {"fd_bddc_type": "bnn"}, {"fd_bddc_primal": "corners"}])
def test_convection_with_overlapping_and_robin_conditions_also_transposed(mesh, method):
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    a, L = poisson(V)
    a += 20 * u.dx(0) * v * dx + 3 * u * v * ds(2) + u * v * ds
    bcs = [fd.DirichletBC(V, load(mesh), (1, 3)), fd.DirichletBC(V, 2, 3)]
    assert_transposes(assert_solves(a, L, bcs, method))


def assert_transposes(solver):
    pc = solver.snes.ksp.pc
    x, y = pc.getOperators()[0].createVecs()
    x.setRandom(), y.setRandom()
    px, py = x.duplicate(), x.duplicate()
    pc.apply(x, px), pc.applyTranspose(y, py)
    assert px.dot(y) == pytest.approx(x.dot(py), rel=1e-9)


@pytest.mark.parametrize("size", [4, 100])
def test_pure_neumann_problem_with_its_nullspace(mesh, size):
    V = fd.FunctionSpace(mesh, "CG", 1)
    a, _ = poisson(V)
    L = (fd.SpatialCoordinate(mesh)[0] - 0.5) * fd.TestFunction(V) * dx
    u = fd.Function(V)
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    fd.solve(a == L, u, nullspace=constants, transpose_nullspace=constants,
             solver_parameters=BDDC | {"fd_bddc_subdomain_size": size, "ksp_rtol": 1e-10})
    assert abs(fd.assemble(fd.action(a, u) - L).dat.data_ro).max() < 1e-10


@pytest.mark.quick
@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("swapped", [False, True])
def test_two_fields(mesh, vector, swapped):
    V = fd.FunctionSpace(mesh, "CG", 1)
    W = fd.VectorFunctionSpace(mesh, "CG", 1) if vector else V * V
    solver = assert_solves(*two_fields(W, swapped), both_fixed(W))
    assert solver.snes.getLinearSolveIterations() <= 8


@pytest.mark.parametrize("field", [0, 1])
@pytest.mark.parametrize("method", ["bddc", "bnn"])
def test_condition_on_one_field_only(mesh, field, method):
    V = fd.FunctionSpace(mesh, "CG", 1)
    W = V * V
    a, L = two_fields(W)
    a -= fd.TrialFunctions(W)[1] * fd.TestFunctions(W)[1] * dx
    assert_solves(a, L, fd.DirichletBC(W.sub(field), load(mesh), (1, 4)), {"fd_bddc_type": method})


def optimality_residual(mesh, fields, equations):
    """The paper's nonsmooth system, with its fields and equations in the given orders."""
    V, U = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
    W = fd.MixedFunctionSpace([V if name in "yp" else U for name in fields])
    z = fd.Function(W)
    y, p, u, mu = (fd.split(z)[fields.index(name)] for name in "ypum")
    v, q, w, eta = (fd.TestFunctions(W)[equations.index(name)] for name in "ypum")
    F = ((y - load(mesh)) * v + inner(grad(p), grad(v)) + inner(grad(y), grad(q)) - u * q
         + (ALPHA * u - p + mu) * w
         + (u - fd.min_value(fd.max_value(u + mu / ALPHA, -4), 6)) * eta) * dx
    return F, z, [fd.DirichletBC(W.sub(fields.index(name)), 0, "on_boundary") for name in "yp"]


def assert_newton_solves(F, z, bcs, parameters):
    direct = fd.Function(z.function_space())
    fd.solve(fd.replace(F, {z: direct}) == 0, direct, bcs, solver_parameters=LU)
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, z, bcs),
                                           solver_parameters=BDDC | parameters)
    solver.solve()
    assert_close(z, direct)
    return solver


@pytest.mark.quick
@pytest.mark.parametrize("fields, equations, mat_type", [
    ("ypum", "ypum", "matfree"), ("upmy", "myup", "aij"), ("ymup", "pmuy", "nest")])
def test_four_fields_as_derivative_leaves_them(mesh, fields, equations, mat_type):
    solver = assert_newton_solves(*optimality_residual(mesh, fields, equations),
                                  {"mat_type": mat_type})
    assert solver.snes.getLinearSolveIterations() <= 8 * solver.snes.getIterationNumber()
    assert_transposes(solver)


def test_linear_control_with_boundary_and_region_terms():
    mesh = fd.UnitSquareMesh(9, 9)
    mesh = fd.RelabeledMesh(mesh, [cellwise(mesh, conditional(load(mesh) > 0.5, 1, 0))], [7])
    W = fd.FunctionSpace(mesh, "DG", 1) * fd.VectorFunctionSpace(mesh, "CG", 1)
    (u, (y, p)), (w, (v, q)) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = ((y * v + inner(grad(p), grad(v)) + inner(grad(y), grad(q)) + ALPHA * u * w) * dx
         - (u * q + p * w) * dx(7) - (u * q + 2 * p * w) * ds(2))
    assert_transposes(assert_solves(a, load(mesh) * (v + w) * dx, fd.DirichletBC(W.sub(1), 0, 1)))


@pytest.mark.parametrize("on_boundary", [False, True])
def test_control_on_a_submesh(on_boundary):
    mesh = fd.UnitSquareMesh(9, 9)
    mesh = fd.RelabeledMesh(mesh, [cellwise(mesh, conditional(load(mesh) > 0.5, 1, 0))], [7])
    sub = fd.Submesh(mesh, 1, (2, 3)) if on_boundary else fd.Submesh(mesh, 2, 7)
    dU = fd.Measure("dx", sub, intersect_measures=((ds if on_boundary else dx)(mesh),))
    V = fd.FunctionSpace(mesh, "CG", 1)
    W = V * fd.FunctionSpace(sub, "DG", 0) * V
    (y, u, p), (v, w, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = ((y * v + inner(grad(p), grad(v)) + inner(grad(y), grad(q))) * dx(mesh)
         + (ALPHA * u * w - u * q - 2 * p * w) * dU)
    assert_transposes(assert_solves(a, load(mesh) * v * dx(mesh) + w * dU,
                                    [fd.DirichletBC(W.sub(i), 0, 1) for i in (0, 2)]))


@pytest.mark.parametrize("mat_type", ["matfree", "aij", "nest"])
def test_inside_a_fieldsplit(mesh, mat_type):
    W = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 2)
    assert_solves(*two_fields(W, swapped=True), both_fixed(W), {
        "mat_type": mat_type, "pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative",
        "fieldsplit": {"ksp_type": "preonly", **PC, "fd_bddc_subdomain_size": 4}})


@pytest.mark.parametrize("mat_type", ["matfree", "aij"])
def test_preconditions_with_jp(mesh, mat_type):
    V = fd.FunctionSpace(mesh, "CG", 1)
    (Jp, L), bc = poisson(V), fd.DirichletBC(V, 0, 1)
    a = Jp + fd.avg(fd.TrialFunction(V)) * fd.avg(fd.TestFunction(V)) * dS
    found, direct = fd.Function(V), fd.Function(V)
    fd.solve(a == L, found, bc, Jp=Jp, solver_parameters=BDDC | {"mat_type": mat_type})
    fd.solve(a == L, direct, bc, solver_parameters=LU)
    assert_close(found, direct)


def test_assembled_matrix(mesh):
    V = fd.FunctionSpace(mesh, "CG", 1)
    (a, L), bc = poisson(V), fd.DirichletBC(V, 1, 1)
    found, direct = fd.Function(V), fd.Function(V)
    fd.solve(fd.assemble(a, bcs=bc), found, fd.assemble(L),
             solver_parameters=BDDC | {"mat_type": "aij"})
    fd.solve(a == L, direct, bc, solver_parameters=LU)
    assert_close(found, direct)


def test_two_solvers_follow_their_prefixes_coefficients_and_coordinates(mesh, capfd):
    V = fd.FunctionSpace(mesh, "CG", 1)
    kappa, sigma, u = fd.Function(V).assign(1), fd.Constant(1), fd.Function(V)
    w, v = fd.TrialFunction(V), fd.TestFunction(V)
    a, L = (kappa * inner(grad(w), grad(v)) + sigma * w * v) * dx + kappa * w * v * ds, v * dx
    # With no outer iteration, a stale factor would show in the answer.
    exact = BDDC | {"ksp_type": "preonly", "fd_bddc_ksp_type": "gmres"}
    PETSc.Options()["second_fd_bddc_primal"] = "corners"
    try:
        solvers = [fd.LinearVariationalSolver(fd.LinearVariationalProblem(a, L, u),
                                              solver_parameters=exact, options_prefix=prefix)
                   for prefix in ("first", "second")]
        view = kappa.dat.data
        for change in (lambda: None, lambda: view[:9].fill(50), lambda: sigma.assign(30),
                       lambda: mesh.coordinates.assign(2 * mesh.coordinates)):
            change()
            direct = fd.Function(V)
            fd.solve(a == L, direct, solver_parameters=LU)
            for solver in solvers:
                u.zero()
                solver.solve()
                assert_close(u, direct)
    finally:
        del PETSc.Options()["second_fd_bddc_primal"]
    for solver, primal in zip(solvers, ("moments", "corners"), strict=True):
        solver.snes.ksp.view()
        output = capfd.readouterr().out
        assert f"primal constraints: {primal}" in output and "subdomains: 9" in output


def test_default_constraints_in_a_cube_are_averages(capfd):
    V = fd.FunctionSpace(fd.UnitCubeMesh(8, 8, 8), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    bc = fd.DirichletBC(V, 0, "on_boundary")
    solver = assert_solves(inner(grad(u), grad(v)) * dx, v * dx, bc)
    solver.snes.ksp.view()
    output = capfd.readouterr().out
    # Eight cubes meet in a corner, 6 edges and 12 faces.
    assert "primal constraints: edges" in output and "coarse unknowns: 19," in output


def test_adjoint_differentiates_through_a_solve(mesh):
    V = fd.FunctionSpace(mesh, "CG", 1)
    gradients = []
    for parameters in (BDDC, LU):
        continue_annotation()
        try:
            kappa, u, v = fd.Function(V).assign(1), fd.Function(V), fd.TestFunction(V)
            fd.solve((kappa * inner(grad(u), grad(v)) + (5 * u.dx(0) - load(mesh)) * v) * dx == 0,
                     u, fd.DirichletBC(V, 0, 1), solver_parameters=parameters)
            functional = ReducedFunctional(fd.assemble(u ** 2 * dx), Control(kappa))
        finally:
            pause_annotation()
        gradients.append(functional.derivative())
        get_working_tape().clear_tape()
    assert_close(*gradients)


@pytest.mark.parallel(3)
def test_forms_in_parallel(mesh):
    test_elements(lambda: fd.UnitSquareMesh(8, 8, quadrilateral=True), 2)
    test_convection_with_overlapping_and_robin_conditions_also_transposed(mesh, {})
    test_condition_on_one_field_only(mesh, 1, "bddc")
    test_control_on_a_submesh(False)
    test_linear_control_with_boundary_and_region_terms()
    test_inside_a_fieldsplit(mesh, "nest")
    assert_newton_solves(*optimality_residual(mesh, "upmy", "myup"), {})


def mass(V, measure=dx):
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return inner(u, v) * measure


def space(mesh, *elements):
    spaces = [fd.FunctionSpace(mesh, family, degree) for family, degree in elements]
    return fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]


def jumps(V):
    return mass(V) + fd.jump(fd.TrialFunction(V)) * fd.jump(fd.TestFunction(V)) * dS


def unused_control(W):
    return fd.TrialFunctions(W)[0] * fd.TestFunctions(W)[0] * dx


@pytest.mark.parametrize("form, parameters, words", [
    (lambda m: jumps(space(m, ("CG", 1))), {}, "interior facet.*Jp"),
    (lambda m: mass(space(m, ("DG", 1))), {}, "no continuous field.*pc_type"),
    (lambda m: mass(space(m, ("CG", 1), ("R", 0))), {}, "Real space.*fieldsplit"),
    (lambda m: mass(space(m, ("RT", 1))), {}, r"H\(div\).*pc_type"),
    (lambda m: mass(space(m, ("N1curl", 1))), {}, r"H\(curl\).*pc_type"),
    (lambda m: mass(space(fd.ExtrudedMesh(m, 2), ("CG", 1))), {}, "extruded.*tetrahedra"),
    (lambda m: unused_control(space(m, ("CG", 1), ("DG", 0))), {}, "singular in a cell"),
    (lambda m: mass(space(m, ("CG", 1)), ds), {}, "pivot of the interior"),
    (lambda m: poisson(space(m, ("CG", 1)))[0], {}, "singular.*nullspace"),
    (lambda m: fd.Constant(np.nan) * mass(space(m, ("CG", 1))), {}, "NaN"),
    (lambda m: mass(space(m, ("CG", 1))), {"fd_bddc_primel": "edges"}, "mean fd_bddc_primal"),
    (lambda m: mass(space(m, ("CG", 1))), {"fd_bddc_type": "feti"}, "'feti' does not exist"),
    (lambda m: mass(space(m, ("CG", 1))), {"fd_bddc_ksp_type": "gmres", "fd_bddc_ksp_max_it": 1},
     "DIVERGED_MAX_IT"),
    (lambda m: mass(space(m, ("CG", 1))),
     {"fd_bddc_coarse": {"ksp_type": "gmres", "ksp_max_it": 1, "pc_type": "none"}}, "coarse solve"),
])
def test_cause_is_in_the_traceback(mesh, form, parameters, words):
    a = form(mesh)
    u = fd.Function(a.arguments()[0].function_space())
    L = fd.Cofunction(u.function_space().dual()).assign(1)
    with pytest.raises((PETSc.Error, ValueError, ArithmeticError)) as caught:
        fd.solve(a == L, u, solver_parameters=BDDC | parameters | {"snes_type": "ksponly"})
    assert re.search(words, "".join(traceback.format_exception(caught.value)))


def test_complex_numbers_are_refused(mesh, monkeypatch):
    from fd_bddc.subdomains import fields

    a = mass(space(mesh, ("CG", 1)))
    monkeypatch.setattr(fields.fd.PETSc, "ScalarType", np.complex128)
    with pytest.raises(ValueError, match="complex numbers.*real"):
        fields.Fields(a, ())
