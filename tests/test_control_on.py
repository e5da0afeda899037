"""`Solution.control_on` puts a control back into the user's form, which then gives the state."""

from pathlib import Path

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
from checks import LU, assert_close
from firedrake import Function, ds, dx, grad, inner
from paper_problems import boundary
from variational_problems import unknowns

from fd_bddc import SemismoothNewton, Solution, VariationalControlProblem

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def square():
    return fd.UnitSquareMesh(5, 4)


def bent():
    mesh = square()
    points = mesh.coordinates.dat.data
    points[:, 1] += 0.3 * points[:, 0] ** 2
    return mesh


LEFT = ds(1)
# Each with its mesh, the control's measure, and the number of its components.
CASES = {
    "one wall": (square, LEFT, None),
    "all walls": (square, ds, None),
    "vector": (square, ds((1, 4)), 2),
    "cells": (square, dx, None),
    "vector in cells": (square, dx, 2),
    "moved": (bent, LEFT, None),
    "moved cells": (bent, dx, None),
    "periodic": (lambda: fd.PeriodicUnitSquareMesh(5, 4, direction="x"), ds, None),
    "periodic cells": (lambda: fd.PeriodicUnitSquareMesh(5, 4, direction="x"), dx, None),
    "quadrilaterals": (lambda: fd.UnitSquareMesh(4, 3, quadrilateral=True), ds((2, 3)), None),
    "tetrahedra": (lambda: fd.UnitCubeMesh(2, 3, 2), ds((1, 5)), None),
}


class Body:
    """A cooled body, which the control heats."""

    def __init__(self, make_mesh=square, measure=LEFT, components=None, cooling=1):
        self.mesh = make_mesh()
        y, u, v, x = unknowns(fd.FunctionSpace(self.mesh, "CG", 1), components)
        heat = u[0] - 2 * x[1] * u[1] if components else u
        self.y, self.u = y, u
        self.F = inner(grad(y), grad(v)) * dx + cooling * y * v * ds - heat * v * measure
        self.J = (y - Function(y).interpolate(fd.sin(5 * x[0] + 3 * x[1]))) ** 2 * dx

    def solve(self):
        return SemismoothNewton(VariationalControlProblem(
            self.F, self.J, state=self.y, control=self.u, alpha=1e-3)).solve()

    def state_for(self, solution):
        F = fd.replace(self.F, {self.u: solution.control_on(self.mesh)})
        fd.solve(F == 0, self.y, solver_parameters=LU | {"snes_type": "ksponly"})
        return self.y


def check_fresh_and_loaded(name, folder):
    body = Body(*CASES[name])
    solution, path = body.solve(), Path(body.mesh.comm.bcast(folder), "solution.h5")
    solution.save(path)
    loaded = Solution.load(path)
    for source in solution, loaded:
        body.y.zero()
        assert_close(body.state_for(source), solution.state)
    on_the_files_mesh = Body(loaded.state.function_space().mesh, *CASES[name][1:])
    assert_close(on_the_files_mesh.state_for(loaded), loaded.state)


@pytest.mark.parametrize("name", CASES)
def test_the_control_gives_the_state(name, tmp_path):
    check_fresh_and_loaded(name, tmp_path)


@pytest.mark.parallel(2)
def test_in_parallel(tmp_path):
    for name in "one wall", "vector", "cells", "periodic", "tetrahedra":
        check_fresh_and_loaded(name, tmp_path)
    test_a_file_of_one_rank_and_the_first_format()
    test_other_meshes_are_refused()


def test_a_file_of_one_rank_and_the_first_format():
    loaded = Solution.load(Path(__file__).with_name("data") / "format1_boundary.h5")
    mesh = fd.UnitSquareMesh(6, 6)
    fresh = SemismoothNewton(boundary(mesh, state_bounds=(None, 0.05), gamma=1e-2)).solve()
    expected = fresh.control_on(mesh)
    assert (fd.assemble((loaded.control_on(mesh) - expected) ** 2 * ds)
            < 1e-12 * fd.assemble(expected ** 2 * ds))


def test_a_boundary_control_is_zero_on_the_other_walls():
    body = Body()
    solution = body.solve()
    control = solution.control_on(body.mesh)
    assert fd.assemble(control ** 2 * ds((2, 3, 4))) == 0
    assert fd.assemble(control ** 2 * ds) == pytest.approx(fd.norm(solution.control) ** 2)


def test_other_meshes_are_refused():
    on_wall, in_cells = Body().solve(), Body(measure=dx).solve()
    for solution, mesh, words in (
            (on_wall, on_wall.state.function_space(), "mesh = .* is not a mesh of triangle cells"),
            (on_wall, fd.UnitCubeMesh(1, 1, 1), "mesh = .* is not a mesh of triangle cells in 2D"),
            (on_wall, fd.UnitSquareMesh(5, 8), "mesh lacks 4 of the control's 4 boundary facets"),
            (in_cells, fd.RectangleMesh(5, 4, 2, 1), "mesh has cells outside")):
        with pytest.raises(ValueError, match=f"{words}.* Give the mesh of the solution's state"):
            solution.control_on(mesh)


def test_a_gradient_passes_through_the_control():
    adjoint.continue_annotation()
    try:
        mesh = square()
        cooling, weight = (Function(fd.FunctionSpace(mesh, "R", 0), val=2) for _ in range(2))
        solution = Body(lambda: mesh, cooling=cooling).solve()
        effort = fd.assemble(weight * solution.control_on(mesh) ** 2 * ds)
        adjoint.pause_annotation()
        slope = adjoint.ReducedFunctional(effort, adjoint.Control(weight)).derivative()
        assert np.sum(slope.dat.data_ro) == pytest.approx(effort / 2)
        reduced = adjoint.ReducedFunctional(effort, adjoint.Control(cooling))
        assert adjoint.taylor_test(reduced, cooling, Function(weight.function_space(), val=1)) > 1.9
    finally:
        adjoint.pause_annotation()
        adjoint.get_working_tape().clear_tape()
