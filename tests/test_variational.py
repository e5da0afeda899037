"""Problems in UFL meet reference values, exact solutions and their optimality conditions."""

import firedrake as fd
import numpy as np
import pytest
import variational_problems as problems
from checks import assert_close, assert_stationary, cellwise
from firedrake import Constant, DirichletBC, Function, conditional, inner, sin
from paper_problems import boundary, distributed, wave
from tsfc.ufl_utils import extract_firedrake_constants
from variational_problems import diffusion, ds, dx, on_square, posed, unknowns

from fd_bddc import SemismoothNewton, VariationalControlProblem, continuation

SMALL = {"fd_bddc_subdomain_size": 4}
MOST_STEPS = {"partial_observation": 12, "robin_wall": 7, "convection": 22,
              "quadratic_elements": 11, "elastic_beam": 17, "ccdist1": 5, "semilinear": 7,
              "radiating": 25, "coefficient": 30, "navier_stokes": 14}
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def solved(data, parameters=None, guess=None):
    return SemismoothNewton(VariationalControlProblem(**data), parameters).solve(guess)


@pytest.mark.parametrize("problem", problems.OBJECTIVES, ids=lambda problem: problem.__name__)
def test_reference_objectives(problem):
    data = problem()
    before = [data[name].copy(deepcopy=True) for name in ("state", "control")]
    solution = solved(data)
    assert solution.objective == pytest.approx(problems.OBJECTIVES[problem], rel=1e-9)
    assert len(solution.history) <= MOST_STEPS[problem.__name__]
    assert {step.linear_solver for step in solution.history} == {"bddc"}
    for name, values in zip(("state", "control"), before, strict=True):
        assert_close(data[name], values, 0)


@pytest.mark.parallel(3)
def test_reference_objectives_in_parallel():
    for problem in problems.robin_wall, problems.elastic_beam, problems.radiating:
        test_reference_objectives(problem)


@pytest.mark.parametrize("problem", [problems.semilinear, problems.partial_observation])
def test_counts_do_not_grow_with_the_mesh(problem):
    coarse, fine = (solved(problem(n)).history for n in (64, 256))
    assert len(fine) <= len(coarse) + 3
    assert max(s.linear_iterations for s in fine) <= max(s.linear_iterations for s in coarse) + 3


def test_ccdist1_converges_to_its_exact_solution():
    errors = []
    for n in 8, 64:
        solution = solved(problems.ccdist1(n))
        x = fd.SpatialCoordinate(solution.state.function_space().mesh())
        errors.append([fd.assemble(error ** 2 * dx) ** 0.5 for error in (
            solution.state - 1, solution.control - problems.ccdist1_control(x))])
    assert (np.log2(np.divide(*errors)) / 3 > [1.8, 0.9]).all()


@pytest.mark.parametrize("short", [distributed, boundary])
def test_control_problem_is_one_case(short):
    y, u, v, _ = on_square(24)
    V = y.function_space()
    lumped, bounds = fd.dx(scheme="KMV", degree=1), {"state_bounds": (None, 0.1), "gamma": 0.1}
    F = diffusion(y, v) * fd.dx + (-u * v * fd.dx if short is distributed else
                                   1e-2 * y * v * lumped - u * v * fd.ds)
    found = solved(posed(
        y, u, F, (y - wave(V.mesh())) ** 2 / 2 * lumped, alpha=1e-4, beta=1.8e-3, **bounds,
        **({"fixed": "on_boundary", "control_bounds": (-30, 30)} if short is distributed
           else {"control_bounds": (-2, 3)})))
    expected = SemismoothNewton(short(V.mesh(), **bounds)).solve()
    assert found.objective == pytest.approx(expected.objective, rel=1e-10)
    for name in ("state", "adjoint", "control", "multiplier", "state_multiplier"):
        assert_close(getattr(found, name), getattr(expected, name))
    assert len(found.history) <= len(expected.history) + 1


def reacting(cubic=0, linear=0, source=0, size=1, n=24, fixed="on_boundary", **data):
    """−Δy + cubic y³ + linear y = u + source. All its uses share their kernels."""
    y, u, v, x = on_square(n)
    target = Function(y).interpolate(Constant(size) * sin(2 * np.pi * x[0]) * sin(np.pi * x[1]))
    reaction = Constant(cubic) * y ** 3 + Constant(linear) * y - Constant(source)
    return posed(y, u, (diffusion(y, v) + (reaction - u) * v) * dx, (y - target) ** 2 / 2 * dx,
                 fixed, **{"alpha": 1e-4} | data)


