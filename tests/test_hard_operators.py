"""Deluxe scaling and adaptive constraints keep the counts low where the paper's method cannot."""

import re

import firedrake as fd
import numpy as np
import pytest
from checks import BDDC, LU, assert_close, assert_right
from firedrake import Constant, div, dx, grad, inner, sym
from linear_systems import by_cell, unstructured
from matplotlib.figure import Figure
from paper_problems import distributed

from fd_bddc import SemismoothNewton
from fd_bddc.diagnostics import Decomposition
from fd_bddc.pyplot import plot_subdomains

DEFAULTS = {key: value for key, value in BDDC.items() if key != "fd_bddc_subdomain_size"}
TO_1E_8 = DEFAULTS | {"ksp_rtol": 1e-8}


def solved(a, parameters=None, fixed="on_boundary"):
    """A solver that has found what MUMPS finds, for a constant load."""
    V = a.arguments()[0].function_space()
    load, bc = fd.Cofunction(V.dual()).assign(1), fd.DirichletBC(V, 0, fixed)
    found, direct = fd.Function(V), fd.Function(V)
    solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(a, load, found, bc),
                                        solver_parameters=TO_1E_8 | (parameters or {}))
    solver.solve()
    fd.solve(a == load, direct, bc, solver_parameters=LU)
    assert_close(found, direct, 1e-5)
    return solver


def count(*arguments, **keywords):
    return solved(*arguments, **keywords).snes.getLinearSolveIterations()


def diffusion(kappa):
    V = fd.FunctionSpace(kappa.function_space().mesh(), "CG", 1)
    return kappa * inner(grad(fd.TrialFunction(V)), grad(fd.TestFunction(V))) * dx


def channels(mesh, contrast):
    """Winding strips in 2D, and fibres in 3D."""
    def conducts(x, y, z=None):
        if z is None:
            return abs(np.sin(23 * y + 4 * np.sin(4 * x))) < 0.35
        return (abs(np.sin(9 * y)) < 0.5) & (abs(np.sin(9 * z)) < 0.5)

    return by_cell(mesh, lambda *x: np.where(conducts(*x), contrast, 1.0))


def inclusions(mesh, contrast):
    waves = 19 if mesh.topological_dimension == 2 else 9
    return by_cell(mesh, lambda *x: np.where(np.sin(waves * np.array(x)).prod(axis=0) > 0.4,
                                             contrast, 1.0))


@pytest.mark.parallel([1, 3])
def test_counts_do_not_follow_the_contrast():
    for counts, size in ((64, 64), 12), ((16, 16, 16), 4):
        mesh = unstructured(counts)
        for medium in channels, inclusions:
            low, *high = (count(diffusion(medium(mesh, contrast)), {"fd_bddc_subdomain_size": size})
                          for contrast in (1e2, 1e6, 1e8))
            assert max(high) <= min(low + 5, 40)


def test_the_papers_constraints_are_what_a_channel_defeats():
    a = diffusion(channels(fd.UnitSquareMesh(64, 64), 1e6))
    assert count(a) <= 15
    with pytest.raises(fd.ConvergenceError):
        solved(a, {"fd_bddc_primal": "moments", "ksp_max_it": 45})


def test_anisotropy_and_a_nearly_incompressible_body():
    mesh = fd.UnitSquareMesh(48, 48)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    assert count((u.dx(0) * v.dx(0) + Constant(1e-4) * u.dx(1) * v.dx(1)) * dx) <= 15
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(32, 32), "CG", 2)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    rubber = (2 * inner(sym(grad(u)), sym(grad(v))) + Constant(5000) * div(u) * div(v)) * dx
    assert count(rubber, fixed=1) <= 15


@pytest.mark.quick
@pytest.mark.parametrize("threshold", [1.5, 4, 30])
def test_the_threshold_bounds_the_spectrum(threshold):
    mesh = fd.UnitSquareMesh(18, 18)
    kappa = by_cell(mesh, lambda x, y: 10 ** np.random.default_rng(0).uniform(-3, 3, len(x)))
    solver = solved(diffusion(kappa), {"fd_bddc_primal": "adaptive", "fd_bddc_subdomain_size": 6,
                                       "fd_bddc_threshold": threshold})
    pc = solver.snes.ksp.pc
    matrix, columns = pc.getOperators()[0], []
    x, y = matrix.createVecs()
    for unit in np.eye(x.size):
        x.array[:] = unit
        matrix.mult(x, y)
        pc.apply(y, x)
        columns.append(x.array.copy())
    values = np.linalg.eigvals(columns).real
    assert 1 - 1e-4 < values.min() and values.max() < 2 * threshold


def added(solver, capfd):
    solver.snes.ksp.view()
    found = re.search(r"adaptive constraints: (\d+)", capfd.readouterr().out)
    return int(found[1]) if found else 0


def test_only_an_operator_that_needs_them_gets_constraints(capfd):
    mesh = unstructured((64, 64))
    kappa = channels(mesh, 1)
    solver = solved(diffusion(kappa))
    assert added(solver, capfd) == 0
    kappa.assign(channels(mesh, 1e6))
    solver._problem.u.zero()
    solver.solve()
    assert added(solver, capfd) > 0 and solver.snes.getLinearSolveIterations() <= 20


def test_a_decomposition_and_its_picture_show_what_was_added(capfd):
    mesh = fd.UnitSquareMesh(32, 32)
    kappa = by_cell(mesh, lambda x, y: np.where(
        (abs(np.maximum(abs(x - 0.5), abs(y - 0.5)) - 0.2) < 0.04) & (y < 0.6), 1e6, 1.0))
    solver = solved(diffusion(kappa), {"fd_bddc_subdomain_size": 16})
    decomposition = Decomposition(solver)
    assert added(solver, capfd) == 1 and "1 adaptive constraints, on 1 of" in repr(decomposition)
    # The channel is a U. Only at its bottom does it run on to another edge on both sides.
    x, y = decomposition.interface_points.T
    marked = decomposition.adaptive_constraints > 0
    assert marked.sum() == 15 and (x[marked] == 0.5).all() and (y[marked] < 0.5).all()
    assert decomposition.is_deluxe[marked].all() and decomposition.spectrum().real.max() < 8
    *_, markers = plot_subdomains(decomposition, axes=Figure().subplots())
    assert np.array_equal(markers.get_xydata(), decomposition.interface_points[marked])


def test_control_problem_in_channels():
    mesh = unstructured((96, 96))
    solution = assert_right(distributed(mesh, beta=0, kappa=channels(mesh, 1e4)))
    assert max(step.linear_iterations for step in solution.history) <= 25


@pytest.mark.parametrize("value", [1, "many"])
def test_bad_threshold(value):
    with pytest.raises(ValueError, match=f"fd_bddc_threshold = {value!r}.*above 1"):
        SemismoothNewton(distributed(fd.UnitSquareMesh(4, 4)), {"fd_bddc_threshold": value})
