"""Turns an iterate in time into what users see, and an earlier solution into an iterate."""

from functools import partial
from typing import Any

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.newton.in_time.model import TransientModel
from fd_bddc.newton.methods.iterate import Iterate
from fd_bddc.newton.results import Outcome
from fd_bddc.newton.warm_start import iterate_from
from fd_bddc.problems.places import NumberSpace, Place
from fd_bddc.solutions.active_sets import as_function
from fd_bddc.solutions.controls import as_given, names
from fd_bddc.solutions.frames import Frames
from fd_bddc.solutions.guess_in_time import guess_in_time
from fd_bddc.solutions.in_time import SolutionInTime
from fd_bddc.solutions.sets_in_time import SetsInTime
from fd_bddc.solutions.solution import Solution, Step


def solution_in_time(model: TransientModel, iterate: Iterate,
                     history: list[Step]) -> SolutionInTime:
    """The solution that users see, for an iterate."""
    statement, controls = model.statement, model.controls
    V, outcome = statement.step.V, Outcome(model, statement.step, iterate, None)
    start = model.point(0.0, 0.0, iterate.control).start
    assert start is not None
    by_control = partial(as_given, is_list=controls.is_list)

    def functions(stem: str, values: Floats) -> Any:
        return by_control([
            (Frames if place in controls.changing else as_function)(
                place.space, controls.on_all_ranks(place, values), name) for place, name
            in zip(controls.places, names(stem, controls.is_list * len(controls.places)),
                   strict=True)])

    def bounds(place: Place) -> tuple[Floats, Floats]:
        law = model.data.control_law
        lower, upper = (controls.on_all_ranks(place, np.full(controls.size, end, float))
                        for end in (law.lower, law.upper))
        return lower, upper

    shape = model.steps, outcome.vertex_count
    state_sets, multiplier = (values.reshape(shape) if model.has_state_bounds
                              else np.broadcast_to(values, shape)
                              for values in (outcome.state_sets, np.asarray(iterate.multiplier)))
    return SolutionInTime(
        times=statement.times,
        state=Frames(V, np.vstack([start, model.by_step(iterate.state)]), "state"),
        adjoint=Frames(V, model.by_step(iterate.adjoint), "adjoint"),
        control=functions("control", outcome.control),
        multiplier=functions("multiplier", outcome.multiplier),
        active_sets=by_control([
            SetsInTime(place.space, controls.on_all_ranks(place, outcome.control_sets),
                       outcome.vertices, state_sets) for place in controls.places]),
        state_multiplier=Frames(outcome.vertices, multiplier, "state_multiplier"),
        real_bounds=tuple(bounds(place) if isinstance(place, NumberSpace) else None
                          for place in controls.places),
        history=tuple(history), **outcome.numbers)


def iterate_in_time(model: TransientModel, earlier: Solution) -> Iterate:
    """The iterate from which a problem in time starts, for a guess on any mesh and times."""
    statement, controls = model.statement, model.controls
    guess = guess_in_time(earlier, statement.step.V, statement.times,
                          [place.space for place in controls.places],
                          [place not in controls.changing for place in controls.places])
    found = [None if values is None else controls.flattened(place, values[:, :place.size])
             if place in controls.changing else values
             for place, values in zip(controls.places, guess.controls, strict=True)]
    fields = [values.ravel() for values in (guess.state, guess.adjoint, guess.multiplier)
              if values is not None]
    return iterate_from(model, statement.step, lambda: fields, guess.penalised, lambda: found,
                        guess.constraint_multipliers, guess.is_alike)