@pytest.mark.quick
@pytest.mark.parametrize("data", [
    {"cubic": 1e6, "size": 5, "alpha": 1e-8, "control_bounds": (-1e5, 1e5)},
    {"cubic": 1, "size": 1e3, "alpha": 1e-2}, {"cubic": 1, "beta": 9}, {"cubic": 1, "size": 0},
    {"cubic": 200, "linear": -200, "size": 1.2, "beta": 1e-3, "control_bounds": (-30, 30)},
    {"cubic": 1, "source": 20, "size": 3, "fixed": None, "control_bounds": (-9, 9), "beta": 1e-2},
    {"cubic": 100, "size": 3, "state_bounds": (-1, 1), "gamma": 1e-4},
    {"cubic": 100, "size": 3, "state_bounds": (-1, 1), "gamma": 0, "control_bounds": (-150, 150)},
], ids=["steep", "far", "no control", "no data", "two wells", "singular", "penalty", "exact"])
def test_hard_reactions_need_no_tuning(data):
    data = reacting(**data)
    assert_stationary(solved(data), **data)


@pytest.mark.parametrize("seed", range(12))
def test_random_reactions(seed):
    rng = np.random.default_rng(seed)
    size, bound = 10 ** rng.uniform(-1, 1), 10 ** rng.uniform(0.5, 3)
    data = reacting(
        cubic=10 ** rng.uniform(-1, 3), linear=rng.uniform(-40, 40), source=rng.normal(), size=size,
        n=int(rng.integers(6, 20)), fixed=[None, 1, "on_boundary"][seed % 3],
        alpha=10 ** rng.uniform(-7, -1), beta=rng.choice([0, 1e-3]), control_target=rng.normal(),
        control_bounds=(rng.choice([-bound, 0]), bound))
    if seed % 2:
        data |= {"state_bounds": (None, size / 2), "gamma": 10 ** rng.uniform(-5, 0)}
    assert_stationary(solved(data, SMALL), **data)


def test_the_solution_is_a_minimum_where_j_is_not_convex():
    data = reacting(alpha=1e-3)
    y, u = data["state"], data["control"]
    data["J"] = fd.cos(3 * y - Function(y).interpolate(wave(y.function_space().mesh()))) * dx
    solution = solved(data)
    assert_stationary(solution, **data)
    for direction in solution.control, Constant(1), Constant(-1):
        u.interpolate(solution.control + direction / 10)
        fd.solve(data["F"] == 0, y, data["bcs"])
        assert fd.assemble(data["J"]) + 1e-3 / 2 * fd.norm(u) ** 2 > solution.objective


@pytest.mark.parametrize("bounds", [
    {"alpha": 1e-5}, {"alpha": 1, "state_bounds": (None, 0.5), "gamma": 0}], ids=["free", "bound"])
def test_a_conductivity_is_identified(bounds):
    y, u, v, x = on_square(20)
    data = posed(y, u, (u * diffusion(y, v) - 10 * v) * dx, None, "on_boundary", control_target=1,
                 control_bounds=(0.5, 10), **bounds)
    truth = Function(u).interpolate(1 + 2 * fd.exp(-30 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2)))
    measured = Function(y)
    fd.solve(fd.replace(data["F"], {y: measured, u: truth}) == 0, measured, data["bcs"])
    data["J"] = (y - measured) ** 2 / 2 * dx
    solution = solved(data)
    assert_stationary(solution, **data)
    assert "gamma" in bounds or fd.errornorm(truth, solution.control) < fd.norm(truth - 1) / 2


def test_units_do_not_matter():
    def solve(Y, U, W):
        """The state, the control and the equation, each in another unit."""
        y, u, v, x = on_square(16)
        a, b = y / Constant(Y), u / Constant(U)
        target = Function(y).interpolate(3 * sin(6 * x[0]) * x[1])
        return solved(posed(y, u, Constant(W) * (diffusion(a, v) + (9 * a ** 3 - b) * v) * dx,
                            (a - target) ** 2 * dx, 1, alpha=1e-3 / U ** 2, beta=1e-2 / U,
                            control_bounds=(-30 * U, 30 * U)), SMALL)

    plain = solve(1, 1, 1)
    for units in (1e6, 1, 1), (1e-6, 1e4, 1), (1, 1e-5, 1e9):
        scaled = solve(*units)
        assert scaled.objective == pytest.approx(plain.objective, rel=1e-10)
        assert len(scaled.history) <= len(plain.history) + 1


def test_regions_with_different_gains():
    mesh = fd.UnitSquareMesh(12, 12)
    x = fd.SpatialCoordinate(mesh)
    mesh = fd.RelabeledMesh(mesh, [cellwise(mesh, conditional(part, 1, 0))
                                   for part in (x[0] < 0.25, x[0] > 0.75)], [7, 8])
    y, u, v, x = unknowns(fd.FunctionSpace(mesh, "CG", 1))
    base = posed(y, u, diffusion(y, v) * dx - u * v * dx(7), (y - 1) ** 2 * dx, 3, alpha=1e-3,
                 beta=1e-2, control_bounds=(1, 20), control_target=2)
    data = base | {"F": base["F"] - 3 * u * v * dx(8)}
    solution = solved(data, SMALL)
    assert_stationary(solution, **data)
    assert fd.assemble(conditional(abs(x[0] - 0.5) < 0.25, abs(solution.control), 0) * dx) == 0
    subset = fd.dx(subdomain_data=fd.SubDomainData(x[0] > 0.75))
    assert solved(base | {"F": base["F"] - 3 * u * v * subset}).objective == pytest.approx(
        solution.objective, rel=1e-9)


