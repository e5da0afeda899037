"""Turns an earlier solution into an iterate."""

import firedrake as fd
import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.newton.methods.iterate import Iterate
from fd_bddc.newton.models.assembled import AssembledModel
from fd_bddc.solutions.controls import each
from fd_bddc.solutions.solution import Solution
from fd_bddc.solutions.transfer import Guess


def iterate_of(model: AssembledModel, guess: Solution | Guess) -> Iterate:
    """A control that follows from the adjoint is taken over only if it has the very same space."""
    spaces, is_alike = [place.space for place in model.statement.controls.places], False
    if isinstance(guess, Solution):
        controls: tuple[fd.Function, ...] = each(guess.control)
        is_alike = [u.function_space() for u in controls] == spaces
        guess = Guess.of(guess)
    control = _control_of(model, guess) if is_alike or model.is_implicit else None
    state, adjoint, *multiplier = guess.on(model.statement.V)
    state, adjoint = model.with_conditions(state), adjoint.copy()
    adjoint[model.fixed] = 0
    if not (model.has_state_bounds and (model.has_exact_bounds or not guess.penalised)):
        multiplier = []
    first = model.idle_control() if model.is_implicit else np.zeros(len(model.areas))
    nullspace = model.linearise(model.first_state, first).nullspace
    state, adjoint = nullspace.orthogonalised(state, adjoint)
    iterate = Iterate.guessed(model, state, adjoint, multiplier[0] if multiplier else None, control)
    return iterate.with_control(control) if is_alike and control is not None else iterate


def _control_of(model: AssembledModel, guess: Guess) -> Floats:
    """What the guess lacks is idle."""
    statement, law = model.statement, model.control_law
    found = guess.controls_on([place.space for place in statement.controls.places])
    multipliers = np.zeros(len(statement.constraints))
    if len(guess.constraint_multipliers) == len(multipliers):
        multipliers[:] = guess.constraint_multipliers
    # Of a constraint's two multipliers, the bounds keep the one that has the right sign.
    control = np.asarray(statement.controls.joined(
        [np.nan if values is None else values for values in found],
        multipliers[list(statement.owners)])) / model.units.units
    return np.clip(np.where(np.isnan(control), model.idle_control(), control), law.lower, law.upper)
