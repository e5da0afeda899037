"""Compares what the pictures show with the data that they are drawn from."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import paper_problems
import pytest
from firedrake.mesh import plex_from_cell_list
from matplotlib.colors import LogNorm, TwoSlopeNorm, to_rgba
from pytest import approx

from fd_bddc import ControlProblem, SemismoothNewton, Solution, pyplot
from fd_bddc.diagnostics import Decomposition
from fd_bddc.problems.laws import CONTROL_SETS
from fd_bddc.solutions.active_sets import ActiveSets
from fd_bddc.solutions.solution import Step

pytestmark = pytest.mark.quick


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def solver():
    solver = SemismoothNewton(paper_problems.distributed(fd.UnitSquareMesh(16, 16)),
                              {"fd_bddc_subdomain_size": 4, "fd_bddc_primal": "edges"})
    solver.solve()
    return solver


@pytest.fixture(scope="module")
def solution(solver):
    return solver.last_iterate


def frame():
    """The unit square less (⅓, ⅔)², with its inner vertices shaken and its cells shuffled."""
    random = np.random.default_rng(0)
    i, j = np.divmod(np.arange(100), 10)
    inner = ~np.isin(i, (0, 3, 6, 9)) & ~np.isin(j, (0, 3, 6, 9))
    points = (np.column_stack([i, j]) + inner[:, None] * random.uniform(-0.2, 0.2, (100, 2))) / 9
    first = np.flatnonzero((i < 9) & (j < 9) & ~((i // 3 == 1) & (j // 3 == 1)))[:, None]
    cells = random.permutation(np.vstack([first + (0, 10, 11), first + (0, 11, 1)]))
    used, cells = np.unique(cells, return_inverse=True)
    return fd.Mesh(plex_from_cell_list(2, cells.reshape(-1, 3), points[used], fd.COMM_WORLD))


def interpolated(mesh, family, degree, formula):
    return fd.Function(fd.FunctionSpace(mesh, family, degree)).interpolate(
        formula(*fd.SpatialCoordinate(mesh)))


def pixel_centres(image):
    left, right, bottom, top = image.get_extent()
    rows, columns = image.get_array().shape
    return np.meshgrid(left + (right - left) * (np.arange(columns) + 0.5) / columns,
                       bottom + (top - bottom) * (np.arange(rows) + 0.5) / rows)


def rendered(axes, point):
    """The colour on the canvas at a point of the data."""
    axes.figure.canvas.draw()
    column, row = axes.transData.transform(point).astype(int)
    return np.asarray(axes.figure.canvas.buffer_rgba())[-1 - row, column] / 255


def legend_of(axes):
    legend = axes.get_legend()
    return {text.get_text(): handle
            for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True)}


def length(lines):
    return sum(np.linalg.norm(end - start) for start, end in lines.get_segments())


def with_control(control):
    """A stand-in with nothing but a control."""
    return Solution(None, None, control, None, 0, 0, {}, ())


def poisson_decomposition(mesh, **options):
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    problem = fd.LinearVariationalProblem((fd.inner(fd.grad(u), fd.grad(v)) + u * v) * fd.dx,
                                          v * fd.dx, fd.Function(V))
    solver = fd.LinearVariationalSolver(problem, solver_parameters={
        "mat_type": "matfree", "ksp_type": "gmres", "pc_type": "python",
        "pc_python_type": "fd_bddc.BDDC", "fd_bddc_subdomain_size": 4, "fd_bddc_primal": "edges",
        **options})
    solver.solve()
    return Decomposition(solver)


def test_the_package_does_not_import_matplotlib():
    # Firedrake imports Matplotlib if it can, so hide it.
    code = "import sys; sys.modules['matplotlib'] = None; import fd_bddc; print(fd_bddc.__name__)"
    run = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1],
                         capture_output=True, text=True)
    assert run.stdout.strip() == "fd_bddc", run.stderr


@pytest.mark.parametrize("make_mesh, family, degree", [
    (lambda: fd.RectangleMesh(5, 3, 2, 1), "CG", 1),
    (lambda: fd.RectangleMesh(5, 3, 2, 0.01), "CG", 1),
    (lambda: fd.UnitSquareMesh(3, 4, quadrilateral=True), "CG", 1),
    (lambda: fd.UnitSquareMesh(3, 4), "CG", 2),
    (lambda: fd.PeriodicUnitSquareMesh(4, 5), "DG", 1)])
def test_every_pixel_of_a_linear_field(make_mesh, family, degree):
    image = pyplot.plot_field(interpolated(make_mesh(), family, degree, lambda x, y: x - 3 * y))
    x, y = pixel_centres(image)
    np.testing.assert_allclose(image.get_array().filled(np.nan), x - 3 * y, atol=1e-12)


def test_a_hole_is_empty_and_outlined():
    image = pyplot.plot_field(interpolated(frame(), "CG", 1, lambda x, y: x - 3 * y))
    x, y = pixel_centres(image)
    hole = np.maximum(abs(x - 0.5), abs(y - 0.5)) < 1 / 6
    np.testing.assert_allclose(image.get_array().filled(np.nan), np.where(hole, np.nan, x - 3 * y),
                               atol=1e-12)
    assert length(image.axes.collections[0]) == approx(4 + 4 / 3)


def test_zero_is_white_and_signs_have_their_colours():
    steps = interpolated(fd.UnitSquareMesh(4, 4), "DG", 0, lambda x, y: fd.conditional(
        y < 0.25, -1, fd.conditional(y < 0.5, 0, 3)))
    _, axes = plt.subplots()
    image = pyplot.plot_field(steps, axes=axes)
    assert image.axes is axes and image.get_clim() == (-3, 3) and image.colorbar
    negative, zero, positive = (rendered(axes, (0.4, y)) for y in (0.1, 0.4, 0.8))
    assert negative[2] > negative[0] and zero.min() > 0.95 and positive[0] > positive[2]
    image = pyplot.plot_field(steps, limit=5, colorbar=False, cmap="PuOr")
    assert (image.get_clim(), image.colorbar, image.get_cmap().name) == ((-5, 5), None, "PuOr")
    assert pyplot.plot_field(steps.assign(0)).get_clim() == (-1, 1)


def ramp(low, high):
    """From low on the left to high on the right."""
    mesh = fd.UnitSquareMesh(4, 4)
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1),
                       val=low + (high - low) * mesh.coordinates.dat.data_ro[:, 0])


@pytest.mark.parametrize("near, far", [(300, 341), (-300, -341), (300, 300 + 1e-8), (0, 1e-20),
                                       (-1e-16, 1), (1e-9, -1)])
def test_a_field_of_one_sign_uses_the_whole_scale(near, far):
    image = pyplot.plot_field(ramp(near, far))
    assert (np.sort([near, far]) - image.get_clim()) / (far - near) == approx(0, abs=1e-4)
    colours = np.array([rendered(image.axes, (x, 0.5))[:3] for x in np.linspace(0.01, 0.99, 6)])
    assert colours[0].min() > 0.9 and colours[-1].max() < 0.5
    assert (np.diff(colours.sum(axis=1)) < -0.2).all()
    assert (np.sign(colours[1:, 0] - colours[1:, 2]) == np.sign(far)).all()


@pytest.mark.parametrize("value", [300, -1e-20])
def test_a_constant_has_one_colour_despite_round_off(value):
    image = pyplot.plot_field(ramp(value * (1 - 1e-15), value * (1 + 1e-15)))
    (red, _, blue, _), = {tuple(rendered(image.axes, (x, 0.5))) for x in (0.1, 0.5, 0.9)}
    assert np.sign(red - blue) == np.sign(value) and max(red, blue) > 0.6


def test_a_given_scale_is_kept_and_has_white_at_zero():
    for keywords, ends in (({"limit": 5}, (-5, 5)), ({"clim": (-1, 4)}, (-1, 4)),
                           ({"vmin": -2}, (-2, 2)), ({"norm": TwoSlopeNorm(0, -1, 4)}, (-1, 4))):
        image = pyplot.plot_field(ramp(1, 2), **keywords)
        assert image.get_clim() == ends and min(image.to_rgba(0.0)) > 0.95
    image = pyplot.plot_field(ramp(1, 2), norm=LogNorm(0.1, 10))
    assert image.get_clim() == (0.1, 10) and min(image.to_rgba(0.1)) > 0.95


def with_sets(control, control_sets, state_sets):
    """A stand-in whose sets are given by name, on each cell and vertex."""
    V = fd.FunctionSpace(control.function_space().mesh(), "CG", 1)
    sets = ActiveSets(control.function_space(), np.array([*map(CONTROL_SETS.index, control_sets)]),
                      V, state_sets)
    return replace(with_control(control), state=fd.Function(V), active_sets=sets)


@pytest.mark.parametrize("bound, other, value", [("lower", "upper", 2), ("upper", "lower", -2)])
def test_a_zero_control_has_one_colour(bound, other, value):
    control = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(2, 1), "DG", 0),
                          val=np.array([0.0, 0, 0, value]))
    _, field, sets = pyplot.plot_solution(
        with_sets(control, [bound, "zero", "positive", other], np.full(6, -1)))
    legend = legend_of(sets.axes)
    grey = np.isclose(sets.to_rgba(sets.get_array()), legend["$u = 0$"].get_facecolor())
    assert len(legend) == 2 and (grey.all(axis=-1) == (field.get_array() == 0)).all()


def test_a_small_ragged_state_set_shows_and_is_no_blot():
    mesh = fd.UnitSquareMesh(60, 60)
    i, j = np.rint(60 * mesh.coordinates.dat.data_ro.T)
    held = (abs(i - 30) < 5) & (abs(j - 30) < 5) & (i % 2 == 0)
    control = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    axes = pyplot.plot_solution(with_sets(control, ["zero"] * 7200, np.where(held, 1, -1)))[2].axes
    axes.figure.canvas.draw()
    (left, bottom), (right, top) = axes.transData.transform([(0.44,) * 2, (0.56,) * 2]).astype(int)
    pixels = np.asarray(axes.figure.canvas.buffer_rgba())[::-1][bottom:top, left:right, :3] / 255
    assert pixels.max(axis=-1).min() > 0.5 and 0.1 < (pixels.min(axis=-1) < 0.5).mean() < 0.5


def test_a_solution_at_a_glance(solution):
    state, control, sets = pyplot.plot_solution(solution)
    assert [artist.axes for artist in (state, control, sets)] == plt.gcf().axes
    assert state.get_array().max() == approx(solution.state.dat.data_ro.max(), rel=0.01)
    assert control.get_clim() == (-30, 30)
    # Each set has the colour that the legend gives it, where the control has the set's values.
    u, colours = control.get_array(), sets.to_rgba(sets.get_array())
    where = {"$u = u_b$": u == 30, "$u > 0$, free": (u > 0) & (u < 30), "$u = 0$": u == 0,
             "$u < 0$, free": (u < 0) & (u > -30), "$u = u_a$": u == -30}
    assert list(legend_of(sets.axes)) == list(where)
    for label, patch in legend_of(sets.axes).items():
        assert where[label].any() and np.allclose(colours[where[label]], patch.get_facecolor())


def test_state_sets_are_hatched_and_uncontrolled_cells_are_blank():
    mesh = fd.UnitSquareMesh(16, 16)
    mesh = fd.RelabeledMesh(mesh, [interpolated(
        mesh, "DG", 0, lambda x, y: fd.conditional(x < 0.5, 1, 0))], [3])
    V = fd.FunctionSpace(mesh, "CG", 1)
    solution = SemismoothNewton(ControlProblem(
        V, target=fd.sin(2 * fd.pi * fd.SpatialCoordinate(mesh)[1]), alpha=1e-4, gamma=1e-2,
        state_bounds=(-0.2, 0.2), bcs=fd.DirichletBC(V, 0, "on_boundary"), control_on=fd.dx(3),
    )).solve()
    image, upper, lower = pyplot.plot_active_sets(solution)
    assert (image.get_array().mask == (pixel_centres(image)[0] > 0.5)).all()
    y, points = solution.state.dat.data_ro, mesh.coordinates.dat.data_ro
    for region, label, beyond in (upper, "$y > y_b$", y > 0.2), (lower, "$y < y_a$", y < -0.2):
        assert (region.get_paths()[0].contains_points(points) == beyond).all()
        assert list(region.hatches) == [legend_of(image.axes)[label].get_hatch()]


def test_a_solution_with_boundary_control():
    solution = SemismoothNewton(paper_problems.boundary(fd.UnitSquareMesh(16, 16))).solve()
    _, axes = plt.subplots(1, 3, figsize=(12, 4))
    artists = _, curve, sets = pyplot.plot_solution(solution, axes=axes)
    assert [artist.axes for artist in artists] == list(axes)
    values, edges, _ = curve.get_data()
    assert abs(values) @ np.diff(edges) == approx(fd.assemble(abs(solution.control) * fd.dx))
    hottest = edges[values.argmax()] + 1 / 32
    assert 1.5 < hottest < 2
    assert rendered(axes[2], (1, hottest - 1)) == approx(
        to_rgba(legend_of(axes[2])["$u = u_b$"].get_facecolor()), abs=0.01)
    assert pyplot.plot_field(solution.control).get_clim() == (-3, 3)


@pytest.mark.parametrize("make_mesh, markers, pieces", [
    (lambda: fd.UnitSquareMesh(3, 5), "on_boundary", [[(0, 0), (3, 0), (3, 3), (0, 3), (0, 0)]]),
    (lambda: fd.UnitSquareMesh(3, 5), (1, 2), [[(0, 0), (0, 3)], [(3, 0), (3, 3)]]),
    (lambda: fd.UnitSquareMesh(3, 5), (1, 3), [[(3, 0), (0, 0), (0, 3)]]),
    (frame, "on_boundary", [[(0, 0), (3, 0), (3, 3), (0, 3), (0, 0)],
                            [(1, 1), (2, 1), (2, 2), (1, 2), (1, 1)]])])
def test_a_boundary_control_follows_the_boundary(make_mesh, markers, pieces):
    """`pieces` lists the corners in the order expected, in thirds."""
    control = interpolated(fd.Submesh(make_mesh(), 1, markers), "DG", 0, lambda x, y: x + 10 * y)
    curves = pyplot.plot_boundary_control(with_control(control), label="u")
    start = 0
    for curve, corners in zip(curves, pieces, strict=True):
        corners = np.divide(corners, 3)
        along = start + np.cumsum([0, *np.hypot(*np.diff(corners, axis=0).T)])
        values, edges, _ = curve.get_data()
        assert edges[[0, -1]] == approx(along[[0, -1]])
        assert values == approx(np.interp((edges[1:] + edges[:-1]) / 2, along, corners @ (1, 10)))
        start = along[-1]
    axes = curves[0].axes
    assert axes.get_legend_handles_labels()[1] == ["u"]
    assert [label.get_text() for label in axes.child_axes[0].get_xticklabels()] == [
        f"({x / 3:.3g}, {y / 3:.3g})" for corners in pieces for x, y in corners[:-1]]


def test_boundary_controls_on_a_curve_without_a_parent():
    circle = fd.CircleManifoldMesh(40)
    control = with_control(interpolated(circle, "DG", 0, lambda x, y: x))
    (first,) = pyplot.plot_boundary_control(control)
    values, edges, _ = first.get_data()
    assert values == approx(np.sin((edges[1:] + edges[:-1]) / 2), abs=0.01)
    (second,) = pyplot.plot_boundary_control(control, axes=first.axes)
    assert first.get_edgecolor() != second.get_edgecolor()


def test_convergence_tells_the_kinds_of_step_apart(solution):
    steps = (Step(1, 1, 3), Step(0.5, 0.1, 3), Step(1e-3, 0.9, 3, "interior point"))
    lines = pyplot.plot_convergence({"a": solution, "b": replace(solution, history=steps),
                                     "c": replace(solution, history=())})
    assert list(lines[0].get_ydata()) == [step.residual for step in solution.history]
    assert lines[1].get_xydata().tolist() == [[1, 1], [2, 0.5], [3, 1e-3]]
    assert len({line.get_color() for line in lines}) == 3 and lines[0].axes.get_yscale() == "log"
    assert list(legend_of(lines[0].axes)) == [
        "a", "b", "c", "full step", "damped step", "interior-point step"]
    (crosses,) = (line for line in lines[0].axes.lines if line.get_marker() == "x")
    assert crosses.get_markevery() == [False, False, True]


@pytest.mark.parametrize("make_mesh, cuts", [
    (lambda: fd.UnitSquareMesh(12, 12), (1, 2)),
    (lambda: fd.UnitSquareMesh(12, 12, quadrilateral=True), (1, 2)),
    (lambda: fd.PeriodicUnitSquareMesh(12, 12), (0, 1, 2))])
def test_subdomains_with_their_edges_and_corners(make_mesh, cuts):
    image, edges, corners = pyplot.plot_subdomains(poisson_decomposition(make_mesh()))
    assert sorted(map(tuple, np.rint(3 * corners.get_xydata()) % 3)) == [
        (i, j) for i in cuts for j in cuts]
    # Each cut is drawn from both sides.
    assert length(edges) == approx(2 * 2 * len(cuts))
    middles = 3 * np.mean(edges.get_segments(), axis=1)
    assert abs(middles - np.rint(middles)).min(axis=1) == approx(0)
    assert image.get_array().mean() == approx(1 if 0 in cuts else 1 / 9, abs=0.01)  # Floating.
    assert len(image.axes.texts) == 9


def test_balancing_neumann_neumann_has_no_corners():
    image, _ = pyplot.plot_subdomains(
        poisson_decomposition(fd.UnitSquareMesh(12, 12), fd_bddc_type="bnn"))
    assert list(legend_of(image.axes)) == ["anchored", "floating", "edge"]


@pytest.mark.parametrize("field", [0, 1])
def test_a_corners_basis_function_is_one_there_in_its_own_field(solver, field):
    decomposition = Decomposition(solver)
    subdomain = decomposition[0]
    index = subdomain.primal[np.count_nonzero(subdomain.constraints, axis=1) == 1][field]
    own = pyplot.plot_coarse_basis(decomposition, index).get_array()
    other = pyplot.plot_coarse_basis(decomposition, index, field=1 - field).get_array()
    assert own[256, 256] == approx(1, abs=0.02)
    assert abs(other[256, 256]) < 0.05 * abs(other).max()
    # Averaging carries it one subdomain beyond those that share the corner.
    assert not own[768:].any() and not own[:, 768:].any()


def test_spectra(solver):
    decomposition = Decomposition(solver)
    (markers,) = pyplot.plot_spectrum(decomposition)
    assert markers.get_xydata() @ (1, 1j) == approx(decomposition.spectrum())
    (markers,) = pyplot.plot_spectrum([3, 1 + 1e-15j, 2])
    assert markers.get_xydata().tolist() == [[1, 1], [2, 2], [3, 3]]
    real, _ = pyplot.plot_spectrum({"real": [2], "complex": [1j]})
    assert real.get_xydata().tolist() == [[2, 0]]
    assert list(legend_of(real.axes)) == ["real", "complex"]


def test_bad_arguments_are_named_before_a_figure_is_made(solver, solution):
    decomposition = Decomposition(solver)
    for message, draw in {
        "scalar Function": lambda: pyplot.plot_field(2 * solution.state),
        r"shape \(3,\).*\.sub": lambda: pyplot.plot_field(
            fd.Function(fd.VectorFunctionSpace(decomposition.mesh, "CG", 1, dim=3))),
        r"mixed.*\.sub": lambda: pyplot.plot_field(decomposition.coarse_basis_function(0)),
        r"solution\.state": lambda: pyplot.plot_field(solution),
        "limit = '1'": lambda: pyplot.plot_field(solution.state, limit="1"),
        "not one Axes": lambda: pyplot.plot_field(solution.state, axes=plt.Figure()),
        "component = 1": lambda: pyplot.plot_active_sets(solution, component=1),
        "format 1": lambda: pyplot.plot_state_multiplier(replace(solution, state_multiplier=None)),
        r"Decomposition\(solver\), after": lambda: pyplot.plot_subdomains(solver),
        "is a Solution, not a Decomposition": lambda: pyplot.plot_coarse_basis(solution, 0),
        r"Decomposition\(solver\), or": lambda: pyplot.plot_spectrum(solver),
        "limit = -1": lambda: pyplot.plot_field(solution.state, limit=-1),
        "3 axes, for state y, control u": lambda: pyplot.plot_solution(
            solution, axes=plt.Figure().subplots()),
        "plot_field": lambda: pyplot.plot_boundary_control(solution),
        "dictionary": lambda: pyplot.plot_convergence([solution]),
        "vector of eigenvalues": lambda: pyplot.plot_spectrum(np.eye(2)),
        "index = -1": lambda: pyplot.plot_coarse_basis(decomposition, -1),
        "field = 4": lambda: pyplot.plot_coarse_basis(decomposition, 0, field=4),
    }.items():
        with pytest.raises(ValueError, match=message):
            draw()
    assert not plt.get_fignums()


@pytest.mark.parametrize("draw", [
    pyplot.plot_solution, pyplot.plot_active_sets, pyplot.plot_boundary_control,
    pyplot.plot_convergence, pyplot.plot_state_multiplier])
def test_what_is_not_a_solution_gets_its_remedy(draw, solver, solution):
    for given, remedy in ((solver.problem, r"SemismoothNewton\(problem\).solve"),
                          (solver, "last_iterate"), (solution.state, "plot_field"), (None, "None")):
        with pytest.raises(ValueError, match=remedy):
            draw(given)
    assert not plt.get_fignums()


def assert_points_to_paraview(solution):
    for draw in (pyplot.plot_solution, pyplot.plot_active_sets, pyplot.plot_boundary_control,
                 lambda solution: pyplot.plot_field(solution.state)):
        with pytest.raises(ValueError, match="write_vtk.*ParaView"):
            draw(solution)
    assert not plt.get_fignums()


@pytest.mark.parametrize("make_mesh", [
    lambda: fd.UnitCubeMesh(1, 1, 1), fd.UnitIcosahedralSphereMesh,
    lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 2)])
def test_other_meshes_point_to_paraview(make_mesh):
    function = fd.Function(fd.FunctionSpace(make_mesh(), "CG", 1))
    assert_points_to_paraview(replace(with_control(function), state=function))


@pytest.mark.parallel(2)
def test_in_parallel_every_rank_points_to_paraview(solver, solution):
    assert_points_to_paraview(solution)
    decomposition = Decomposition(solver)
    for draw in (pyplot.plot_subdomains, pyplot.plot_spectrum,
                 lambda decomposition: pyplot.plot_coarse_basis(decomposition, 0)):
        with pytest.raises(ValueError, match="ParaView"):
            draw(decomposition)
    (line,) = pyplot.plot_convergence(solution)
    assert line.get_ydata()[-1] < 1e-9
