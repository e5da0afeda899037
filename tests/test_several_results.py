"""All that a Solution does, for a list of controls of every kind.

The Solution of `by_formula` holds known functions, so each result has an exact value to meet. The
last tests take the solver's own. Its files are in test_storage.py.
"""

import gc
import sys
import weakref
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
from test_storage import DATA, several, without

from fd_bddc import SemismoothNewton, Solution, continuation
from fd_bddc.problems.laws import LOWER, NEGATIVE, NO_SET, POSITIVE, UPPER, ZERO
from fd_bddc.problems.statement import Arguments
from fd_bddc.solutions.active_sets import ActiveSets, as_function
from fd_bddc.solutions.solution import Step
from fd_bddc.solutions.tape import recorded_as_fixed
from fd_bddc.solutions.transfer import Guess

CELLS, LEFT, RIGHT, FIELD, FLOOR, NUMBER, NUMBERS = range(7)


def spaces_on(mesh):
    """A space for each of the positions above. The two DG0 controls on walls share a mesh."""
    walls = fd.Submesh(mesh, mesh.topological_dimension - 1, "on_boundary")
    return [fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(walls, "DG", 0),
            fd.VectorFunctionSpace(walls, "DG", 0, dim=2), fd.FunctionSpace(mesh, "CG", 1),
            fd.VectorFunctionSpace(mesh, "CG", 1, dim=2), fd.FunctionSpace(mesh, "R", 0),
            fd.VectorFunctionSpace(mesh, "R", 0, dim=4)]


def nodes_of(space):
    """The first two coordinates of the rank's own nodes."""
    mesh, element = space.mesh(), space.ufl_element()
    points = fd.Function(fd.VectorFunctionSpace(mesh, element.family(), element.degree()))
    return points.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro.T[:2]


def formula(position, space):
    """A control's values, which are NaN where it does not act."""
    if position >= NUMBER:
        return np.array([0.25] if position == NUMBER else [3, 0, -1, -0.5])
    x, y = nodes_of(space)
    values, acts = {CELLS: ([np.where(x < 0.5, 3, -0.5)], y < 0.5), LEFT: ([1 + y], x < 1e-9),
                    RIGHT: ([1 + y, -y], x > 1 - 1e-9), FIELD: ([4 * x - 1], x < 2),
                    FLOOR: ([1 + 2 * x, -x], y < 1e-9)}[position]
    return np.where(acts, values, np.nan).T.ravel()


