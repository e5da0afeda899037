"""Compares the pictures of a solution in time with the data that they are drawn from."""

import gc
from dataclasses import replace

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from checks import run_python
from PIL import Image
from pytest import approx
from test_pyplot import figures  # noqa: F401
from test_several_results import CELLS, FIELD, LEFT, NUMBER, NUMBERS, by_formula, only, square
from test_solution_in_time import TIMES, flow, growing, heated, in_time, middles, with_state

from fd_bddc import SemismoothNewton, pyplot
from fd_bddc.solutions.frames import Frames
from fd_bddc.solutions.sets_in_time import SetsInTime

FACTORS = 1 + middles(TIMES)


@pytest.fixture(scope="module")
def solution():
    return in_time(square())


def with_controls(solution, *positions):
    return replace(only(solution, list(positions)),
                   real_bounds=tuple(solution.real_bounds[i] for i in positions))


def bounds_on(axes):
    return [line.get_ydata()[::2] for line in axes.lines if line.get_gid() == "bound"]


def test_snapshots_have_a_row_for_each_field_on_one_scale(solution):
    artists = pyplot.plot_snapshots(with_controls(solution, CELLS, LEFT, FIELD, NUMBER),
                                    times=[0, 1.4, 2])
    states, cells, walls, (static, curve) = artists[:3], artists[3:6], artists[6:9], artists[9:]
    assert [image.get_array().max() for image in states] == approx([1, 2.5, 3], rel=2e-3)
    assert [image.get_array().max() for image in cells] == approx(3 * FACTORS[[0, 1, 2]])
    assert {image.get_clim() for image in states} == {(0, 3)}
    assert {image.get_clim() for image in cells} == {(-8.25, 8.25)}
    assert [image.colorbar is not None for image in states] == [False, False, True]
    assert [wall.get_data().values.max() for wall in walls] == approx(1.875 * FACTORS[:3])
    assert len({wall.axes.get_ylim() for wall in walls}) == 1
    assert [artist.axes.get_title() for artist in (states[1], cells[2], static, curve)] == [
        "state $y$, $t$ = 1.5", "control[0], $t$ = 2", "control[2], static", "Real controls"]


def test_the_default_times_span_the_solution_and_given_axes_are_used():
    solution = with_controls(in_time(square(), np.linspace(0, 2, 41)), FIELD)
    axes = plt.subplots(2, 3)[1]
    artists = pyplot.plot_solution(solution, axes=axes)
    assert [artist.axes for artist in artists] == list(axes.flat) and len(plt.get_fignums()) == 1
    assert [panel.get_title().split()[-1] for panel in axes.flat] == [
        "0", "0.5", "1", "1.5", "2", "static"]


@pytest.mark.parametrize("family, degree", [("CG", 2), ("RT", 1)])
def test_a_flow_has_one_scale_for_its_arrows(solution, family, degree):
    z = flow(solution.state.space.mesh(), family, degree)
    first, last, *pressures, _ = pyplot.plot_snapshots(
        with_controls(with_state(solution, z), FIELD), times=[0, 4])
    assert first.get_clim() == last.get_clim() == approx((0, 5 * np.sqrt(8)))
    assert 5 * first.axes.collections[0].U == approx(last.axes.collections[0].U)
    assert [image.get_clim() for image in pressures] == [approx((-15, 15))] * 2


def test_graphs_on_an_interval_share_their_range(solution):
    V = fd.FunctionSpace(mesh := fd.UnitIntervalMesh(4), "CG", 1)
    y, codes = fd.Function(V).interpolate(fd.SpatialCoordinate(mesh)[0]), np.zeros((4, 5), int)
    u = growing(y, middles(TIMES))
    lines = pyplot.plot_snapshots(replace(
        with_state(solution, y), control=u, multiplier=u, real_bounds=(),
        active_sets=SetsInTime(V, codes, V, codes), state_multiplier=Frames(V, 0.0 * codes, "λ")))
    assert [line.get_ydata().max() for line in lines[:5]] == approx(1 + TIMES)
    assert {line.axes.get_ylim() for line in lines[:5]} == {(-0.25, 5.25)}
    assert lines[-1].axes.get_title() == "control $u$, $t$ = 4"


