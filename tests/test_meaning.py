"""F and J mean what Firedrake assembles, and an answer to another problem is refused."""

import warnings

import firedrake as fd
import numpy as np
import pytest
import spellings
from checks import LU, assert_close
from FIAT import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake import Constant, DirichletBC, Function, cos, ds, dx, exp, sin
from pytest import approx
from variational_problems import diffusion, on_square, posed, rectangle, unknowns

from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.problems import variational

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def solved(data, parameters=None):
    return SemismoothNewton(VariationalControlProblem(**data), parameters).solve()


def assert_minimum(data):
    """Firedrake finds the solver's state and objective, and no slope there. Returns the objective.

    The problem is linear and has no bounds, so the objective is a parabola along any line.
    """
    solution, y, u = solved(data), data["state"], data["control"]
    # Unless it is given them, Firedrake reuses a kernel that was made under other parameters.
    compiler = {"form_compiler_parameters": dict(fd.parameters["form_compiler"])}

    def objective(control):
        u.assign(control)
        fd.solve(data["F"] == 0, y.zero(), data["bcs"], solver_parameters=LU | {"snes_rtol": 1e-12},
                 **compiler)
        return fd.assemble(data["J"], **compiler) + data["alpha"] / 2 * fd.norm(u) ** 2

    best = solution.control
    change = Function(best)
    change.dat.data[:] *= np.random.default_rng(0).random(change.dat.data.shape)
    above, below, least = map(objective, (best + change, best - change, best))
    assert_close(solution.state, y)
    assert solution.objective == approx(least, rel=1e-9)
    assert abs(above - below) < 1e-6 * (above + below - 2 * least)
    return solution.objective


# Measures.

def heated_wall():
    """All four walls cool the body, and one of them also heats it."""
    y, u, v, x = on_square(6)
    return posed(y, u, diffusion(y, v) * dx + y * v * ds - u * v * ds(1), (y - x[0]) ** 2 / 2 * dx,
                 alpha=1e-3)


def test_a_plain_ds_beside_a_heated_wall():
    """The value is that of the same problem with all four walls listed."""
    assert solved(heated_wall()).objective == approx(0.096129257364, rel=1e-9)


def two_strips(written):
    """The left three quarters are observed, and the right three quarters controlled."""
    def strips(u):
        return [rectangle(u, (left, 0), (left + 0.75, 1)) for left in (0, 0.25)]

    _, u, _, _ = on_square(8)
    mesh = fd.RelabeledMesh(u.function_space().mesh(), strips(u), [1, 2])
    y, u, v, x = unknowns(fd.FunctionSpace(mesh, "CG", 1))
    (seen, heated), miss = strips(u), (y - 1) ** 2 / 2
    if written == "indicators":
        J, heat = seen * miss * dx, heated * u * v * dx
    elif written == "markers":
        J, heat = miss * dx(1), u * v * dx(2)
    else:
        J = miss * dx(subdomain_data=fd.SubDomainData(x[0] < 0.75))
        heat = u * v * dx(subdomain_data=fd.SubDomainData(x[0] > 0.25))
    return posed(y, u, diffusion(y, v) * dx - heat, J, "on_boundary", alpha=1e-3)


def test_observed_and_controlled_regions_overlap():
    expected = assert_minimum(two_strips("indicators"))
    for written in "markers", "subdomain_data":
        assert solved(two_strips(written)).objective == approx(expected, rel=1e-9)


@pytest.mark.parametrize("seed", range(len(spellings.QUICK_KINDS)))
def test_spellings_of_a_random_problem_agree(seed):
    assert spellings.spread(spellings.usable(seed, spellings.QUICK_KINDS)) < spellings.TOLERANCE


@pytest.mark.parallel(2)
def test_measures_and_loads_in_parallel():
    test_a_plain_ds_beside_a_heated_wall()
    test_observed_and_controlled_regions_overlap()
    test_a_point_source_is_read_by_each_solve()
    with pytest.MonkeyPatch.context() as monkeypatch:
        test_the_check_refuses_a_lost_ds(None, monkeypatch)


# Quadrature rules.

def waves(x):
    return sin(9 * x[0]) * exp(2 * x[1]) * cos(7 * x[1])


def rough(in_J=dx, in_F=None, space=None):
    """A target, and if F has a measure a reaction too, that the mesh does not resolve."""
    y, u, v, x = on_square(8)
    datum, F = waves(x), (diffusion(y, v) - u * v) * dx
    if space:
        datum = Function(space(y.function_space().mesh())).interpolate(datum)
    if in_F:
        F += (5 * datum ** 2 * y - datum * u / 10 - datum) * v * in_F
    return posed(y, u, F, (y - datum) ** 2 / 2 * in_J, "on_boundary", alpha=1e-4)


def at_points(mesh):
    return fd.FunctionSpace(mesh, "Quadrature", 2)


@pytest.fixture
def compiler_parameters():
    before = dict(parameters := fd.parameters["form_compiler"])
    yield parameters
    parameters.clear()
    parameters.update(before)


def test_a_cap_on_the_degree():
    capped = dx(metadata={"max_quadrature_degree": 1})
    assert solved(rough(capped)).objective == approx(2.048810667, rel=1e-8)


def test_a_degree_for_all_forms(compiler_parameters):
    compiler_parameters["quadrature_degree"] = 1
    assert solved(rough()).objective == approx(2.048810667, rel=1e-8)


def test_a_target_at_quadrature_points():
    assert solved(rough(space=at_points)).objective == approx(1.98161781, rel=1e-8)


