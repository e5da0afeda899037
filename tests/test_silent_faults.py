"""Operators that invite a singular or a wrong factorisation, which GMRES would call converged.

Each must be solved rightly. Where the method may be unable to, a clear error passes too.
"""

from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
from checks import LU, assert_close
from firedrake import dx, grad, inner
from linear_systems import (
    TOLERANCE,
    WAYS,
    System,
    by_cell,
    diffusion,
    elasticity,
    fixed,
    grid,
    is_clear,
    motions,
    newton_system,
    rotation,
    space_of,
    unstructured,
)


@pytest.fixture(params=WAYS)
def way(request):
    return WAYS[request.param]


def each(name, **values):
    return pytest.mark.parametrize(name, values.values(), ids=values.keys())


def assert_right(system, parameters, partition=None):
    assert system.error(parameters, partition) <= TOLERANCE


@contextmanager
def or_a_clear_error():
    try:
        yield
    except Exception as error:
        if not is_clear(error):
            raise


def clamped(a, **keywords):
    return System(a, fixed(a), **keywords)


# Elastic bodies, in which averages alone leave subdomains free to turn.

def bent(x):
    """Wraps a body of length 1 around three quarters of a circle."""
    radius, angle = 0.2 + x[:, -1], 1.5 * np.pi * x[:, 0]
    return np.column_stack([radius * np.cos(angle), *x.T[1:-1], radius * np.sin(angle)])


@each("mesh", plate=lambda: grid((12, 12, 2), (1, 1, 0.1)), beam=lambda: grid((40, 4, 4)),
      foil=lambda: grid((18, 18, 1)), wire=lambda: grid((36, 1, 1)), strip=lambda: grid((96, 2)),
      turned_plate=lambda: unstructured((16, 12, 2), move=rotation(3)),
      turned_beam=lambda: unstructured((36, 2, 3), move=rotation(3)),
      shell=lambda: unstructured((30, 8, 1), move=bent),
      hook=lambda: unstructured((120, 4), move=bent),
      bracket=lambda: unstructured((20, 20, 2), keep=lambda x, y, z: (x > 0.8) | (y < 0.2)))
@each("options", default={}, small_subdomains={"fd_bddc_subdomain_size": 3})
def test_slender_body(mesh, options, way):
    assert_right(clamped(elasticity(mesh())), way | options)


def test_beam_with_moments(way):
    assert_right(clamped(elasticity(grid((20, 2, 2)))), way | {"fd_bddc_primal": "moments"})


@pytest.mark.parametrize("counts, options", [
    ((80, 8), {"fd_bddc_primal": "corners"}), ((80, 8), {"fd_bddc_primal": "edges"}),
    ((24, 3, 3), {"fd_bddc_primal": "corners"}), ((12, 12, 2), {"fd_bddc_primal": "edges"}),
    ((12, 6, 6), {"fd_bddc_type": "bnn"}), ((48, 32), {"fd_bddc_type": "bnn"})], ids=str)
def test_elasticity_with_too_few_constraints(counts, options, way):
    with or_a_clear_error():
        assert_right(clamped(elasticity(grid(counts), lame=1)), way | options)


def slices(x, *_):
    return np.floor(4 * x)


def columns(x, y, *_):
    return np.floor(4 * x) + 4 * np.floor(4 * y)


def chequered(*x):
    """Two labels. The squares or cubes of one touch only at vertices or along edges."""
    return np.floor(4 * np.array(x)).sum(axis=0) % 2


def scattered(*x):
    return np.floor(1e4 * abs(np.sin(1e3 * np.array(x)).sum(axis=0))) % 3


def single_cells(*x):
    return np.arange(len(x[0]))


@pytest.mark.parametrize("counts, labels", [
    ((12, 12), slices), ((8, 4, 4), slices), ((8, 8, 4), columns), ((12, 12), chequered),
    ((8, 8, 4), chequered), ((12, 12), scattered), ((6, 4, 3), scattered), ((8, 3), single_cells),
    ((4, 2, 1), single_cells)], ids=lambda value: getattr(value, "__name__", str(value)))
def test_rows_layers_and_hinges_of_subdomains(counts, labels, way):
    mesh = grid(counts)
    assert_right(clamped(elasticity(mesh)), way, by_cell(mesh, labels))


@pytest.mark.parametrize("counts", [(48, 4), (12, 12, 2), (24, 2, 2)], ids=str)
@pytest.mark.parametrize("dilation", [False, True])
def test_near_nullspace(counts, dilation, way):
    """With λ = −2μ/d only the deviatoric strain has energy, so a dilation is in the kernel too."""
    a = elasticity(grid(counts), lame=-2 / len(counts) if dilation else 1.5)
    assert_right(clamped(a, near_kernel=motions(space_of(a), dilation)),
                 way | {"fd_bddc_subdomain_size": 4})


# Singular operators.

