"""All that a solution in time does, for controls of every kind.

The solution of `in_time` holds the known functions of test_several_results.py, each times 1 + t.
So every result has an exact value to meet.
"""

import re
import sys
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import firedrake.adjoint as adjoint
import h5py
import numpy as np
import pytest
from checks import run_python
from firedrake import ds, dx
from pytest import approx
from test_several_results import (
    CELLS,
    FIELD,
    LEFT,
    NUMBER,
    NUMBERS,
    RIGHT,
    by_formula,
    formula,
    nodes_of,
    only,
    quadrilaterals,
    spaces_on,
    square,
)
from test_storage import DATA

from fd_bddc import ControlProblem, Dt, SemismoothNewton, Solution, TransientControlProblem
from fd_bddc._firedrake import values_of
from fd_bddc.problems.laws import NO_SET
from fd_bddc.problems.statement import Arguments
from fd_bddc.solutions.frames import Frames
from fd_bddc.solutions.guess_in_time import guess_in_time
from fd_bddc.solutions.in_time import SolutionInTime
from fd_bddc.solutions.sets_in_time import SetsInTime
from fd_bddc.solutions.tape import recorded_as_fixed

TIMES = np.array([0, 0.5, 1.5, 2, 4])
STATIC = (FIELD,)


def middles(times):
    return (times[1:] + times[:-1]) / 2


def growing(function, times):
    return Frames(function.function_space(), np.outer(1 + times, values_of(function)),
                  function.name())


def in_time(mesh, times=TIMES, static=STATIC):
    """The state's sets are empty in the first step, and the multiplier of its bounds is zero."""
    steady, steps = by_formula(mesh), len(times) - 1
    V = steady.state.function_space()
    held = np.tile(values_of(steady.active_sets[0].numbered_state()).astype(np.int8), (steps, 1))
    held[0] = NO_SET

    def by_control(functions):
        return tuple(f if i in static else growing(f, middles(times))
                     for i, f in enumerate(functions))

    return SolutionInTime(**vars(steady) | dict(
        times=times, state=growing(steady.state, times),
        adjoint=growing(steady.adjoint, middles(times)), control=by_control(steady.control),
        multiplier=by_control(steady.multiplier),
        state_multiplier=Frames(V, 1.0 + held, "state_multiplier"),
        active_sets=tuple(
            SetsInTime(u.function_space(), sets.codes if i in static
                       else np.tile(sets.codes, (steps, 1)), V, held)
            for i, (u, sets) in enumerate(zip(steady.control, steady.active_sets, strict=True))),
        real_bounds=(None,) * NUMBER + ((np.full((steps, 1), -np.inf), 1 + times[1:, None]), None)))


def with_state(solution, function):
    return replace(solution, state=growing(function, solution.times),
                   adjoint=growing(function, middles(solution.times)),
                   state_multiplier=Frames(solution.state_multiplier.space,
                                           0 * solution.state_multiplier.values, "zero"))


def flow(mesh, family="CG", degree=2):
    """A velocity and a pressure that every one of these spaces holds exactly."""
    x = fd.SpatialCoordinate(mesh)
    first = (fd.VectorFunctionSpace if family == "CG" else fd.FunctionSpace)(mesh, family, degree)
    z = fd.Function(first * fd.FunctionSpace(mesh, "CG", 1), name="state")
    z.sub(0).interpolate(fd.as_vector([1 + x[0], x[1] - 2]))
    z.sub(1).interpolate(x[0] - 3 * x[1])
    return z


@pytest.fixture(scope="module")
def solution():
    return in_time(square())


def test_frames_are_a_sequence_of_functions(solution):
    assert [fd.assemble(y * dx) / fd.assemble(solution.state[0] * dx)
            for y in solution.state] == approx(1 + TIMES)
    assert values_of(solution.state[1:][-1]) == approx(solution.state.values[4])
    solution.state[2].assign(7)
    assert solution.state.values.max() == 5
    assert np.asarray(solution.control[NUMBER]) == approx(0.25 * (1 + middles(TIMES)))
    assert np.asarray(solution.control[NUMBERS])[1] == approx([6, 0, -2, -1])
    assert np.asarray(solution.active_sets[NUMBERS]["lower"], int).tolist() == [[0, 0, 1, 0]] * 4
    assert isinstance(solution.active_sets[FIELD]["upper"], fd.Function)
    assert by_formula(square()).times is None


