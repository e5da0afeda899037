"""Turns an iterate into what users see."""

import firedrake as fd
import numpy as np

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Indices
from fd_bddc.newton.methods.iterate import Iterate
from fd_bddc.newton.models.assembled import AssembledModel
from fd_bddc.problems.laws import (
    CONTROL_SETS,
    NO_SET,
    STATE_SETS,
    ControlLaw,
    StateLaw,
    in_blocks,
    pointwise,
)
from fd_bddc.problems.sampling import is_scalar_p1
from fd_bddc.problems.verification import Rows
from fd_bddc.solutions.active_sets import ActiveSets, as_function
from fd_bddc.solutions.solution import Solution, Step


def solution_of(model: AssembledModel, iterate: Iterate, history: list[Step],
                misfit: float | None) -> Solution:
    """`misfit` is J at the iterate, if that is known."""
    V, U = model.statement.V, model.statement.control_space.space
    y, u, control_sets = iterate.state, iterate.control, _control_sets(model, iterate)
    multiplier = fd.Function(U, name="multiplier")
    pointwise(lambda law, mean, u, sets: np.where(sets == NO_SET, 0, mean - law.alpha * u),
              model.control_law, iterate.mean, u, control_sets,
              out=multiplier.dat.data_wo.reshape(-1))
    vertices = V if is_scalar_p1(V) else fd.FunctionSpace(model.forms.mesh, "CG", 1)
    state_sets: Indices = np.full(_firedrake.owned_nodes(vertices), NO_SET, np.int8)
    violation = 0.0
    if model.has_state_bounds:
        state_sets, violation = iterate.state_sets, model.largest(abs(model.state_law.excess(y)))
    objective = (model.objective(y) if misfit is None else misfit) + model.total([
        model.curvature * sum(in_blocks(StateLaw.cost, model.state_law, y, model.mass)),
        *in_blocks(ControlLaw.cost, model.control_law, u, model.areas)])
    return Solution(
        as_function(V, y, "state"), as_function(V, iterate.adjoint, "adjoint"),
        as_function(U, u, "control"), multiplier, objective, violation,
        ActiveSets(U, control_sets, vertices, state_sets), tuple(history),
        as_function(vertices, iterate.multiplier, "state_multiplier"))


def verified_misfit(model: AssembledModel, iterate: Iterate) -> float | None:
    """The user's own J, once the user's own forms have confirmed our equations at the iterate."""
    if model.statement.verify is None:
        return None
    return model.statement.verify(
        iterate.state, iterate.adjoint, iterate.control, model.fixed,
        Rows(equation=-iterate.rows[1], adjoint=-iterate.rows[0],
             control=-iterate.linearisation.means(0.0, iterate.adjoint) * model.areas))


def set_sizes(model: AssembledModel, iterate: Iterate) -> str:
    """How many points each set has, in words."""
    groups = [(_control_sets(model, iterate), CONTROL_SETS), (iterate.state_sets, STATE_SETS)]
    return ", ".join(f"{name} {model.total(sets == code):.0f}"
                     for sets, names in groups[:1 + model.has_state_bounds]
                     for code, name in enumerate(names))


def _control_sets(model: AssembledModel, iterate: Iterate) -> Indices:
    """A cell in which no control acts is in no set."""
    region, sets = model.statement.control_space.region, iterate.control_sets
    return sets if region is None else np.where(region, sets, NO_SET)
