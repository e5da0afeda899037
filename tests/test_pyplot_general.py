"""Pictures of higher degrees, of vectors and mixed states, and of problems on an interval."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from firedrake import ds, dx, grad, inner
from matplotlib.quiver import Quiver
from pytest import approx
from test_pyplot import figures, frame, interpolated, legend_of, pixel_centres  # noqa: F401

from fd_bddc import ControlProblem, SemismoothNewton, VariationalControlProblem, pyplot
from fd_bddc.diagnostics import Decomposition


def arrows_of(axes):
    (arrows,) = (c for c in axes.collections if isinstance(c, Quiver))
    return arrows.get_offsets(), np.column_stack([arrows.U, arrows.V])


def titles():
    return [axes.get_title().replace("$", "") for axes in plt.gcf().axes]


def vector_solution(measure, mixed=False):
    """Forces in [-1, 2] × [-3, 4] pull a membrane, beside which a mixed state has a scalar."""
    mesh = fd.UnitSquareMesh(8, 8)
    V, x = fd.VectorFunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    Z = V * fd.FunctionSpace(mesh, "CG", 2) if mixed else V
    z, u = fd.Function(Z), fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    w = fd.TestFunction(Z)
    y, v = (fd.split(f)[0] if mixed else f for f in (z, w))
    F = (inner(grad(z), grad(w)) + inner(z, w)) * dx - inner(u, v) * measure
    if mixed:
        F -= y[0] * w[2] * dx
    error = y - fd.as_vector([2 * x[1] - 1, 2 - 4 * x[0]])
    return SemismoothNewton(VariationalControlProblem(
        F, inner(error, error) / 2 * dx, state=z, control=u, alpha=1e-3, beta=5e-2,
        control_bounds=((-1, -3), (2, 4))), {"pc_type": "lu"}).solve()


@pytest.mark.parametrize("quadrilateral, family, degree", [
    (False, "CG", 2), (False, "CG", 4), (False, "DG", 2), (True, "CG", 1), (True, "CG", 2)])
def test_what_happens_between_the_vertices_is_drawn(quadrilateral, family, degree):
    mesh = fd.UnitSquareMesh(1, 1, quadrilateral=quadrilateral)
    image = pyplot.plot_field(interpolated(mesh, family, degree, lambda x, y: (x - 0.3) * y))
    x, y = pixel_centres(image)
    np.testing.assert_allclose(image.get_array().filled(np.nan), (x - 0.3) * y, atol=1e-3)


@pytest.mark.parametrize("make_space", [
    lambda mesh: fd.VectorFunctionSpace(mesh, "CG", 1),
    lambda mesh: fd.VectorFunctionSpace(mesh, "CG", 2),
    lambda mesh: fd.FunctionSpace(mesh, "BDM", 1)])
def test_a_vector_has_its_length_in_colour_and_arrows_inside_the_mesh(make_space):
    mesh = frame()
    x, y = fd.SpatialCoordinate(mesh)
    image = pyplot.plot_field(fd.Function(make_space(mesh)).interpolate(
        fd.as_vector([0.2 - y, 2 * x - 0.3])))
    x, y = pixel_centres(image)
    assert abs(image.get_array() - np.hypot(0.2 - y, 2 * x - 0.3)).max() < 1e-10
    assert image.get_clim() == approx((0, np.hypot(0.8, 1.7)))
    places, arrows = arrows_of(image.axes)
    assert len(places) > 200 and abs(places - 0.5).max(axis=1).min() > 1 / 6
    vectors = places[:, ::-1] * (-1, 2) + (0.2, -0.3)
    assert arrows == approx(vectors * 0.05 / np.hypot(0.8, 1.7))


def test_lengths_far_from_zero_use_the_whole_scale():
    mesh = fd.UnitSquareMesh(2, 2)
    wind = fd.Function(mesh.coordinates.function_space(),
                       val=mesh.coordinates.dat.data_ro * (-41, 0) - (300, 0))
    assert pyplot.plot_field(wind).get_clim() == (300, 341)
    assert pyplot.plot_field(wind, limit=400).get_clim() == (0, 400)


def test_a_zero_vector_has_no_arrows():
    image = pyplot.plot_field(fd.Function(fd.VectorFunctionSpace(frame(), "CG", 1)))
    assert not any(isinstance(c, Quiver) for c in image.axes.collections)


def test_a_mixed_state_and_the_sets_of_each_component():
    solution = vector_solution(dx, mixed=True)
    _, scalar, _, *sets = pyplot.plot_solution(solution)
    assert titles() == ["state y_{1}", "state y_{2}", "control u", "active sets of u_{1}",
                        "active sets of u_{2}"]
    assert scalar.get_array().max() == approx(solution.state.sub(1).dat.data_ro.max(), rel=0.02)
    controls = pyplot.plot_solution(solution, arrows=False)[3:5]
    assert titles()[2:5] == ["state y_{3}", "control u_{1}", "control u_{2}"]
    for image, control, bounds in zip(sets, controls, ((-1, 2), (-3, 4)), strict=True):
        colours = image.to_rgba(image.get_array())
        for label, value in zip(("$u = u_a$", "$u = u_b$", "$u = 0$"), (*bounds, 0), strict=True):
            painted = np.isclose(colours, legend_of(image.axes)[label].get_facecolor()).all(axis=-1)
            assert painted.any() and (painted == (control.get_array() == value)).all()
    second = pyplot.plot_active_sets(solution, component=1), pyplot.plot_active_sets(solution)[1:]
    assert all((image.get_array() == sets[1].get_array()).all() for (image,) in second)
    with pytest.raises(ValueError, match="2 components.*component=0"):
        pyplot.plot_active_sets(solution, axes=sets[0].axes)
    with pytest.raises(ValueError, match="not 5 axes"):
        pyplot.plot_solution(solution, axes=plt.subplots(1, 3)[1])


def test_a_vector_control_on_the_boundary():
    solution = vector_solution(ds((1, 2)))
    _, *curves, first_sets, _ = pyplot.plot_solution(solution)
    assert list(legend_of(curves[0].axes)) == ["$u_{1}$", "$u_{2}$"]
    for i, pieces in enumerate([curves[:2], curves[2:]]):
        assert sum(abs(values) @ np.diff(edges) for values, edges, _ in (
            piece.get_data() for piece in pieces)) == approx(
                fd.assemble(abs(solution.control[i]) * dx))
    u = solution.control.dat.data_ro
    assert (first_sets.get_array() == 4).sum() == (u[:, 0] == -1).sum() > 0
    lines = pyplot.plot_field(solution.control)
    assert np.sort(lines.get_array().data) == approx(np.sort(np.hypot(*u.T)))
    lines.figure.canvas.draw()
    assert lines.axes.get_position().height > 0.85  # Arrows do not upset the layout.
    places, arrows = arrows_of(lines.axes)
    # The target points up on the left, and down on the right.
    assert (np.sign(arrows[:, 1]) == 1 - 2 * places[:, 0]).all()


def bounded_solver(mesh, gamma):
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    solver = SemismoothNewton(ControlProblem(
        V, target=fd.sin(2 * fd.pi * x[0]), alpha=1e-5, beta=1e-3, control_bounds=(-40, 40),
        state_bounds=(-0.4, 0.3), gamma=gamma, bcs=fd.DirichletBC(V, 0, "on_boundary")),
        {"fd_bddc_subdomain_size": 8})
    solver.solve()
    return solver


def test_disks_show_each_vertexs_share_of_the_multiplier():
    solution = bounded_solver(fd.UnitSquareMesh(16, 16), 1e-2).last_iterate
    disks = pyplot.plot_state_multiplier(solution)
    y = fd.PointEvaluator(solution.state.function_space().mesh(),
                          np.array(disks.get_offsets())).evaluate(solution.state)
    excess = abs(y - np.clip(y, -0.4, 0.3))
    assert len(y) == np.count_nonzero(solution.state_multiplier.dat.data_ro) > 10
    assert disks.get_sizes() / disks.get_sizes().sum() == approx(excess / excess.sum(), abs=1e-6)
    red, _, blue, _ = disks.get_facecolors().T
    assert ((red > blue) == (y > 0)).all()
    assert not len(pyplot.plot_state_multiplier(vector_solution(ds((1, 2)))).get_offsets())


@pytest.mark.parametrize("make_mesh, family, degree", [
    (lambda: fd.UnitIntervalMesh(2), "CG", 3), (lambda: fd.PeriodicUnitIntervalMesh(3), "DG", 3)])
def test_a_field_on_an_interval_is_a_graph(make_mesh, family, degree):
    line = pyplot.plot_field(interpolated(make_mesh(), family, degree, lambda x: x ** 3), label="f")
    x = np.linspace(0, 1, 99)
    assert np.interp(x, *line.get_data()) == approx(x ** 3, abs=1e-4) and line.get_label() == "f"


def test_a_solution_on_an_interval():
    solver = bounded_solver(fd.UnitIntervalMesh(32), 1e-2)
    solution = solver.last_iterate
    state, control, sets, upper, lower = pyplot.plot_solution(solution)
    assert np.trapezoid(*control.get_data()[::-1]) == approx(fd.assemble(solution.control * dx))
    middles = np.array([path.vertices[:4, 0].mean() for path in sets.get_paths()])
    u = np.interp(middles, *control.get_data())
    assert (u == 0).any() and ((sets.get_array() == 2) == (u == 0)).all()
    x, y = state.get_data()
    for band, beyond in (upper, y > 0.3), (lower, y < -0.4):
        spans = np.array([np.sort(path.vertices[:2, 0]) for path in band.get_paths()])
        assert (((spans[:, :1] <= x) & (x <= spans[:, 1:])).any(axis=0) == beyond).all()
    places, forces = pyplot.plot_state_multiplier(solution).get_offsets().T
    excess = np.interp(places, x, y - np.clip(y, -0.4, 0.3))
    assert np.array(forces) == approx(excess / 1e-2 / 32, abs=1e-8)
    _, cuts, *_ = pyplot.plot_subdomains(Decomposition(solver))
    assert {segment[0, 0] for segment in cuts.get_segments()} == {0.25, 0.5, 0.75}