def test_mistakes_name_their_remedy(solution):
    with pytest.raises(IndexError, match="index = 4 is beyond the 4 frames of adjoint. Give"):
        solution.adjoint[4]
    with pytest.raises(TypeError, match="index = 0.5 is not the number of a frame"):
        solution.state[0.5]
    with pytest.raises(TypeError, match="state is a field"):
        np.asarray(solution.state)
    for index in 5, 0.5:
        with pytest.raises(ValueError, match=f"index = {index} is not a position.* from 0 to 4"):
            solution.snapshot(index)
    with pytest.raises(ValueError, match="mesh has cells outside"):
        only(solution, CELLS).control_on(fd.SquareMesh(4, 4, 2))


def test_a_snapshot_has_the_step_that_ends_at_its_time(solution):
    for index, factor, is_held in (0, 1.25, False), (1, 1.25, False), (2, 2, True), (-1, 4, True):
        snapshot = solution.snapshot(index)
        assert snapshot.times is None and snapshot.control[FIELD] is solution.control[FIELD]
        assert values_of(snapshot.state).max() == approx(1 + TIMES[index])
        assert float(snapshot.control[NUMBER]) == approx(0.25 * factor)
        assert values_of(snapshot.adjoint).max() == approx(factor)
        assert values_of(snapshot.active_sets[0]["state_upper"]).any() == is_held


def test_a_steady_solver_takes_a_snapshot_and_refuses_the_whole(solution):
    V = fd.FunctionSpace(square(), "CG", 1)
    solver = SemismoothNewton(ControlProblem(V, target=1, alpha=1e-2,
                                             bcs=fd.DirichletBC(V, 0, "on_boundary")))
    with pytest.raises(ValueError, match=r"initial_guess is a solution in time.*snapshot\(-1\)"):
        solver.solve(solution)
    assert solver.solve(solution.snapshot(-1)).objective == approx(solver.solve().objective)


def test_the_summary(solution):
    lines = repr(solution).splitlines()
    assert lines[0] == "Solution with objective 10, in 4 time steps from t = 0 to 4"
    assert lines[2] == "  control[5] between 0.3125 and 1, control[6] between -4 and 12"
    assert "control[5] = 0.25," in repr(in_time(square(), static=(NUMBER,)))
    assert "control[5] = 0.375 throughout" in repr(in_time(square(), np.array([0.0, 1.0])))


def check_whole(loaded, times=TIMES):
    assert isinstance(loaded, SolutionInTime) and loaded.times.tolist() == times.tolist()
    assert (loaded.objective, loaded.constraint_multipliers) == (10, (0.5, -2))
    assert loaded.costs["penalty"] == 1 and loaded.history[0].linear_iterations == 7
    x, y = nodes_of(loaded.state.space)
    assert np.allclose(loaded.state.values, np.outer(1 + times, x * y))
    assert np.allclose(loaded.adjoint.values, np.outer(1 + middles(times), x - y))
    held = np.outer(times[1:] > times[1], np.hypot(x - 0.5, y - 0.5) < 0.3)
    assert np.array_equal(loaded.state_multiplier.values, 2 * held)
    for position, (u, multiplier, sets) in enumerate(
            zip(loaded.control, loaded.multiplier, loaded.active_sets, strict=True)):
        expected = formula(position, u.function_space()).round(12)
        assert np.array_equal(sets["state_upper"].values, held)
        if position in STATIC:
            assert values_of(u) == approx(expected)
            assert np.array_equal(values_of(sets["upper"]), expected == 3)
            continue
        assert np.allclose(u.values, np.outer(1 + middles(times), np.nan_to_num(expected)))
        assert np.allclose(multiplier.values, 2 * u.values)
        assert sets["upper"].values.shape == u.values.shape
        assert (sets["upper"].values == (expected == 3)).all()
    lower, upper = loaded.real_bounds[NUMBER]
    assert (lower == -np.inf).all() and upper[:, 0] == approx(1 + times[1:])
    assert loaded.real_bounds[NUMBERS] is None


def check_control_on(solution):
    mesh = square()
    cells, left, right, field, floor, number, numbers = solution.control_on(mesh)
    x = fd.SpatialCoordinate(mesh)
    assert fd.assemble(field * dx) == approx(1) and len(left) == len(cells) == 4
    for n, factor in enumerate(1 + middles(TIMES)):
        assert fd.assemble((cells[n] + number[n] + numbers[n][0]) * dx) == approx(factor * 3.875)
        assert fd.assemble((left[n] + 10 * right[n][1] + 100 * floor[n][0] * x[0] * (1 - x[0]))
                           * ds) == approx(factor * (1.5 - 5 + 100 / 3))