LOPSIDED = QuadratureRule(PointSet([[0.1, 0.2], [0.6, 0.3]]), [0.2, 0.3], ufc_simplex(2))
# Each with a measure, the form compiler's parameters, and the space of the data.
RULES = {
    "estimate": (dx, {}, None),
    "degree": (dx(degree=2), {}, None),
    "scheme": (dx(scheme="KMV", degree=1), {}, None),
    "points and weights": (dx(scheme=LOPSIDED), {}, None),
    "cap": (dx(metadata={"max_quadrature_degree": 2}), {}, None),
    "global degree": (dx, {"quadrature_degree": 2}, None),
    "global scheme": (dx(degree=2), {"quadrature_rule": "canonical"}, None),
    "global cap": (dx, {"max_quadrature_degree": 2}, None),
    "degree before global degree": (dx(degree=3), {"quadrature_degree": 1}, None),
    "quadrature space": (dx, {}, at_points),
    "macroelement": (dx(degree=1), {}, lambda mesh: fd.FunctionSpace(mesh, "CG", 1, variant="iso")),
}


@pytest.mark.parametrize("name", RULES)
def test_each_source_of_a_rule_in_both_forms(name, compiler_parameters):
    measure, parameters, space = RULES[name]
    compiler_parameters.update(parameters)
    warnings.filterwarnings("ignore", "Applying str")  # UFL says so of any points and weights.
    assert_minimum(rough(measure, measure, space))


# Loads with no integrand.

def test_a_cofunction_is_the_integral_that_it_was_assembled_from():
    y, u, v, _ = on_square(8)
    F, J = (diffusion(y, v) - u * v) * dx, (y - 1) ** 2 / 2 * dx
    load = fd.assemble(v * dx)
    expected = solved(posed(y, u, F - v * dx, J, "on_boundary", alpha=1e-3))
    for equation in F - load, -load + F, 2 * (0.5 * F - load) + load:
        assert_close(solved(posed(y, u, equation, J, "on_boundary", alpha=1e-3)).state,
                     expected.state)


def test_a_cofunction_in_a_nonlinear_mixed_equation():
    V = fd.FunctionSpace(fd.UnitSquareMesh(6, 6), "CG", 1)
    z, u, v, x = unknowns(V * V)
    F = (diffusion(z, v) + (z[0] ** 3 - u) * v[0] - z[0] * v[1]) * dx
    load = (9 * x[0] * v[0] - v[1]) * dx
    bcs = [DirichletBC(field, 0.5, 1) for field in z.function_space().subspaces]
    found, expected = (
        solved(posed(z, u, F - term, (z[1] - 1) ** 2 * dx, alpha=1e-3, bcs=bcs))
        for term in (fd.assemble(load), load))
    assert_close(found.state, expected.state)


def test_a_point_source_is_read_by_each_solve():
    y, u, v, _ = on_square(8)
    point = fd.FunctionSpace(fd.VertexOnlyMesh(y.function_space().mesh(), [[0.3, 0.6]]), "DG", 0)
    source = fd.assemble(fd.interpolate(v, fd.assemble(fd.TestFunction(point) * dx)))
    data = posed(y, u, (diffusion(y, v) - u * v) * dx - source, (y - 1) ** 2 / 2 * dx,
                 "on_boundary", alpha=1e-3)
    solver = SemismoothNewton(VariationalControlProblem(**data))
    first = solver.solve().objective
    source *= 3
    assert solver.solve().objective == approx(assert_minimum(data), rel=1e-9) != first


def test_terms_with_no_integrand_must_be_loads_of_f():
    y, u, v, _ = on_square(2)
    F, J = (diffusion(y, v) + (y - u) * v) * dx, y ** 2 * dx
    mass = fd.assemble(fd.TrialFunction(y.function_space()) * v * dx)
    for words, forms in (
            ("J has the term .* not an integral", (F, J + fd.action(fd.assemble(v * dx), y))),
            ("F holds the state in a term that is not an integral", (F + fd.action(mass, y), J))):
        with pytest.raises(ValueError, match=words):
            VariationalControlProblem(*forms, state=y, control=u, alpha=1)


# The check of each answer. These tests spoil the rewriting of the forms on purpose.

REFUSAL = "The answer does not hold for the forms as they were given: "


@pytest.mark.parametrize("parameters", [None, {"pc_type": "lu"}])
def test_the_check_refuses_a_lost_ds(parameters, monkeypatch):
    monkeypatch.setattr(variational, "addable", lambda forms, *_: forms)
    with pytest.raises(RuntimeError, match=REFUSAL + "F differs"):
        solved(heated_wall(), parameters)


def test_the_check_refuses_an_overlap_that_counts_twice(monkeypatch):
    monkeypatch.setattr(variational, "addable", lambda forms, *_: forms)
    # With both markers in the state operator, Newton's matrix is as wrong as its residual.
    data = two_strips("markers")
    data["F"] += data["state"] * fd.TestFunction(data["state"].function_space()) * dx((1, 2))
    with pytest.raises(RuntimeError, match=REFUSAL):
        solved(data)


@pytest.mark.parametrize("spoilt, words", [(0, "the adjoint equation"), (1, "F differs"),
                                           (2, "F differs")], ids=["J", "F", "control"])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_check_sees_a_small_error_in_any_unit(spoilt, words, unit, monkeypatch):
    y, u, v, x = on_square(8)
    F = Constant(unit) * (diffusion(y, v) + (y ** 3 - u) * v) * dx
    data = posed(y, u, F, Constant(1 / unit) * (y - x[0]) ** 2 * dx, alpha=1e-3 / unit,
                 bcs=DirichletBC(y.function_space(), 0, 1))
    solved(data)
    addable = variational.addable
    monkeypatch.setattr(variational, "addable", lambda *arguments: [
        1.0001 * form if i == spoilt else form for i, form in enumerate(addable(*arguments))])
    with pytest.raises(RuntimeError, match=REFUSAL + words):
        solved(data)