def test_dirichlet_control_by_nitsches_method_recovers_a_harmonic_target():
    y, u, v, x = on_square(16)
    normal = fd.FacetNormal(y.function_space().mesh())
    F = diffusion(y, v) * dx + (160 * (y - u) * v - inner(fd.grad(y), normal) * v
                                - inner(fd.grad(v), normal) * (y - u)) * ds
    data = posed(y, u, F, (y - 1 - x[0]) ** 2 * dx, alpha=1e-6, control_bounds=(0, 9))
    solution = solved(data, SMALL)
    assert_close(solution.state, solved(data, {"pc_type": "lu"}).state)
    along = fd.SpatialCoordinate(solution.control.function_space().mesh())[0]
    assert fd.norm(solution.control - 1 - along) < 0.05
    assert fd.norm(solution.state - 1 - x[0]) < 1e-3


def test_hexahedra():
    y, u, v, x = unknowns(fd.FunctionSpace(fd.UnitCubeMesh(4, 4, 4, hexahedral=True), "CG", 1))
    measure = fd.dx(degree=2)
    data = posed(y, u, (diffusion(y, v) - u * v) * measure, (y - x[2]) ** 2 * measure, 1,
                 alpha=1e-3, beta=1e-3, control_bounds=(-2, 4))
    assert_stationary(solved(data, {"fd_bddc_subdomain_size": 2}), **data)


@pytest.mark.parallel([1, 2])
def test_two_fields_with_a_condition_on_one_and_a_control_in_the_other():
    V = fd.FunctionSpace(fd.UnitSquareMesh(12, 12), "CG", 1)
    z, u, test, x = unknowns(V * V)
    (a, b), (v, w), unit = fd.split(z), fd.split(test), Constant(1e6)
    F = (diffusion(a, v) + (a - u) * v + diffusion(b, w) - unit * a * w) * dx
    for beta in 1e-3, 9:
        data = posed(z, u, F, (b / unit - x[0]) ** 2 * dx, alpha=1e-3, beta=beta,
                     control_bounds=(-9, 9), bcs=[DirichletBC(z.function_space().sub(1), 0, 1)])
        solution = solved(data, SMALL)
        assert_close(solution.control, solved(data, {"pc_type": "lu"}).control)
        if beta < 9:  # Else the state is zero, and gives the check no scale.
            assert_stationary(solution, **data)


@pytest.mark.parallel([1, 2])
def test_a_free_body_with_bounds_for_each_component():
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(10, 10), "CG", 1)
    y, u, v, x = unknowns(V, 2)
    rigid = fd.VectorSpaceBasis([Function(V).interpolate(fd.as_vector(mode))
                                 for mode in ([1, 0], [0, 1], [-x[1], x[0]])])
    rigid.orthonormalize()
    miss = y - Function(V).interpolate(fd.as_vector([x[1] ** 2, x[0] * x[1]]))
    F = (problems.elasticity(y, v) - inner(u, v) + x[0] * v[1]) * dx
    data = posed(y, u, F, inner(miss, miss) * dx, alpha=1e-3, beta=1e-2, nullspace=rigid,
                 control_bounds=((-1, -2), (3, 4)), control_target=(0.1, 0.2))
    assert_stationary(solved(data, SMALL), **data)
    data |= {"bcs": [DirichletBC(V.sub(0), 0.1, 1)], "nullspace": None}
    assert_stationary(solved(data, SMALL), **data)


def test_a_sweep_reads_the_forms_again_and_compiles_nothing(monkeypatch):
    data, expected = reacting(cubic=1), solved(reacting(cubic=30, alpha=1e-3))
    cubic = next(c for c in extract_firedrake_constants(data["F"]) if float(c) == 1)
    solver = SemismoothNewton(VariationalControlProblem(**data | {"alpha": (alpha := Constant(1))}))
    first = solver.solve()
    monkeypatch.setattr("pyop2.compilation.make_so", None)
    cubic.assign(30), alpha.assign(1e-3)
    second = solver.solve(first)
    assert second.objective == pytest.approx(expected.objective, rel=1e-10)
    assert len(solver.solve(second).history) == 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("problem", [problems.radiating, problems.elastic_beam])
def test_continuation_and_warm_starts(problem):
    found = []
    meshes = [fd.UnitSquareMesh(n, n) for n in (4, 6)]  # Only their sizes are used.
    warm = continuation(lambda _, gamma: VariationalControlProblem(**problem(round(gamma ** -0.5))),
                        meshes, callback=found.append)
    cold = solved(problem(6))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-9) and len(found) == 2
    assert len(solved(problem(6), guess=cold).history) == 0


def test_summaries():
    problem = VariationalControlProblem(**problems.robin_wall(2))
    assert repr(SemismoothNewton(problem, {"snes_rtol": 0.1})) == (
        "SemismoothNewton(VariationalControlProblem(state in Lagrange 1 on triangle cells, control "
        "on the boundary marked 1, alpha=0.0001, control_bounds=(0, 12)), {'snes_rtol': 0.1})")