def test_the_controls_stand_in_forms_on_another_mesh(solution):
    check_control_on(solution)
    own = solution.control_on(solution.state.space.mesh())
    assert own[CELLS] is solution.control[CELLS]
    assert fd.assemble(own[LEFT][1] * ds) == approx(3)


def check_flow(loaded):
    x = fd.SpatialCoordinate(loaded.state.space[0].mesh())
    for time, z in zip(TIMES, loaded.state, strict=True):
        error = z - (1 + fd.Constant(time)) * fd.as_vector([1 + x[0], x[1] - 2, x[0] - 3 * x[1]])
        assert fd.assemble(error ** 2 * dx) < 1e-12


def test_files_and_guesses_on_three_ranks(solution, tmp_path):
    solution.save(tmp_path / "one.h5")
    check_whole(Solution.load(tmp_path / "one.h5"))
    with_state(solution, flow(solution.state.space.mesh())).save(tmp_path / "flow.h5")
    run_python(__file__, tmp_path, ranks=3)
    check_whole(Solution.load(tmp_path / "three.h5"))
    check_flow(Solution.load(tmp_path / "flow.h5"))


def test_a_file_of_format_3_keeps_opening():
    check_whole(Solution.load(DATA / "format3_in_time.h5"))


def test_a_state_that_firedrake_stores_in_another_space(solution, tmp_path):
    with_state(solution, flow(solution.state.space.mesh(), "RT", 1)).save(tmp_path / "flux.h5")
    check_flow(Solution.load(tmp_path / "flux.h5"))


@pytest.mark.parametrize("steps", [1, 600])
def test_a_file_has_as_many_parts_for_any_number_of_steps(solution, steps, tmp_path):
    times = np.linspace(0, 1, steps + 1)
    in_time(square(), times).save(tmp_path / "other.h5")
    check_whole(Solution.load(tmp_path / "other.h5"), times)
    with h5py.File(tmp_path / "other.h5") as file:
        assert len(file["fd_bddc/contents"]) < 700


def test_a_failure_spares_the_earlier_file_and_a_missing_part_is_noticed(solution, tmp_path):
    solution.save(path := tmp_path / "good.h5")
    with pytest.raises(ValueError):
        replace(solution, adjoint=Frames(solution.adjoint.space, np.ones((4, 3)), "p")).save(path)
    check_whole(Solution.load(path))
    assert list(tmp_path.iterdir()) == [path]
    with h5py.File(path, "r+") as file:
        del file["fd_bddc/arrays/times"]
    with pytest.raises(ValueError, match="times is missing"):
        Solution.load(path)