def by_formula(mesh):
    """Each control has the bounds −1 and 3, and a multiplier of twice its value."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    x, y = nodes_of(V)
    state_sets = np.where(np.hypot(x - 0.5, y - 0.5) < 0.3, 1, NO_SET)
    controls, multipliers, sets = [], [], []
    for position, U in enumerate(spaces_on(mesh)):
        u = formula(position, U).round(12)
        codes = np.select([u == 3, u == -1, u > 0, u < 0, u == 0],
                          [UPPER, LOWER, POSITIVE, NEGATIVE, ZERO], NO_SET)
        controls.append(as_function(U, np.nan_to_num(u), f"control_{position}"))
        multipliers.append(as_function(U, 2 * np.nan_to_num(u), f"multiplier_{position}"))
        sets.append(ActiveSets(U, codes, V, state_sets))
    return Solution(
        state=as_function(V, x * y, "state"), adjoint=as_function(V, x - y, "adjoint"),
        control=tuple(controls), multiplier=tuple(multipliers), objective=10.0, state_violation=0.0,
        active_sets=tuple(sets), history=(Step(1e-12, 1.0, 7),),
        state_multiplier=as_function(V, 1.0 + state_sets, "state_multiplier"),
        constraint_multipliers=(0.5, -2.0),
        costs={"misfit": 4.0, "control": 3.0, "sparsity": 2.0, "penalty": 1.0})


def only(solution, which):
    """The solution with the controls at a list of positions, or with one control and no list."""
    def chosen(items):
        return tuple(items[i] for i in which) if isinstance(which, list) else items[which]

    return replace(solution, **{name: chosen(getattr(solution, name))
                                for name in ("control", "multiplier", "active_sets")})


def square(n=4):
    return fd.UnitSquareMesh(n, n)


@pytest.fixture(scope="module")
def solution():
    return by_formula(square())


def check_whole(loaded):
    assert (loaded.objective, loaded.constraint_multipliers) == (10, (0.5, -2))
    assert list(loaded.costs.items()) == [("misfit", 4), ("control", 3), ("sparsity", 2),
                                          ("penalty", 1)]
    assert loaded.history == (Step(1e-12, 1.0, 7),) and len(loaded.control) == 7
    assert [u.ufl_shape for u in loaded.control] == [(), (), (2,), (), (2,), (), (4,)]
    for position, (u, multiplier, sets) in enumerate(
            zip(loaded.control, loaded.multiplier, loaded.active_sets, strict=True)):
        expected = formula(position, u.function_space()).round(12)
        assert u.name() == f"control_{position}"
        assert u.dat.data_ro.ravel() == approx(np.nan_to_num(expected))
        assert multiplier.dat.data_ro.ravel() == approx(2 * np.nan_to_num(expected))
        for name, inside in (("upper", expected == 3), ("zero", expected == 0),
                             ("negative", (-1 < expected) & (expected < 0))):
            assert (sets[name].dat.data_ro.ravel() == inside).all()
        assert (2 * sets["state_upper"].dat.data_ro == loaded.state_multiplier.dat.data_ro).all()


def test_files_and_guesses_on_two_ranks(solution, tmp_path):
    solution.save(tmp_path / "one.h5")
    check_whole(Solution.load(tmp_path / "one.h5"))
    run_python(__file__, tmp_path, ranks=2)
    check_whole(Solution.load(tmp_path / "two.h5"))


def test_a_list_of_one_stays_a_list_and_a_single_control_stays_single(solution, tmp_path):
    for chosen in [NUMBER], NUMBERS:
        (saved := only(solution, chosen)).save(tmp_path / "one.h5")
        loaded = Solution.load(tmp_path / "one.h5")
        for found in (loaded.control, loaded.multiplier, loaded.active_sets,
                      loaded.control_on(square())):
            assert isinstance(found, tuple) == isinstance(chosen, list)
        assert repr(loaded) == repr(saved)


def test_a_file_that_lacks_a_part_is_refused(solution, tmp_path):
    solution.save(good := tmp_path / "good.h5")
    for name in ("values_of_control_5", "mesh_of_control_sets_2", "list_length", "costs"):
        without(good, bad := tmp_path / "bad.h5", "fd_bddc", name)
        with pytest.raises(ValueError, match=f"{name} is missing"):
            Solution.load(bad)
        with h5py.File(bad, "r+") as file:
            del file["fd_bddc/contents"]
        with pytest.raises(ValueError, match="Give a whole file"):
            Solution.load(bad)


def test_the_summary_shows_the_numbers(solution):
    assert repr(solution).splitlines()[2:] == ["  control[5] = 0.25, control[6] = (3, 0, -1, -0.5)",
                                               "  constraint multipliers 0.5, -2"]
    assert "control = 0.25" in repr(only(solution, NUMBER))
    assert repr(only(solution, [NUMBER] * 20)).count("0.25") == 6


def read_vtk(folder, stem):
    """The points of a file for ParaView, and its arrays by name, of which none may repeat."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader, path = vtkXMLUnstructuredGridReader(), folder / stem / f"{stem}_0.vtu"
    reader.SetFileName(str(path))
    reader.Update()
    data = reader.GetOutput().GetPointData()
    arrays = {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i))
              for i in range(data.GetNumberOfArrays())}
    assert all(path.read_bytes().count(f'DataArray Name="{name}"'.encode()) == 1 for name in arrays)
    return vtk_to_numpy(reader.GetOutput().GetPoints().GetData()), arrays


