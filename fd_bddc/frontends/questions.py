"""What a problem can tell without being optimised, by a solve in which the controls are held."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations, stop_annotating

from fd_bddc.common.arrays import Values
from fd_bddc.common.collective import anywhere
from fd_bddc.newton.solver import SemismoothNewton
from fd_bddc.newton.vanishing import least_beta
from fd_bddc.problems.clock import terminals_in
from fd_bddc.problems.datum import Datum, describe
from fd_bddc.problems.laws import StateLaw
from fd_bddc.problems.places import NumberSpace, Place
from fd_bddc.problems.problem import Problem
from fd_bddc.problems.sampling import is_number
from fd_bddc.problems.statement import Data
from fd_bddc.solutions.frames import Frames
from fd_bddc.solutions.solution import Solution
from fd_bddc.solutions.tape import recorded_as_fixed


class AnsweringProblem(Problem):
    """The methods that all kinds of problem have."""

    def state_for(self, control: object) -> Any:
        """The state that a control gives, whatever the bounds and the constraints. Collective.

        Parameters
        ----------
        control
            A Function such as ``solution.control``, a number or an expression. If the problem has
            a list of controls, one for each in their order, or one number for all. In time, a
            control may hold the time or be a list with a value for each step, and the result is
            a sequence like ``solution.state``.

        Raises
        ------
        firedrake.ConvergenceError
            If no state is found.
        """
        with stop_annotating():
            solution = self._held.solve(self._values_of(control), StateLaw(1.0, -np.inf, np.inf))
        inputs, given = self._statement.inputs, _as_taped(control)
        used = set(terminals_in(given))  # The user's own control may be the argument.
        return recorded_as_fixed(solution, "state_for", replace(
            inputs, others=given,
            placeholders=tuple(f for f in inputs.placeholders if f not in used))).state

    @no_annotations
    def largest_beta(self) -> float:
        """The least β at which all controls vanish. The problem's own β plays no part. Collective.

        If the problem is nonlinear, zero is a stationary point from this β on.

        Raises
        ------
        ValueError
            If zero breaks a bound or a constraint, so that no β is large enough.
        """
        data, comm = self._statement.read(), self.V.comm
        law, bounds = data.control_law, data.state_law
        if anywhere(comm, (np.asarray(law.lower) > 0) | (np.asarray(law.upper) < 0)):
            raise ValueError("control_bounds exclude zero, so no beta makes the controls vanish. "
                             "Widen them, or shift the control by its least value in F.")
        # An exact bound that the state meets anyway needs no multiplier.
        exact = np.asarray(bounds.gamma) == 0
        self._held.solve(0.0, StateLaw(
            np.where(exact, 1.0, bounds.gamma)[()], np.where(exact, -np.inf, bounds.lower)[()],
            np.where(exact, np.inf, bounds.upper)[()]))
        model, idle = self._held.solver._end()
        if anywhere(comm, exact * bounds.excess(idle.state)):
            raise ValueError("With no control the state breaks state_bounds, so no beta makes the "
                             "controls vanish. Widen them, or make them a penalty with gamma > 0.")
        return least_beta(model, idle, law, self._statement.owners)

    def _values_of(self, control: object) -> Values:
        """The array of all controls, from the argument of `state_for`."""
        controls = self._statement.controls
        given, names = [control] * len(controls.places), ["control"] * len(controls.places)
        if controls.is_list and not (is_number(control) or isinstance(control, int | float)):
            if not (isinstance(control, list | tuple | np.ndarray) and len(control) == len(given)):
                raise ValueError(f"control = {describe(control)} does not match the problem's list "
                                 f"of {len(given)} controls. Give a value for each, in its order.")
            given, names = list(control), [f"control[{i}]" for i in range(len(given))]
        return controls.joined(list(map(self._sampled, names, given, controls.places)))

    def _sampled(self, name: str, value: object, place: Place) -> Values:
        """One control's entries in that array, from the value that the user gave for it."""
        mesh = self._statement.controls.mesh
        place.follow_coordinates()
        if isinstance(value, fd.Function) and value.function_space().mesh() not in (mesh,
                                                                                    place.mesh):
            raise ValueError(f"{name} lives on another mesh than the problem's control. For that "
                             "of a solution, give solution.control_on(mesh).")
        datum = Datum(name, value, (mesh, place.mesh), place.shape)
        if isinstance(place, NumberSpace) and not is_number(datum.expression):
            raise ValueError(f"{name} = {datum} varies in space, but that control is Real. Give a "
                             "number.")
        values = datum.checked(place.sample)
        return values if place.region is None else np.where(place.region, values, 0)

    @cached_property
    def _held(self) -> "_Held":
        return _Held(self)


def _as_taped(control: object) -> object:
    """The argument of `state_for`, in which pyadjoint must find all that it follows.

    One frame stands for all of a solution's `Frames`.
    """
    if isinstance(control, list | tuple):
        return [_as_taped(part) for part in control]
    if isinstance(control, Frames):
        return control[0]
    return control


class _Held:
    """A solver for a copy of a problem, in which each control's two bounds are equal."""

    def __init__(self, original: Problem) -> None:
        self._read, self._data = original._statement.read, list[Data]()
        problem = Problem()
        problem.V, problem._pointwise = original.V, original._pointwise
        problem._statement = replace(original._statement, read=self._data.pop)
        self.solver = SemismoothNewton(problem)

    def solve(self, control: Values, state_law: StateLaw) -> Solution:
        """The multipliers of the constraints are held too, at their values in `control`."""
        data = self._read()
        self._data.append(replace(data, state_law=state_law, control_law=replace(
            data.control_law, beta=0.0, lower=control, upper=control)))
        return self.solver.solve()