def halves(x, *_):
    return x > 0.5


SUBDOMAINS = each("labels", one=0, two=halves, many=columns)


@SUBDOMAINS
@pytest.mark.parametrize("operator, counts", [(diffusion, (4, 4)), (diffusion, (4, 4, 4)),
                                              (elasticity, (12, 12)), (elasticity, (8, 8, 2))])
def test_free_body_with_its_nullspace(operator, counts, labels, way):
    mesh = grid(counts)
    a = operator(mesh)
    assert_right(System(a, kernel=motions(space_of(a))), way, by_cell(mesh, labels))


@pytest.mark.parametrize("operator, n", [(diffusion, 4), (elasticity, 12)])
def test_free_body_that_is_one_subdomain_by_default(operator, n, way):
    a = operator(grid((n, n)))
    assert_right(System(a, kernel=motions(space_of(a))), way)


def test_constants_given_as_a_flag(way):
    system = System(a := diffusion(grid((4, 4))), kernel=motions(space_of(a)))
    found, constants = fd.Function(space_of(a)), fd.VectorSpaceBasis(constant=True,
                                                                    comm=fd.COMM_WORLD)
    fd.solve(a == system.load, found, solver_parameters=way, nullspace=constants,
             transpose_nullspace=constants)
    assert np.allclose(found.dat.data_ro, system.direct[0].array_r, rtol=0, atol=TOLERANCE)


@SUBDOMAINS
@pytest.mark.parametrize("operator", [diffusion, elasticity])
@pytest.mark.parametrize("left_is_held", [False, True])
def test_mesh_of_two_pieces(operator, left_is_held, labels, way):
    mesh = unstructured((16, 8), keep=lambda x, y: abs(x - 0.5) > 0.11)
    a = operator(mesh)
    V = space_of(a)
    on_right = mesh.coordinates.dat.data_ro[:, 0] > 0.5
    kernel = []
    for outside in [~on_right] if left_is_held else [~on_right, on_right]:
        for motion in motions(V):
            motion.dat.data[outside] = 0
            kernel.append(motion)
    assert_right(System(a, fixed(a) if left_is_held else [], kernel), way, by_cell(mesh, labels))


@SUBDOMAINS
def test_floating_newton_system_with_every_control_active(labels, way):
    """A constant adjoint is in the kernel."""
    mesh = grid((12, 12))
    a = newton_system(mesh, active=1)
    adjoint = fd.Function(space_of(a))
    adjoint.sub(1).assign(1)
    assert_right(System(a, kernel=[adjoint]), way, by_cell(mesh, labels))


@SUBDOMAINS
@pytest.mark.parametrize("operator", [diffusion, elasticity])
def test_system_with_no_solution_is_refused(operator, labels, way):
    mesh = grid((12, 12))
    system = System(operator(mesh))
    with pytest.raises(Exception) as caught:  # noqa: B017
        fd.solve(system.a == system.load, fd.Function(space_of(system.a)), solver_parameters=way,
                 appctx={"fd_bddc_partition": by_cell(mesh, labels)})
    assert is_clear(caught.value)


# Nearly singular operators, whose matrices differ by little more than round-off.

def assert_balanced(u, sigma):
    """The equation −Δu + σu = 1 implies ∫σu = 1. MUMPS has that to about 1e-3."""
    assert fd.assemble(sigma * u * dx) == pytest.approx(1, rel=1e-2)


def reaction_solver(sigma, parameters):
    V = fd.FunctionSpace(sigma.function_space().mesh(), "CG", 1)
    u, v, found = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)
    problem = fd.LinearVariationalProblem((inner(grad(u), grad(v)) + sigma * u * v) * dx, v * dx,
                                          found)
    return fd.LinearVariationalSolver(problem, solver_parameters=parameters), found


@each("changed", everywhere=2e-8, in_one_half=lambda x, y: np.where(x > 0.5, 3e-8, 1e-8))
def test_factors_are_not_kept_when_a_tiny_reaction_changes(changed, way):
    mesh = grid((64, 64))
    solver, found = reaction_solver(sigma := by_cell(mesh, 1e-8), way)
    for values in 1e-8, changed:
        sigma.assign(by_cell(mesh, values))
        found.zero()
        solver.solve()
        assert_balanced(found, sigma)


def test_factors_are_not_shared_between_tiny_reactions(way):
    sigma = by_cell(grid((64, 64)), lambda x, y: np.where((x > 0.5) & (y > 0.25), 3e-8, 1e-8))
    solver, found = reaction_solver(sigma, way)
    solver.solve()
    assert_balanced(found, sigma)


@pytest.mark.parametrize("size, modes", [(16, (1, 1)), (8, (1, 2)), (8, (1, 0)), (8, (2, 0))],
                         ids=str)
