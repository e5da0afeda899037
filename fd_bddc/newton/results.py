"""Turns an iterate into the `Solution` that users see."""

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.newton.methods.iterate import Iterate
from fd_bddc.newton.models.assembled import AssembledModel
from fd_bddc.newton.models.stated import StatedModel
from fd_bddc.newton.models.variational import QuadraticModel
from fd_bddc.problems.laws import CONTROL_SETS, NO_SET, STATE_SETS, StateLaw, in_blocks, pointwise
from fd_bddc.problems.sampling import is_scalar_p1
from fd_bddc.problems.statement import Statement
from fd_bddc.problems.verification import SolverResiduals
from fd_bddc.solutions.active_sets import ActiveSets, as_function
from fd_bddc.solutions.controls import as_given, names
from fd_bddc.solutions.solution import Solution, Step


class Outcome:
    """The parts of a solution that steady and transient problems share, in the user's units."""

    def __init__(self, model: StatedModel, statement: Statement, iterate: Iterate,
                 misfit: float | None) -> None:
        """`misfit` is J at the iterate if that is known already. Otherwise it is assembled."""
        V, controls, law = statement.V, model.controls, model.data.control_law
        y, u = iterate.state, _user_control(model, iterate)
        self.control, self.control_sets = u, _control_sets(model, iterate)
        self.multiplier = model.units.user_means(pointwise(
            lambda law, mean, u, sets: np.where(sets == NO_SET, 0, mean - law.alpha * u),
            model.control_law, iterate.mean, iterate.control, self.control_sets))
        #: The space of the state's sets and multiplier.
        self.vertices = V if is_scalar_p1(V) else fd.FunctionSpace(V[0].mesh(), "CG", 1)
        self.vertex_count = _firedrake.owned_nodes(self.vertices)
        self.state_sets: Indices = np.full(self.vertex_count, NO_SET, np.int8)
        violation = 0.0
        if model.has_state_bounds:
            self.state_sets = iterate.state_sets
            violation = model.largest(abs(model.state_law.excess(y)))
        costs = {
            "misfit": model.objective(y, iterate.control) if misfit is None else misfit,
            "control": model.total(sum(in_blocks(type(law).cost, law, u, model.user_areas))),
            "sparsity": model.total(sum(in_blocks(type(law).sparsity, law, u, model.user_areas))),
            "penalty": model.total(
                model.curvature * sum(in_blocks(StateLaw.cost, model.state_law, y, model.mass)))}
        #: The keyword arguments of `Solution` that hold numbers, and no fields.
        self.numbers: dict[str, Any] = {
            "objective": sum(costs.values()), "state_violation": violation, "costs": costs,
            "constraint_multipliers": tuple(np.bincount(
                np.array(statement.owners, int),
                controls.numbers_of(u)[controls.count - controls.multipliers:],
                len(statement.constraints)).astype(float).tolist())}


def solution_of(model: AssembledModel, iterate: Iterate, history: list[Step],
                misfit: float | None) -> Solution:
    """The `Solution` of a steady problem at an iterate. `misfit` is as for `Outcome`."""
    V, controls = model.statement.V, model.controls
    outcome = Outcome(model, model.statement, iterate, misfit)
    by_control = partial(as_given, is_list=controls.is_list)

    def functions(stem: str, values: Floats) -> Any:
        return by_control(map(as_function, (place.space for place in controls.places),
                              controls.parts(values),
                              names(stem, controls.is_list * len(controls.places))))

    return Solution(
        state=as_function(V, iterate.state, "state"),
        adjoint=as_function(V, iterate.adjoint, "adjoint"),
        control=functions("control", outcome.control),
        multiplier=functions("multiplier", outcome.multiplier),
        active_sets=by_control([
            ActiveSets(place.space, sets, outcome.vertices, outcome.state_sets) for place, sets
            in zip(controls.places, controls.parts(outcome.control_sets), strict=True)]),
        state_multiplier=as_function(outcome.vertices, iterate.multiplier, "state_multiplier"),
        history=tuple(history), **outcome.numbers)


def verified_misfit(model: AssembledModel, iterate: Iterate) -> float | None:
    """Check our equations at the iterate against the user's own forms, and return the user's J.

    It is None for a `ControlProblem`, which has no forms of the user's.
    """
    if model.statement.verify is None:
        return None
    assert isinstance(model, QuadraticModel)
    slopes = (model.control_slopes(iterate.state, iterate.control, iterate.adjoint)
              if model.is_implicit else -model.user_areas * model.units.user_means(
                  iterate.linearisation.means(0.0, iterate.adjoint)))
    return model.statement.verify(
        iterate.state, iterate.adjoint, _user_control(model, iterate), model.fixed,
        SolverResiduals(equation=-iterate.rows[1], adjoint=-iterate.rows[0], control=slopes,
                        is_affine=not model.is_implicit))


def set_sizes(model: StatedModel, iterate: Iterate) -> str:
    """How many points each active set has, as text for the monitor."""
    groups = [(_control_sets(model, iterate)[:model.multipliers.start], CONTROL_SETS),
              (iterate.state_sets, STATE_SETS)]
    return ", ".join(f"{name} {model.total(sets == code):.0f}"
                     for sets, names in groups[:1 + model.has_state_bounds]
                     for code, name in enumerate(names))


def _user_control(model: StatedModel, iterate: Iterate) -> Floats:
    return np.asarray(model.units.user_control(iterate.control))


def _control_sets(model: StatedModel, iterate: Iterate) -> Indices:
    """The iterate's sets, but NO_SET in each cell or vertex where the control does not act."""
    region, sets = model.controls.region(), iterate.control_sets
    return sets if region is None else np.where(region, sets, NO_SET)
