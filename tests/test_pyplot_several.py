"""Pictures of several controls, of continuous ones, and of numbers."""

from dataclasses import replace

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from pytest import approx
from test_pyplot import figures, frame, legend_of, pixel_centres, rendered  # noqa: F401
from test_pyplot_general import titles
from test_several_results import (
    CELLS,
    FIELD,
    FLOOR,
    LEFT,
    NUMBER,
    NUMBERS,
    RIGHT,
    by_formula,
    cube,
    nodes_of,
    only,
    quadrilaterals,
    square,
)
from test_storage import several

from fd_bddc import SemismoothNewton, pyplot
from fd_bddc.problems.laws import NO_SET, POSITIVE, UPPER
from fd_bddc.solutions.active_sets import ActiveSets, as_function


@pytest.fixture(scope="module")
def solution():
    return by_formula(square())


def colour_of(axes, label):
    return legend_of(axes)[label].get_facecolor()


def test_each_control_has_its_panels(solution):
    artists = pyplot.plot_solution(solution)
    sets = [f"active sets of control{name}"
            for name in ("[0]", "[1]", "[2][0]", "[2][1]", "[3]", "[4][0]", "[4][1]")]
    assert titles() == ["state y", *(f"control[{i}]" for i in range(5)), "Real controls", *sets]
    assert {artist.axes for artist in artists} == set(plt.gcf().axes)
    (field,) = plt.gcf().axes[1 + FIELD].images
    assert abs(field.get_array() - (4 * pixel_centres(field)[0] - 1)).max() < 1e-12
    pyplot.plot_active_sets(solution)
    assert titles() == ["Real controls", *sets]
    pyplot.plot_boundary_control(solution)
    assert titles() == ["control[1]", "control[2]", "control[4]"]


def test_the_solvers_controls_are_drawn_where_they_act():
    solution = SemismoothNewton(several(square(6))).solve()
    _, _, steps, _, line, *bars = pyplot.plot_solution(solution)[:8]
    _, g, _, w, c, q = solution.control
    values, edges, _ = steps.get_data()
    assert values @ np.diff(edges) == approx(fd.assemble(g * fd.dx))
    assert np.trapezoid(*line.get_data()[::-1]) == approx(fd.assemble(w * fd.ds(3)))
    assert [bar.get_height() for bar in bars] == [float(c), *q.dat.data_ro]


def check_bars(solution):
    bars = pyplot.plot_real_controls(solution)
    axes = bars[0].axes
    assert [bar.get_height() for bar in bars] == [0.25, 3, 0, -1, -0.5]
    assert [label.get_text() for label in axes.get_xticklabels()] == [
        "[5]", "[6][0]", "[6][1]", "[6][2]", "[6][3]"]
    assert [bar.get_facecolor() for bar in bars] == [colour_of(axes, label) for label in (
        "$u > 0$, free", "$u = u_b$", "$u = 0$", "$u = u_a$", "$u < 0$, free")]


def test_numbers_are_bars_in_any_dimension(solution):
    check_bars(solution)
    check_bars(in_space := by_formula(cube(2)))
    for draw in pyplot.plot_solution, pyplot.plot_active_sets, pyplot.plot_boundary_control:
        with pytest.raises(ValueError, match="ParaView"):
            draw(in_space)


@pytest.mark.parallel(2)
def test_one_rank_alone_draws_and_prints_the_numbers(solution):
    if fd.COMM_WORLD.rank == 1:
        check_bars(solution)
        assert "0.25" in repr(solution)
    with pytest.raises(ValueError, match="ParaView"):
        pyplot.plot_solution(solution)


def test_beside_numbers_the_states_sets_have_their_own_panel(solution):
    numbers = only(solution, [NUMBER, NUMBERS])
    *_, hatched = pyplot.plot_solution(numbers)
    assert titles() == ["state y", "Real controls", "active sets of the state"]
    assert list(hatched.get_paths()[0].contains_points([(0.5, 0.5), (0.2, 0.2)])) == [True, False]
    R, V = solution.control[NUMBER].function_space(), solution.state.function_space()
    free = replace(only(solution, NUMBER),
                   active_sets=ActiveSets(R, np.array([POSITIVE]), V, np.full(25, NO_SET)))
    pyplot.plot_solution(free)
    assert titles() == ["state y", "control u"]
    pyplot.plot_solution(free, axes=plt.subplots(1, 3)[1])
    assert plt.gca().get_xlim() == approx((0, 1), abs=0.1)
    (bar,) = pyplot.plot_active_sets(solution, control=NUMBERS, component=2)
    assert bar.get_height() == -1


