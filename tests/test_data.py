"""Data mean what the user meant by them, and what cannot have its effect is pointed out."""

import warnings
from functools import cached_property

import firedrake as fd
import numpy as np
import pytest
from checks import assert_close, assert_optimal, cellwise
from firedrake import Constant, conditional, ds, dx, interpolate
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import continue_annotation, get_working_tape, pause_annotation

from fd_bddc import ControlProblem, SemismoothNewton

SMALL = {"fd_bddc_subdomain_size": 4}


@pytest.fixture
def V():
    return fd.FunctionSpace(fd.UnitSquareMesh(16, 16), "CG", 1)


def solved(V, parameters=SMALL, **data):
    return SemismoothNewton(ControlProblem(V, **{"target": 1, "alpha": 1e-3} | data),
                            parameters).solve()


def nodal(V, expression):
    return fd.Function(V).interpolate(expression)


@pytest.mark.parallel([1, 3])
def test_a_target_and_gamma_that_jump_are_averaged_by_mass(V):
    # Cells right of the middle are three times as wide, and a vertex has three on either side.
    X = V.mesh().coordinates.dat.data[:, 0]
    X += 2 * np.maximum(X - 0.5, 0)
    x = fd.SpatialCoordinate(V.mesh())[0]
    step = cellwise(V.mesh(), conditional(x < 0.5, 0, 1))
    mean = nodal(V, conditional(x < 0.499, 0, conditional(x < 0.501, 0.75, 1)))
    data = {"bcs": fd.DirichletBC(V, 0, (3, 4)), "state_bounds": (None, 0.3)}
    expected = solved(V, target=mean, gamma=0.1 + mean, **data)
    for jump in step, nodal(V, fd.max_value(x, 0.5)).dx(0):
        assert_close(solved(V, target=jump, gamma=0.1 + jump, **data).state, expected.state)


@pytest.mark.parallel([1, 3])
def test_a_bound_that_jumps_keeps_its_tighter_side(V):
    x, y = fd.SpatialCoordinate(V.mesh())
    distance = fd.max_value(abs(x - 0.5), abs(y - 0.5))
    loose = cellwise(V.mesh(), conditional(distance < 0.25, 0.1, 9))
    loose.dat.data[loose.dat.data_ro == 9] = np.inf
    closed = nodal(V, conditional(distance < 0.251, 0.1, 9))
    data = {"target": 9 * (x - 0.5), "gamma": 1e-2, "sigma": 1}
    assert_close(solved(V, state_bounds=(-loose, loose), **data).state,
                 solved(V, state_bounds=(-closed, closed), **data).state)
    loose.dat.data[:1] = np.nan if V.comm.rank == 0 else 1
    with pytest.raises(ValueError, match=r"state_bounds\[1\] takes the value nan"):
        solved(V, state_bounds=(None, loose), **data)