def test_paraview_reads_every_control(solution, tmp_path):
    solution.write_vtk(tmp_path / "out.pvd")
    (points, inside), (_, walls), (_, numbers) = (
        read_vtk(tmp_path, stem) for stem in ("out", "out_boundary", "out_numbers"))
    x, y, _ = points.T
    assert inside["control_3"] == approx(4 * x - 1) and inside["upper_3"] == approx(1.0 * (x == 1))
    assert inside["multiplier_4"][:, 1] == approx(-2 * x * (y == 0))
    assert set(inside["control_0"].round(9)) == {3, 0, -0.5} and inside["state_upper"].any()
    assert inside["control_5"] == approx(0.25) and inside["control_6[2]"] == approx(-1)
    assert walls["control_1"].max() == approx(1.875) == -walls["control_2"][:, 1].min() + 1
    assert [numbers[name][0] for name in ("control_5", "multiplier_6[0]", "lower_6[2]",
                                          "lower_6[3]")] == [0.25, 6, 1, 0]


def check_control_on(solution):
    mesh = square()
    cells, left, right, field, floor, number, numbers = solution.control_on(mesh)
    x = fd.SpatialCoordinate(mesh)
    assert fd.assemble((cells + (field - 4 * x[0]) ** 2 + number * numbers[0]) * dx) == approx(
        0.625 + 1 + 0.75)
    assert fd.assemble((left + 10 * right[1] + 100 * floor[0] * x[0] * (1 - x[0])) * ds) == approx(
        1.5 - 5 + 100 / 3)


def test_the_controls_stand_in_forms_on_another_mesh(solution):
    check_control_on(solution)


def check_guess(make_mesh, arrays_only, kept):
    """The controls at the positions `kept` reach a finer mesh, and the others are None."""
    guess = Guess.of(by_formula(make_mesh(2)), arrays_only)
    spaces = spaces_on(make_mesh(4))
    assert guess.constraint_multipliers == (0.5, -2)
    for position, (U, found) in enumerate(zip(spaces, guess.controls_on(spaces), strict=True)):
        assert (found is not None) == (position in kept)
        if found is not None:
            expected = formula(position, U)
            acts = ~np.isnan(expected)
            # On a wall, a coarse facet's centre is up to 1/6 away from those of its fine ones.
            assert found[acts] == approx(expected[acts],
                                         abs=0.17 if position in (LEFT, RIGHT) else 1e-9)


def cube(n):
    return fd.UnitCubeMesh(n, n, n)


def quadrilaterals(n):
    return fd.UnitSquareMesh(n, n, quadrilateral=True)


@pytest.mark.parametrize("make_mesh, arrays_only, kept", [
    (square, False, range(7)), (cube, False, range(7)), (quadrilaterals, False, range(7)),
    (square, True, (FIELD, FLOOR, NUMBER, NUMBERS)), (quadrilaterals, True, (NUMBER, NUMBERS))])
def test_a_guess_carries_its_controls_to_a_finer_mesh(make_mesh, arrays_only, kept):
    check_guess(make_mesh, arrays_only, kept)


def test_a_guess_on_its_own_mesh_and_in_spaces_of_other_kinds(solution):
    spaces = spaces_on(solution.state.function_space().mesh())
    for found, control in zip(Guess.of(solution).controls_on(spaces), solution.control,
                              strict=True):
        assert found == approx(control.dat.data_ro.ravel(), abs=1e-14) and found.flags.writeable
    assert Guess.of(solution).controls_on([spaces[-1], *spaces]) == [None] * 8
    broken = as_function(spaces[NUMBER], np.nan, "control")
    with pytest.raises(ValueError, match="initial_guess holds a NaN"):
        Guess.of(replace(only(solution, NUMBER), control=broken)).controls_on([spaces[NUMBER]])