@pytest.mark.parametrize("make_mesh", [square, quadrilaterals])
def test_a_vertexs_set_reaches_halfway_to_its_neighbours(make_mesh):
    image, _ = pyplot.plot_active_sets(only(by_formula(make_mesh(4)), FIELD))
    colours, (x, _) = image.to_rgba(image.get_array()), pixel_centres(image)
    assert not np.ma.is_masked(image.get_array())
    for label, centre, width in ("$u = u_a$", 0, 1 / 8), ("$u = 0$", 1 / 4, 1 / 4), (
            "$u = u_b$", 1, 1 / 8):
        painted = np.isclose(colours, colour_of(image.axes, label)).all(axis=-1)
        assert painted.mean() == approx(width, abs=2e-3)
        assert abs(x[painted] - centre).max() < 1 / 6


def test_controls_that_share_a_boundary_are_drawn_only_where_each_acts(solution):
    (curve,) = pyplot.plot_boundary_control(solution, control=LEFT)
    values, edges, _ = curve.get_data()
    assert edges == approx(np.linspace(0, 1, 5)) and values == approx(edges[:-1] + 1.125)
    lines, _ = pyplot.plot_active_sets(solution, control=RIGHT, component=1)
    assert np.array(lines.get_segments())[..., 0] == approx(np.ones((4, 2)))
    assert rendered(lines.axes, (1, 0.4)) == approx(colour_of(lines.axes, "$u < 0$, free"),
                                                    abs=0.01)


def test_a_continuous_control_on_a_wall_is_a_line(solution):
    floor, s = only(solution, FLOOR), np.linspace(0, 1, 5)
    first, second = pyplot.plot_boundary_control(floor)
    assert first.get_xydata() == approx(np.column_stack([s, 1 + 2 * s]))
    assert second.get_ydata() == approx(-s)
    again = pyplot.plot_boundary_control(floor, axes=first.axes)
    assert len({to_rgba(line.get_color()) for line in (first, second, *again)}) == 4
    axes = pyplot.plot_active_sets(floor, component=0)[0].axes
    for x, label in (0.84, "$u > 0$, free"), (0.91, "$u = u_b$"):
        assert rendered(axes, (x, 0.01)) == approx(colour_of(axes, label), abs=0.01)


def test_a_continuous_control_goes_round_a_hole(solution):
    V = fd.FunctionSpace(frame(), "CG", 1)
    x, y = nodes_of(V)
    rim = np.maximum(abs(x - 0.5), abs(y - 0.5)) < 1 / 6 + 1e-9
    (line,) = pyplot.plot_boundary_control(replace(
        solution, state=fd.Function(V), control=as_function(V, rim * (x + 10 * y), "control"),
        active_sets=ActiveSets(V, np.where(rim, UPPER, NO_SET), V, None)))
    s, values = line.get_data()
    assert values == approx(np.interp(3 * s, range(5), [11, 12, 22, 21, 11]) / 3) and len(s) == 13


def test_a_continuous_control_on_an_interval(solution):
    V = fd.FunctionSpace(mesh := fd.UnitIntervalMesh(4), "CG", 1)
    x = mesh.coordinates.dat.data_ro
    _, graph, band = pyplot.plot_solution(replace(
        solution, state=fd.Function(V), control=as_function(V, 1 + x, "control"),
        active_sets=ActiveSets(V, np.where(x == 1, UPPER, POSITIVE), V, np.full(5, NO_SET))))
    assert graph.get_ydata() == approx(1 + graph.get_xdata())
    for x, label in (0.85, "$u > 0$, free"), (0.9, "$u = u_b$"):
        assert rendered(band.axes, (x, 0.5)) == approx(colour_of(band.axes, label), abs=0.01)


def test_mistakes_are_named_before_a_figure_is_made(solution):
    one = plt.Figure().subplots()
    for message, draw in {
        "control = 7.*0 to 6": lambda: pyplot.plot_active_sets(solution, control=7),
        "control = a Function": lambda: pyplot.plot_boundary_control(
            solution, control=solution.control[LEFT]),
        "component = 0 is given for 7": lambda: pyplot.plot_active_sets(solution, component=0),
        "take 8.*control=0": lambda: pyplot.plot_active_sets(solution, axes=one),
        "3 controls.*control=1": lambda: pyplot.plot_boundary_control(solution, axes=one),
        r"plot_field\(solution.control\[3\]\)": lambda: pyplot.plot_boundary_control(
            solution, control=FIELD),
        "Real control. Use": lambda: pyplot.plot_boundary_control(only(solution, NUMBER)),
        "No control": lambda: pyplot.plot_boundary_control(only(solution, [CELLS, NUMBER])),
        "no Real control": lambda: pyplot.plot_real_controls(only(solution, CELLS)),
        r"control\[0\]": lambda: pyplot.plot_field(solution.control),
        "plot_real_controls": lambda: pyplot.plot_field(solution.control[NUMBER]),
    }.items():
        with pytest.raises(ValueError, match=message):
            draw()
    assert not plt.get_fignums()