class PinnedCentre(fd.DirichletBC):
    def __init__(self, V, value):
        super().__init__(V, value, 0)

    @cached_property
    def nodes(self):
        points = self.function_space().mesh().coordinates.dat.data_ro_with_halos
        return np.flatnonzero(abs(points - 0.5).max(axis=1) < 1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("parameters", [SMALL, {"pc_type": "lu"}], ids=["bddc", "lu"])
def test_conditions_with_their_own_nodes(V, parameters):
    widened = fd.DirichletBC(V, 0.25, 1)
    widened.nodes = np.union1d(widened.nodes, PinnedCentre(V, 0).nodes)
    for bc in widened, PinnedCentre(V, 0.25):
        solution = solved(V, parameters, bcs=bc)
        assert_optimal(solution, V, target=1, alpha=1e-3, bcs=[bc])
        assert (solution.state.dat.data_ro_with_halos[bc.nodes] == 0.25).all()
        assert len(solution.history) <= 3


@pytest.mark.parallel([1, 2])
def test_subdomain_data_is_a_marker(V):
    def left(mesh):
        return fd.SpatialCoordinate(mesh)[0] < 0.5

    half = cellwise(V.mesh(), conditional(left(V.mesh()), 1, 0))
    marked = fd.RelabeledMesh(V.mesh(), [half], [7])
    W, subset = fd.FunctionSpace(marked, "CG", 1), fd.SubDomainData(left(V.mesh()))
    found = solved(V, bcs=fd.DirichletBC(V, 0, 2), control_on=dx(subdomain_data=subset))
    expected = solved(W, bcs=fd.DirichletBC(W, 0, 2), control_on=dx(7))
    assert found.objective == pytest.approx(expected.objective, rel=1e-9)
    for space, measure in (V, ds), (W, dx):
        with pytest.raises(ValueError, match="control_on has subdomain_data"):
            solved(space, control_on=measure(subdomain_data=subset))


@pytest.mark.parallel([1, 2])
def test_a_facet_counts_once_however_often_it_is_named(V):
    x, y = fd.SpatialCoordinate(V.mesh())
    half = nodal(fd.FunctionSpace(V.mesh(), "HDiv Trace", 0),
                 conditional(fd.And(x < 0.5, y > 0.999), 1, 0))
    V = fd.FunctionSpace(fd.RelabeledMesh(V.mesh(), [half], [7]), "CG", 1)
    objectives = [solved(V, control_bounds=(0, 0.9), alpha=0.3, bcs=fd.DirichletBC(V, 0, 3),
                         control_on=ds(markers)).objective for markers in (4, (4, 4), (7, 4))]
    assert objectives[1:] == pytest.approx(objectives[:1] * 2, rel=1e-9)


@pytest.mark.parallel(3)
def test_markers_that_some_ranks_lack():
    V = fd.FunctionSpace(fd.RectangleMesh(24, 3, 8, 1), "CG", 1)
    ends = solved(V, sigma=1, control_on=ds((1, 2))).control.function_space().mesh()
    assert fd.assemble(1 * dx(ends)) == pytest.approx(2)


def test_a_reaction_on_some_vertices_anchors_the_state(V):
    wall = conditional(fd.SpatialCoordinate(V.mesh())[0] < 1e-9, 32, 0)
    data = {"target": 1, "alpha": 1e-3, "source": 1, "control_bounds": (0.1, 2), "sigma": wall}
    solution = solved(V, **data)
    assert_optimal(solution, V, **data)
    assert solution.objective == pytest.approx(0.12253767862, rel=1e-9)


def test_other_spellings_of_the_same_data(V):
    x, y = fd.SpatialCoordinate(V.mesh())
    scale, coarse = Constant(3), fd.UnitSquareMesh(2, 2)
    plain = {"target": x + y, "alpha": 1e-2, "kappa": x + 1e-13, "bcs": fd.DirichletBC(V, 0, 3)}
    expected = solved(V, **plain).objective
    for spelling in [
            {"target": interpolate(x + y, V)}, {"target": interpolate(x, V) + interpolate(y, V)},
            {"target": y + interpolate(x, V)}, {"kappa": interpolate(x, V)}, {"kappa": x},
            {"target": interpolate(sum(fd.SpatialCoordinate(coarse)), V)}, {"kappa": x + 1e-300},
            {"kappa": x - 1e-17}, {"alpha": np.array(1e-2)}, {"beta": np.array(0)},
            {"alpha": fd.Function(fd.FunctionSpace(V.mesh(), "R", 0), val=1e-2)},
            {"control_bounds": np.array([-np.inf, np.inf])}]:
        assert solved(V, **plain | spelling).objective == pytest.approx(expected, rel=1e-8)
    plain["target"] = interpolate(scale * x + y, V)
    solver = SemismoothNewton(ControlProblem(V, **plain))
    scale.assign(1)
    assert solver.solve().objective == pytest.approx(expected, rel=1e-8)


def test_a_control_that_cannot_act_is_pointed_out(V):
    nowhere = fd.SubDomainData(fd.SpatialCoordinate(V.mesh())[0] < -1)
    for markers, measure in [("on_boundary", ds), ((1, 2), ds(2)), (1, dx(subdomain_data=nowhere))]:
        with pytest.warns(UserWarning, match="control cannot act.*control_on") as caught:
            ControlProblem(V, target=1, alpha=1, bcs=fd.DirichletBC(V, 0, markers),
                           control_on=measure)
        assert [w.filename for w in caught if w.category is UserWarning] == [__file__]
    with warnings.catch_warnings(action="error", category=UserWarning):
        ControlProblem(V, target=1, alpha=1, bcs=fd.DirichletBC(V, 0, (1, 2, 3)), control_on=ds)


@pytest.mark.parallel([1, 2])
def test_options_that_nothing_read_are_pointed_out(V):
    for parameters, words in [({"pc_typ": "lu"}, "pc_typ = 'lu'. Did you mean pc_type"),
                              ({"pc_type": "lu", "fd_bddc_primal": "edges"}, "fd_bddc_primal"),
                              ({"ksp_gmres_restart": 9}, "ksp_gmres_restart.*chosen solver"),
                              (SMALL | {"fd_bddc_ksp": {"nonsense": 1}}, "fd_bddc_ksp_nonsense")]:
        with pytest.warns(UserWarning, match=f"Nothing read the option {words}"):
            solved(V, parameters, sigma=1)
    for parameters in [{"fd_bddc_ksp_max_it": 50}, {"pc_type": "lu", "mat_mumps_icntl_14": 500},
                       SMALL | {"mat_type": "aij", "ksp_type": "gmres", "ksp_gmres_restart": 9},
                       SMALL | {"snes_rtol": 1e-8, "ksp_rtol": 1e-9, "fd_bddc_primal": "edges"}]:
        with warnings.catch_warnings(action="error", category=UserWarning):
            solved(V, parameters, sigma=1)


@pytest.fixture
def taping():
    continue_annotation()
    yield
    pause_annotation()
    get_working_tape().clear_tape()


@pytest.mark.parametrize("name", ["target", "source", "bcs"])
def test_pyadjoint_goes_through_a_solve(V, taping, name):
    """With no bounds and no other data, the objective is quadratic in f."""
    f = nodal(V, fd.SpatialCoordinate(V.mesh())[0])
    datum = {"target": 2 * f, "source": interpolate(f, V), "bcs": fd.DirichletBC(V, 2 * f, 2)}[name]
    objective = solved(V, **{"target": 0, "sigma": 1, name: datum}).objective
    pause_annotation()
    functional = ReducedFunctional(objective, Control(f))
    assert functional.derivative().dat.data_ro @ f.dat.data_ro == pytest.approx(2 * objective)
    assert functional(nodal(V, 3 * f)) == pytest.approx(9 * objective)


def test_pyadjoint_takes_a_solution_as_data(V, taping):
    f = nodal(V, fd.SpatialCoordinate(V.mesh())[0])
    state = solved(V, sigma=1).state
    functional = ReducedFunctional(fd.assemble(f * state * dx), Control(f))
    pause_annotation()
    assert functional(nodal(V, Constant(1))) == pytest.approx(fd.assemble(state * dx))
    assert_close(functional.derivative(), fd.assemble(state * fd.TestFunction(V) * dx))