def test_amplitudes_are_drawn_with_their_bounds(solution):
    curves = pyplot.plot_real_controls(solution)
    axes = curves[0].axes
    assert np.array([curve.get_data().values for curve in curves]) == approx(
        np.outer([0.25, 3, 0, -1, -0.5], FACTORS))
    assert curves[0].get_data().edges == approx(TIMES)
    # The solution holds the bounds of the first. Those of the others show where they act.
    assert np.array(bounds_on(axes)) == approx(np.array([1 + TIMES[1:], 3 * FACTORS, -FACTORS]))
    assert [len(dots.get_offsets()) for dots in axes.collections] == [0, 4, 0, 4, 0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [
        "control[5]", *(f"control[6][{i}]" for i in range(4)), "bound", "at a bound"]


def test_a_near_bound_is_in_view_and_a_far_one_does_not_flatten_the_curve(solution):
    (curve,) = pyplot.plot_real_controls(replace(
        only(solution, NUMBER), real_bounds=((np.array([-1e3]), np.array([2.0])),)), legend=False)
    low, high = curve.axes.get_ylim()
    assert 0 < low < 0.3125 and 2 < high < 2.5 and curve.axes.get_legend() is None
    assert np.array(bounds_on(curve.axes)).tolist() == [[-1e3] * 4, [2] * 4]


def test_a_static_number_is_a_level_line():
    solution = replace(only(in_time(square(), static=(NUMBERS,)), NUMBERS), real_bounds=())
    assert [curve.get_data().values.tolist() for curve in pyplot.plot_real_controls(solution)] == [
        [value] * 4 for value in (3, 0, -1, -0.5)]


def test_the_animation_shows_each_time_on_one_scale(solution, tmp_path):
    axes, seen = plt.subplots(1, 3)[1], []
    animation = pyplot.animate_solution(with_controls(solution, CELLS, NUMBER), times=[0, 2, 4],
                                        axes=axes, fps=4)

    def look(*_):
        (state,), (control,) = axes[0].images, axes[1].images
        seen.append([state.get_array().max(), control.get_array().max(), *state.get_clim(),
                     *control.get_clim(), axes[2].lines[-1].get_xdata()[0],
                     len(axes[0].child_axes)])

    animation.save(tmp_path / "film.gif", writer="pillow", progress_callback=look)
    assert np.array(seen) == approx(np.array([
        [1 + time, 3 * factor, 0, 5, -12, 12, time, 1]
        for time, factor in ((0, 1.25), (2, 2.75), (4, 4))]), rel=2e-3)
    with Image.open(tmp_path / "film.gif") as film:
        assert (film.n_frames, film.info["duration"]) == (3, 250)


def test_a_notebook_gets_a_player_and_no_still_picture(solution):
    html = pyplot.animate_solution(with_controls(solution, FIELD), times=[0, 4])._repr_html_()
    assert html.count("data:image/png;base64") == 2 and "<script" in html
    assert not plt.get_fignums()


@pytest.mark.filterwarnings("ignore:Animation was deleted")
def test_a_long_solution_gives_a_short_film():
    solution = with_controls(in_time(square(), np.linspace(0, 1, 641)), FIELD)
    assert list(pyplot.animate_solution(solution).new_frame_seq()) == list(range(0, 641, 10))
    plt.close()
    gc.collect()  # So that Matplotlib's warning falls into this test.


def test_mistakes_name_their_remedy_and_leave_no_figure(solution):
    for name in "plot_active_sets", "plot_boundary_control", "plot_state_multiplier":
        with pytest.raises(ValueError, match=rf"solution is in time.* {name}\(solution.snapshot"):
            getattr(pyplot, name)(solution)
    with pytest.raises(ValueError, match=r"function has 5 frames.*state\[-1\].*plot_snapshots"):
        pyplot.plot_field(solution.state)
    with pytest.raises(ValueError, match="solution has no Real control"):
        pyplot.plot_real_controls(with_controls(solution, CELLS))
    with pytest.raises(ValueError, match="fps = 0 is not a positive number"):
        pyplot.animate_solution(solution, fps=0)
    for draw in pyplot.plot_snapshots, pyplot.animate_solution:
        with pytest.raises(ValueError, match="solution is steady.* Use plot_solution"):
            draw(by_formula(square()))
        with pytest.raises(ValueError, match="solution is a field in time"):
            draw(solution.state)
        with pytest.raises(ValueError, match=r"axes = .* are not \d+ axes"):
            draw(solution, axes=[])
        with pytest.raises(ValueError, match="lies in 3D.*write_vtk"):
            draw(in_time(fd.UnitCubeMesh(1, 1, 1)))
        for times in [1, 4.5], [], "late", [np.nan]:
            with pytest.raises(ValueError, match="times = .* Give a list of numbers from 0 to 4"):
                draw(solution, times=times)
    assert not plt.get_fignums()


def test_a_snapshot_serves_the_steady_pictures(solution):
    (steps,) = pyplot.plot_boundary_control(solution.snapshot(2), control=LEFT)
    assert steps.get_data().values.max() == approx(2 * 1.875)
    assert len(pyplot.plot_active_sets(solution.snapshot(2), control=CELLS)) == 2
    assert pyplot.plot_convergence(solution)[0].get_ydata() == approx([1e-12])


def test_the_solvers_own_solution():
    solved = SemismoothNewton(heated(square(6), 5)).solve()
    *images, curve = pyplot.plot_solution(solved)
    assert curve.get_data().values == approx(np.asarray(solved.control[1]))
    assert np.nanmax(bounds_on(curve.axes)) == approx(0.5) == curve.get_data().values.max()
    assert images[-1].get_array().max() == approx(solved.control[0].values[-1].max())


def test_on_two_ranks_one_may_draw_the_amplitudes():
    assert run_python(__file__, ranks=2).split() == ["5"]


if __name__ == "__main__":
    plt.switch_backend("agg")
    spread = in_time(square())
    with pytest.raises(ValueError, match="is spread over 2 ranks"):
        pyplot.plot_snapshots(spread)
    if fd.COMM_WORLD.rank == 1:
        print(len(pyplot.plot_real_controls(spread)))
