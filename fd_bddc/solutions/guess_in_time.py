"""Carries a solution to another mesh and other times, where it is the initial guess."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating

from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.problems.sampling import is_scalar_p1
from fd_bddc.solutions.control_guess import ControlGuess
from fd_bddc.solutions.controls import each, is_real
from fd_bddc.solutions.frames import Frames, fields_of, rows_of
from fd_bddc.solutions.interpolation import PiecewiseLinear, interpolated_rows
from fd_bddc.solutions.solution import Solution
from fd_bddc.solutions.transfer import layout_of, require_finite, require_layout


@dataclass(frozen=True, eq=False)
class GuessInTime:
    """A guess in a problem's spaces and steps: the rank's own unknowns, in a row for each step.

    The arrays are copies, which the solution that they came from does not share.
    """

    state: Floats
    """The state at the end of each step."""
    adjoint: Floats
    multiplier: Floats | None
    """The multiplier of the state's bounds, or None if it is zero."""
    penalised: bool
    """Whether the state exceeds its bounds. The excess over γ then gives its multiplier."""
    controls: list[Floats | None]
    """A static control has one axis. None stands for one that the guess lacks, or cannot give."""
    is_alike: bool
    """Whether the guess has the same times and control spaces, and the same static controls."""
    constraint_multipliers: tuple[float, ...]


@event("NewtonTransfer")
def guess_in_time(guess: Solution, V: Space, times: ArrayLike, control_spaces: Sequence[Space],
                  static: Sequence[bool]) -> GuessInTime:
    """Carry a guess to the space V and other `times`. Collective.

    It is interpolated linearly in time, and keeps its first and last values beyond its ends. Values
    that belong to a step stand at the step's middle. A steady guess serves for every step. For a
    control that is `static`, a guess that changes gives its mean over time.
    """
    source, new = guess.state.function_space(), np.asarray(times, float)
    require_layout(V, layout_of(source))
    old = new if guess.times is None else guess.times
    controls: tuple[Frames | fd.Function, ...] = each(guess.control)
    fields = [(guess.state, old, new[1:]), (guess.adjoint, _middles(old), _middles(new))]
    multiplier = guess.state_multiplier
    if multiplier is not None and anywhere(source.comm, rows_of(multiplier)):
        fields.append((multiplier, old[1:], new[1:]))
    numbers = tuple(map(float, guess.constraint_multipliers))
    require_finite(source.comm, [numbers, *(rows_of(field) for field, _, _ in fields)])

    with stop_annotating():
        # All fields go through one transfer in space. In that, a steady field is a single row.
        rows = [_at_times(rows_of(field), *clocks) for field, *clocks in fields]
        ends = np.cumsum([len(part) for part in rows])
        rows = np.vsplit(_carried(Frames(source, np.concatenate(rows), "guess"), V), ends[:-1])
        state, adjoint, *rest = (_in_each_step(part, new) for part in rows)
        found = [_control(guess, position, U, new, is_static) for position, (U, is_static)
                 in enumerate(zip(control_spaces, static, strict=True))]
    require_finite(V.comm, [values for values in found if values is not None])
    return GuessInTime(
        state, adjoint, rest[0] if rest else None, bool(guess.state_violation > 0), found,
        is_alike=(guess.times is not None and np.array_equal(old, new)
                  and [u.function_space() for u in controls] == list(control_spaces)
                  and [not isinstance(u, Frames) for u in controls] == list(map(bool, static))),
        constraint_multipliers=numbers)


def _middles(times: Floats) -> Floats:
    return (times[:-1] + times[1:]) / 2


def _at_times(rows: Floats, old: Floats, new: Floats) -> Floats:
    """Rows at the old times give a row at each new one. A single row stays single."""
    if len(rows) == 1:
        return rows
    result = np.empty((len(new), rows.shape[1]))
    for row, place in zip(result, np.interp(new, old, np.arange(len(old))), strict=True):
        before, share = int(place), place % 1
        row[:] = (1 - share) * rows[before] + share * rows[before + 1] if share else rows[before]
    return result


def _in_each_step(rows: Floats, times: Floats) -> Floats:
    """A row for each step. A single row is repeated."""
    return rows.repeat(len(times) - 1, axis=0) if len(rows) == 1 else np.ascontiguousarray(rows)


def _carried(frames: Frames, V: Space) -> Floats:
    """A state's frames, carried to the space V: a row of the rank's own unknowns for each."""
    if len(V) > 1:
        return np.hstack([_carried(part, field)
                          for part, field in zip(fields_of(frames), V, strict=True)])
    source = frames.space
    if is_real(source) and is_real(V) or (
            source.mesh().topology is V.mesh().topology
            and source.ufl_element() == V.ufl_element()):
        return frames.values
    if is_scalar_p1(source) and is_scalar_p1(V):
        return PiecewiseLinear(frames).rows_on(V)
    return interpolated_rows(frames, V)


def _control(guess: Solution, position: int, U: Space, times: Floats,
             is_static: bool) -> Floats | None:
    """The guess's control at a `position`, in the space U and the steps of `times`, or None."""
    if position >= len(each(guess.control)):
        return None
    control: Frames | fd.Function = each(guess.control)[position]
    rows = rows_of(control)
    if guess.times is not None and len(rows) > 1:
        rows = (np.average(rows, axis=0, weights=np.diff(guess.times))[None] if is_static
                else _at_times(rows, _middles(guess.times), _middles(times)))
    codes = np.atleast_2d(each(guess.active_sets)[position].codes).max(axis=0)
    found = ControlGuess(Frames(control.function_space(), rows, "guess"), codes,
                         guess.state.function_space()[0].mesh()).on(U)
    if found is None:
        return None
    return found[0] if is_static else _in_each_step(found, times)