def read_series(path):
    """The times of a file for ParaView, and the arrays by name at each."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    entries, frames = re.findall(r'timestep="(.*?)" file="(.*?)"', path.read_text()), []
    for _, name in entries:
        reader = vtkXMLGenericDataObjectReader()
        reader.SetFileName(str(path.parent / name))
        reader.Update()
        data = reader.GetOutput().GetPointData()
        frames.append({data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)).copy()
                       for i in range(data.GetNumberOfArrays())})
    return [float(time) for time, _ in entries], frames


def check_series(folder, stem):
    factors = 1 + middles(TIMES)[[0, 0, 1, 2, 3]]
    for ending, name, expected in (
            ("", "state", 1 + TIMES), ("", "control_0", 3 * factors), ("", "control_3", [3] * 5),
            ("", "state_upper", [0, 0, 1, 1, 1]), ("_boundary", "control_1", 1.875 * factors),
            ("_numbers", "control_6[0]", 3 * factors)):
        times, frames = read_series(folder / f"{stem}{ending}.pvd")
        assert times == TIMES.tolist()
        assert [frame[name].max() for frame in frames] == approx(expected)


def test_paraview_gets_one_series_with_the_true_times(solution, tmp_path):
    solution.write_vtk(tmp_path / "out.pvd")
    check_series(tmp_path, "out")


def check_guess(make_mesh):
    """The new times reach beyond the old ones, where the guess stays as it ends."""
    times, mesh = np.array([-1, -0.5, 0.2, 1, 3, 3.5, 6]), make_mesh(4)
    V, spaces = fd.FunctionSpace(mesh, "CG", 1), spaces_on(mesh)
    guess = guess_in_time(in_time(make_mesh(2)), V, times, [*spaces, V],
                          [position == NUMBER for position in range(8)])
    x, y = nodes_of(V)
    factors = 1 + np.clip(middles(times), 0.25, 3)
    assert guess.state == approx(np.outer(1 + np.clip(times[1:], 0, 4), x * y), abs=0.32)
    assert guess.adjoint == approx(np.outer(factors, x - y))
    assert not guess.multiplier[:2].any()
    assert V.comm.allreduce(guess.multiplier[2].sum()) == approx(
        V.comm.allreduce(guess.multiplier[-1].sum()) / 2)
    assert guess.constraint_multipliers == (0.5, -2) and not guess.is_alike
    assert guess.controls[NUMBER] == approx([0.25 * 3]) and guess.controls[7] is None
    for position in set(range(7)) - {NUMBER}:
        expected = formula(position, spaces[position])
        acts = ~np.isnan(expected)
        found = guess.controls[position] / (1 if position in STATIC else factors[:, None])
        # On a wall, a coarse facet's centre is up to 1/6 away from those of its fine ones.
        assert found[:, acts] == approx(np.tile(expected[acts], (6, 1)),
                                        abs=0.17 if position in (LEFT, RIGHT) else 1e-9)


@pytest.mark.parametrize("make_mesh", [square, quadrilaterals])
def test_a_guess_reaches_another_mesh_and_other_times(make_mesh):
    check_guess(make_mesh)


def check_mixed_guess():
    coarse, fine, times = square(2), square(5), np.linspace(0, 4, 7)
    guess = guess_in_time(with_state(in_time(coarse), flow(coarse)), flow(fine).function_space(),
                          times, [], [])
    assert guess.state == approx(np.outer(1 + times[1:], values_of(flow(fine))))
    assert guess.multiplier is None


def test_a_mixed_guess_locates_its_points_once_for_each_field(monkeypatch):
    made, original = [], fd.interpolation.VertexOnlyMesh
    monkeypatch.setattr(fd.interpolation, "VertexOnlyMesh",
                        lambda *args, **kwargs: made.append(1) or original(*args, **kwargs))
    check_mixed_guess()
    assert len(made) == 1  # The pressure is P1, for which we have a search of our own.


def test_a_guess_that_is_alike_is_copied_exactly(solution):
    spaces = [u.function_space() for u in solution.control]
    static = [position in STATIC for position in range(7)]
    guess = guess_in_time(solution, solution.state.space, TIMES, spaces, static)
    assert guess.is_alike and not guess.penalised
    for found, given in ((guess.state, solution.state[1:]), (guess.adjoint, solution.adjoint),
                         (guess.multiplier, solution.state_multiplier),
                         (guess.controls[RIGHT], solution.control[RIGHT]),
                         (guess.controls[NUMBERS], solution.control[NUMBERS])):
        assert np.array_equal(found, given.values) and not np.shares_memory(found, given.values)
    assert not guess_in_time(solution, solution.state.space, TIMES, spaces, [False] * 7).is_alike
    assert not guess_in_time(solution, solution.state.space, 2 * TIMES, spaces, static).is_alike


def test_a_steady_guess_serves_for_every_step():
    V, spaces = fd.FunctionSpace(mesh := square(6), "CG", 1), spaces_on(mesh)
    guess = guess_in_time(replace(by_formula(square()), state_violation=0.1), V, TIMES, spaces,
                          [position == FIELD for position in range(7)])
    x, y = nodes_of(V)
    assert guess.adjoint == approx(np.tile(x - y, (4, 1))) and guess.state.shape == (4, 49)
    assert guess.controls[FIELD] == approx(4 * x - 1) and guess.penalised and not guess.is_alike
    assert guess.controls[NUMBERS].tolist() == [[3, 0, -1, -0.5]] * 4


def test_a_guess_that_does_not_fit_is_refused(solution):
    V = solution.state.space
    broken = Frames(V, np.full_like(solution.state.values, np.nan), "state")
    for guess, space, message in (
            (solution, fd.FunctionSpace(fd.UnitIntervalMesh(3), "CG", 1), "another dimension"),
            (solution, V * V, "a state of another kind"),
            (replace(solution, state=broken), V, "holds a NaN")):
        with pytest.raises(ValueError, match=f"initial_guess.* {message}"):
            guess_in_time(guess, space, TIMES, [], [])


def test_no_gradient_passes_over_a_fixed_frame():
    made, other = in_time(mesh := square()), square()
    assert recorded_as_fixed(made, "it", Arguments(mesh, (), ())) is made
    adjoint.continue_annotation()
    try:
        alpha = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=2)
        found = recorded_as_fixed(made, "it", Arguments(mesh, (), alpha))
        copies = found.control_on(other)
        results = [found.objective, fd.assemble(copies[LEFT][1] ** 2 * ds),
                   *(fd.assemble(f ** 2 * dx) for f in (
                       found.state[1:][-1], found.control[FIELD], found.control[NUMBER][0],
                       found.snapshot(2).adjoint, copies[CELLS][2], copies[NUMBER][0]))]
        factor = fd.Function(alpha.function_space(), val=3)
        as_data = fd.assemble(factor * found.state[0] * dx)
        adjoint.pause_annotation()
        for result in results:
            with pytest.raises(NotImplementedError, match="pyadjoint cannot differentiate"):
                adjoint.ReducedFunctional(result, adjoint.Control(alpha)).derivative()
        assert adjoint.ReducedFunctional(as_data, adjoint.Control(factor))(
            fd.Function(alpha.function_space(), val=6)) == approx(2 * float(as_data))
    finally:
        adjoint.pause_annotation()
        adjoint.get_working_tape().clear_tape()


def heated(mesh, steps):
    """A source in the cells and a flux through one wall follow a ramp."""
    V, x, t = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), fd.Constant(0)
    y, v = fd.Function(V), fd.TestFunction(V)
    source, flux = (fd.Function(fd.FunctionSpace(mesh, family, 0)) for family in ("DG", "R"))
    return TransientControlProblem(
        F=(Dt(y) * v + fd.inner(fd.grad(y), fd.grad(v)) - source * v) * dx - flux * v * ds(2),
        J=(y - t * x[0]) ** 2 / 2 * dx, state=y, control=[source, flux], time=t,
        times=np.linspace(0, 1, steps + 1) ** 1.5, alpha=1e-3, beta={source: 1e-3},
        control_bounds={source: (-1, 1), flux: (0, 0.5)})


def check_a_real_solve(folder):
    """The loaded controls give the state again, by backward Euler, and start other solves."""
    solver = SemismoothNewton(heated(mesh := square(6), 5))
    (solved := solver.solve()).save(folder / "heated.h5")
    loaded = Solution.load(folder / "heated.h5")
    assert repr(loaded) == repr(solved)
    sources, fluxes = loaded.control_on(mesh)
    y, before, v = solved.state[0], solved.state[0], fd.TestFunction(solved.state.space)
    for n, length in enumerate(np.diff(loaded.times)):
        fd.solve(((y - before) / fd.Constant(length) * v + fd.inner(fd.grad(y), fd.grad(v))
                  - sources[n] * v) * dx - fluxes[n] * v * ds(2) == 0, y)
        assert fd.errornorm(solved.state[n + 1], before.assign(y)) < 1e-7
    assert len(solver.solve(solved).history) <= 1
    finer = SemismoothNewton(heated(square(9), 8))
    cold, warm = finer.solve(), finer.solve(loaded)
    assert warm.objective == approx(cold.objective, rel=1e-8)
    assert len(warm.history) < len(cold.history)
    loaded.write_vtk(folder / "heated.pvd")
    times, frames = read_series(folder / "heated.pvd")
    assert times == solved.times.tolist()
    assert [frame["control_1"].max() for frame in frames[1:]] == approx(np.asarray(fluxes))


def test_the_solvers_own_solution(tmp_path):
    check_a_real_solve(tmp_path)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    check_whole(loaded := Solution.load(folder / "one.h5"))
    check_control_on(loaded)
    if fd.COMM_WORLD.rank == 0:
        assert "control[5] between 0.3125 and 1" in repr(loaded)
    loaded.write_vtk(folder / "three.pvd")
    check_series(folder, "three")
    in_time(square()).save(folder / "three.h5")
    check_flow(loaded := Solution.load(folder / "flow.h5"))
    loaded.save(folder / "flow.h5")
    check_guess(square)
    check_mixed_guess()
    check_a_real_solve(folder)