def test_a_continuous_control_on_a_hollow_wall_is_not_diluted():
    def hollow(n):
        mesh = square(n)
        V = fd.VectorFunctionSpace(mesh, "CG", 1)
        x, y = nodes_of(V)
        mesh.coordinates.dat.data[:, 1] -= (x - 0.5) ** 2
        return V, np.repeat(y == 0, 2)

    # The fine wall's new vertices lie inside the coarse cells.
    (coarse, wall), (fine, fine_wall) = hollow(2), hollow(8)
    guess = Guess.of(replace(
        only(by_formula(square(2)), FLOOR), state=fd.Function(coarse), adjoint=fd.Function(coarse),
        state_multiplier=None, control=as_function(coarse, 3.0 * wall, "control"),
        active_sets=ActiveSets(coarse, np.where(wall, UPPER, NO_SET), None, None)))
    assert guess.controls_on([fine])[0][fine_wall] == approx(3)


def test_a_guess_of_arrays_lets_its_mesh_go():
    guess = Guess.of(by_formula(mesh := square(2)), arrays_only=True)
    topology = weakref.ref(mesh.topology)
    del mesh
    gc.collect()
    assert topology() is None and guess.controls_on(spaces_on(square()))[FIELD] is not None


def test_no_gradient_passes_over_a_fixed_result():
    made, other = by_formula(mesh := square()), square()
    adjoint.continue_annotation()
    try:
        alpha = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=2)
        found = recorded_as_fixed(made, "it", Arguments(mesh, (), {made.control[CELLS]: alpha}))
        copies = found.control_on(other)
        results = [found.costs["control"], found.constraint_multipliers[1],
                   *(fd.assemble(f ** 2 * dx) for f in (
                       found.control[CELLS], found.multiplier[NUMBER], copies[FIELD],
                       copies[NUMBER]))]
        adjoint.pause_annotation()
        for result in results:
            with pytest.raises(NotImplementedError, match="pyadjoint cannot differentiate"):
                adjoint.ReducedFunctional(result, adjoint.Control(alpha)).derivative()
    finally:
        adjoint.pause_annotation()
        adjoint.get_working_tape().clear_tape()


def check_warm_starts():
    coarse = SemismoothNewton(several(square(6))).solve()
    solver = SemismoothNewton(several(square(12)))
    cold = solver.solve()
    for warm in solver.solve(coarse), continuation(lambda mesh, _: several(mesh),
                                                   [square(6), square(12)]):
        assert len(warm.history) < len(cold.history)
        assert warm.objective == approx(cold.objective, rel=1e-9)
        assert warm.constraint_multipliers == approx(cold.constraint_multipliers, rel=1e-6)


def test_loaded_controls_give_the_state_that_the_constraint_asks_for():
    loaded, mesh = Solution.load(DATA / "format3_several.h5"), square(6)
    state = several(mesh).state_for(loaded.control_on(mesh))
    assert fd.assemble(state * dx) == approx(-0.3, rel=1e-8)


def test_a_coarser_solution_saves_steps():
    check_warm_starts()


def test_paraview_reads_the_solvers_controls(tmp_path):
    solution = SemismoothNewton(several(square(6))).solve()
    solution.write_vtk(tmp_path / "out.pvd")
    arrays = {name: values for stem in ("out", "out_boundary", "out_numbers")
              for name, values in read_vtk(tmp_path, stem)[1].items()}
    for position, control in enumerate(solution.control):
        found = arrays[f"control_{position}"]
        assert abs(found).max() == approx(abs(control.dat.data_ro).max())
        assert arrays[f"lower_{position}"].max() == approx(
            solution.active_sets[position]["lower"].dat.data_ro.max())


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    check_whole(loaded := Solution.load(folder / "one.h5"))
    check_control_on(loaded)
    loaded.write_vtk(folder / "two.pvd")
    by_formula(square()).save(folder / "two.h5")
    check_guess(square, False, range(7))
    check_guess(cube, False, range(7))
    check_guess(square, True, (FIELD, FLOOR, NUMBER, NUMBERS))
    check_warm_starts()
