"""Turns an earlier solution into an iterate."""

from collections.abc import Callable, Sequence
from functools import partial

import firedrake as fd
import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.newton.methods.iterate import Iterate
from fd_bddc.newton.models.assembled import AssembledModel
from fd_bddc.newton.models.stated import StatedModel
from fd_bddc.problems.statement import Statement
from fd_bddc.solutions.controls import each
from fd_bddc.solutions.solution import Solution
from fd_bddc.solutions.transfer import Guess


def iterate_of(model: AssembledModel, guess: Solution | Guess) -> Iterate:
    """The iterate from which a steady problem starts, for a guess on any mesh."""
    spaces, is_alike = [place.space for place in model.statement.controls.places], False
    if isinstance(guess, Solution):
        controls: tuple[fd.Function, ...] = each(guess.control)
        is_alike = [u.function_space() for u in controls] == spaces
        guess = Guess.of(guess)
    return iterate_from(model, model.statement, partial(guess.on, model.statement.V),
                        guess.penalised, partial(guess.controls_on, spaces),
                        guess.constraint_multipliers, is_alike)


def iterate_from(model: StatedModel, statement: Statement, fields: Callable[[], Sequence[Floats]],
                 penalised: bool, controls: Callable[[], Sequence[Floats | None]],
                 multipliers: Sequence[float], is_alike: bool) -> Iterate:
    """The first iterate, from a guess's values in the problem's spaces, steady or in time.

    `fields` returns the state, the adjoint and perhaps the state's multiplier. `controls` returns
    each control, or None for one that the guess lacks. `penalised` and the constraints'
    `multipliers` are those of a `Guess`.

    A control with an explicit law follows from the adjoint. So the guess's own is taken over only
    if it `is_alike`, which means that it lives in the same space.
    """
    control = _control_of(model, statement, controls(), multipliers) if (
        is_alike or model.is_implicit) else None
    state, adjoint, *multiplier = fields()  # It frees the guess's arrays, so it comes last.
    state, adjoint = model.with_conditions(state), adjoint.copy()
    adjoint[model.fixed] = 0
    if not (model.has_state_bounds and (model.has_exact_bounds or not penalised)):
        multiplier = []
    first = model.idle_control() if model.is_implicit else np.zeros(len(model.areas))
    nullspace = model.linearise(model.first_state, first).nullspace
    state, adjoint = nullspace.orthogonalised(state, adjoint)
    iterate = Iterate.guessed(model, state, adjoint, multiplier[0] if multiplier else None, control)
    return iterate.with_control(control) if is_alike and control is not None else iterate


def _control_of(model: StatedModel, statement: Statement, found: Sequence[Floats | None],
                given: Sequence[float]) -> Floats:
    """The model's array of controls, from those `found` in a guess and its `given` multipliers.

    Where the guess has no values, the model's `idle_control` stands in.
    """
    law, multipliers = model.control_law, np.zeros(len(statement.constraints))
    if len(given) == len(multipliers):
        multipliers[:] = given
    # A constraint has a multiplier for each bound. Both get the guess's value, and the clipping
    # then keeps the one that may have this sign.
    control = np.asarray(model.controls.joined(
        [np.nan if values is None else values for values in found],
        multipliers[list(statement.owners)])) / model.units.units
    return np.clip(np.where(np.isnan(control), model.idle_control(), control), law.lower, law.upper)