@pytest.mark.parametrize("detuning", [1e-8, 1e-12, 0])
def test_resonant_subdomains(size, modes, detuning, way):
    """k² is an eigenvalue of each subdomain, with a fixed or a free boundary, but not of the
    whole."""
    V = fd.FunctionSpace(grid((32, 32)), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    eigenvalue = 32 ** 2 * sum(2 - 2 * np.cos(mode * np.pi / size) for mode in modes)
    a = (inner(grad(u), grad(v)) * dx
         - fd.Constant(eigenvalue * (1 + detuning)) * u * v * dx(scheme="KMV", degree=1))
    with or_a_clear_error():
        assert_right(clamped(a), way | {"fd_bddc_subdomain_size": size})


# Matrices that are not those of their form.

def stretch(matrix, kappa):
    kappa.function_space().mesh().coordinates.dat.data[:, 0] *= 2


def change_one_cell(matrix, kappa):
    kappa.dat.data[300] = 50


@each("change", coefficient=lambda matrix, kappa: kappa.assign(5), one_cell=change_one_cell,
      slightly=lambda matrix, kappa: kappa.assign(1.0001), coordinates=stretch,
      scaled=lambda matrix, kappa: matrix.petscmat.scale(3),
      shifted=lambda matrix, kappa: matrix.petscmat.shift(0.01),
      row_zeroed=lambda matrix, kappa: matrix.petscmat.zeroRowsColumns([200]))
@pytest.mark.parametrize("after_a_solve", [False, True])
def test_change_after_assembly(change, after_a_solve, way):
    system = clamped(diffusion(grid((20, 20))))
    matrix, V = fd.assemble(system.a, bcs=system.bcs), space_of(system.a)
    found, direct = fd.Function(V), fd.Function(V)
    solver = fd.LinearSolver(matrix, solver_parameters=way | {"mat_type": "aij"})
    if after_a_solve:
        solver.solve(found, system.load)
    change(matrix, system.a.coefficients()[0])
    fd.solve(matrix, direct, system.load, solver_parameters=LU)
    with or_a_clear_error():
        solver.solve(found.zero(), system.load)
        assert_close(found, direct, TOLERANCE)


def test_obstacle_solver_that_hands_over_a_submatrix(way):
    V = fd.FunctionSpace(grid((32, 32)), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem((inner(grad(u), grad(v)) + 10 * v) * dx, u,
                                       fd.DirichletBC(V, 0, "on_boundary")),
        solver_parameters=way | {"snes_type": "vinewtonrsls", "mat_type": "aij"})
    with or_a_clear_error():
        solver.solve(bounds=(fd.Function(V).assign(-0.3), fd.Function(V).assign(1e9)))
        assert fd.assemble(u * dx) == pytest.approx(-0.2013967, rel=TOLERANCE)  # By MUMPS.


# Unusual spaces and forms.

def laplacian(V, kappa=1):
    return kappa * inner(grad(fd.TrialFunction(V)), grad(fd.TestFunction(V))) * dx


def test_fields_of_one_degree_with_different_bases(way):
    mesh = grid((8, 8))
    W = fd.FunctionSpace(mesh, "CG", 3) * fd.FunctionSpace(mesh, "CG", 3, variant="integral")
    (y, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (y * v + inner(grad(p), grad(v)) + inner(grad(y), grad(q)) - 100 * p * q) * dx
    with or_a_clear_error():
        assert_right(clamped(a), way)


def test_cell_with_more_nodes_than_a_byte_can_number(way):
    V = fd.FunctionSpace(grid((2, 1, 1), simplices=False), "CG", 6)
    assert_right(clamped(laplacian(V)), way)


@pytest.mark.parametrize("symmetry", [None, True])
def test_tensor_space(symmetry, way):
    V = fd.TensorFunctionSpace(grid((20, 20)), "CG", 1, symmetry=symmetry)
    assert_right(clamped(laplacian(V)), way)


def test_interpolate_in_a_form(way):
    V = fd.FunctionSpace(grid((20, 20)), "CG", 1)
    kappa = fd.interpolate(1 + fd.SpatialCoordinate(V.mesh())[0], V)
    system = clamped(laplacian(V, kappa))
    assert system.direct
    with or_a_clear_error():
        assert_right(system, way)


@pytest.mark.parallel(3)
def test_in_parallel():
    for way in WAYS.values():
        test_slender_body(lambda: grid((12, 12, 2), (1, 1, 0.1)), {}, way)
        test_slender_body(lambda: unstructured((36, 2, 3), move=rotation(3)), {}, way)
        test_rows_layers_and_hinges_of_subdomains((12, 12), chequered, way)
        test_near_nullspace((24, 2, 2), True, way)
        test_free_body_with_its_nullspace(elasticity, (12, 12), 0, way)
        test_mesh_of_two_pieces(diffusion, False, halves, way)
        test_resonant_subdomains(8, (1, 2), 1e-12, way)
        test_system_with_no_solution_is_refused(diffusion, columns, way)
