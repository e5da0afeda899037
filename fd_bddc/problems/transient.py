"""Turns a problem in time that the user has written in UFL into a `StatementInTime`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import ufl

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Values
from fd_bddc.common.collective import anywhere
from fd_bddc.common.memory import require_memory
from fd_bddc.problems import form_checks
from fd_bddc.problems.clock import Clock, series_in
from fd_bddc.problems.controls_in_time import ControlsInTime
from fd_bddc.problems.datum import describe
from fd_bddc.problems.form_analysis import holds
from fd_bddc.problems.laws import StateLaw
from fd_bddc.problems.places import Place
from fd_bddc.problems.series import checked_times
from fd_bddc.problems.statement import Arguments, Data, Statement
from fd_bddc.problems.time_derivative import has_rate, with_rate
from fd_bddc.problems.variational import InTime, UserProblem, warn_if_powerless

_Datum = TypeVar("_Datum")
# A solve holds the unknowns of all steps about so many times over, most of them for GMRES.
_COPIES = 20


@dataclass(frozen=True)
class StatementInTime:
    """Step n solves F = 0 between `times` n − 1 and n. Arrays run step by step, from n = 1."""

    step: Statement
    """One step, in which the state stands for its θ-average and `rate` for its Dt."""
    final: Statement | None
    """The cost at the end, as the objective of a statement that has no equation."""
    rate: fd.Function
    clock: Clock
    times: Floats
    theta: float
    controls: ControlsInTime
    initial: Place | None
    """The control that is y₀."""
    read: Callable[[], Data]
    """Evaluates the data of all steps. Their `first_state` is y₀ alone: the user's state."""
    inputs: Arguments
    """The user's state is a datum among them, if its values are y₀."""

    @property
    def owners(self) -> tuple[int, ...]:
        return self.step.owners

    @property
    def moments(self) -> Floats:
        """The time at which each step evaluates F and J."""
        return _moments(self.times, self.theta)


class UserProblemInTime:
    """The checked arguments of a `TransientControlProblem`."""

    def __init__(self, F: object, J: object, state: fd.Function, control: object, constraints: Any,
                 bcs: object, *, time: object, times: object, theta: object, final: object,
                 static: object, initial: object, **pointwise: Any) -> None:
        form_checks.check_state(state)
        _check_initial(initial, state)
        named = form_checks.checked_controls(control, state)
        for name, unknown in {"state": state, "time": time, **named}.items():
            if series_in(unknown):
                raise ValueError(f"{name} is a Series, which is a datum. Give a plain Function.")
        self._state, self._given = state, (given := list(named.values()))
        self._times = checked_times("times", times)
        if not (isinstance(theta, Real) and 0.5 <= float(theta) <= 1):
            raise ValueError(f"theta = {describe(theta)} is not a number from 0.5 to 1. Give 1 for "
                             "backward Euler, or 0.5 for the midpoint rule.")
        self._theta, self._initial = float(theta), initial
        self._moments = _moments(self._times, self._theta)
        self._static = _checked_static(static, initial, given, state)
        _check_rates(F, J, final, bcs=bcs, **pointwise)
        self._forms, self._bcs, self._pointwise = [F, J, constraints], bcs, pointwise
        self._final = final
        self._clock = clock = Clock(time, [self._forms, final, bcs, pointwise])
        if any(time is u for u in given):
            raise ValueError("time is one of the controls. Give it a Constant of its own.")
        self._rate = rate = fd.Function(state.function_space())

        def plain(name: str, form: object) -> object:
            return with_rate(name, form, state, rate, given, clock)

        if isinstance(constraints, list | tuple):
            constraints = [(plain(f"constraints[{k}]", triple[0]), *triple[1:])
                           if isinstance(triple, list | tuple) and triple else triple
                           for k, triple in enumerate(constraints)]
        with clock.borrowed():
            self._check_series()
            clock.move_to(self._moments[-1])
            self._problem = UserProblem(
                plain("F", F), plain("J", J), state, control, constraints, bcs,
                InTime(rate, final, initial, clock.interpolations), **pointwise)
        self.pointwise = self._problem.pointwise
        self._check_constants(constraints)

    def statement(self, nullspace: object) -> StatementInTime:
        with self._clock.borrowed():
            self._clock.move_to(self._moments[-1])
            self._step = step = self._problem.statement(nullspace)
            final = self._problem.final_statement(step)
            place_of = dict(zip(self._given, step.controls.places, strict=True))
            self._controls = ControlsInTime(
                step.controls, [place_of[u] for u in self._given if u not in self._static],
                np.diff(self._times), self._pointwise["sparsity"] == "groups")
        comm, steps = step.V.comm, len(self._times) - 1
        unknowns = 2 * steps * len(_firedrake.values_of(self._rate)) + self._controls.size
        require_memory(comm, f"A solve with {steps} steps", 8 * _COPIES * comm.allreduce(unknowns))
        fixed = self._read().fixed
        with self._clock.borrowed():
            warn_if_powerless(step, fixed[:len(fixed) // steps], self._rate,
                              lambda: map(self._clock.move_to, self._moments))
        placeholders = tuple(f for f in (*step.inputs.placeholders, self._rate, self._clock.time)
                             if f is not None and (f is not self._state or self._initial))
        return StatementInTime(step, final, self._rate, self._clock, self._times, self._theta,
                               self._controls, place_of.get(self._initial), self._read,
                               replace(step.inputs, placeholders=placeholders,
                                       of_equation=(step.inputs.of_equation, self._state)))

    def _read(self) -> Data:
        with self._clock.borrowed():
            return self._data()

    def _data(self) -> Data:
        """Each datum is read only at the times at which it counts. At others it may be invalid."""
        problem, controls, comm = self._problem, self._controls, self._controls.comm
        moments, ends = self._moments, self._times[1:]
        self._clock.interpolations.refresh()
        start, (costs, *of_state) = _firedrake.values_of(self._state), self.pointwise.inputs
        size = len(start)
        if anywhere(comm, ~np.isfinite(start)):
            raise ValueError("state holds a value that is not finite, but it is the initial state. "
                             "Assign that to it.")
        law = controls.law(self._each(moments, problem.control_law, costs))
        if anywhere(comm, np.greater(law.lower, law.upper)):
            raise ValueError("No value of a static control is within its control_bounds at all "
                             "times. Widen them, or let the control change.")
        state_laws = self._each(ends, self.pointwise.state_law, of_state)
        gamma, lower, upper = (_stacked([getattr(one, name) for one in state_laws], len(ends), size)
                               for name in ("gamma", "lower", "upper"))
        state_law = StateLaw(gamma, lower, upper)
        fixed, values = zip(*self._each(ends, self._step.conditions.read), strict=True)
        first = problem.first_control()
        if first is not None:
            first = np.array(controls.joined(
                [controls.spread(p, first[controls.step.entries[p]]) for p in controls.places]))
        return Data(
            law, state_law, (size * np.arange(len(ends))[:, None] + fixed[0]).ravel(),
            np.concatenate(values), first_state=start, first_control=first,
            offsets=problem.offsets(),
            load=_stacked(self._each(moments, problem.load, problem.loads), len(ends), size))

    def _each(self, times: Floats, read: Callable[[], _Datum],
              inputs: object = None) -> list[_Datum]:
        """What `read` gives at each time. It is read only once, if its `inputs` do not move."""
        if inputs is not None and not self._clock.moves(inputs):
            return [read()]
        values = []
        for time in times:
            self._clock.move_to(time)
            values.append(read())
        return values

    def _check_series(self) -> None:
        of_state = [self._pointwise[name] for name in ("state_bounds", "gamma")]
        of_controls = [value for name, value in self._pointwise.items()
                       if name not in ("state_bounds", "gamma")]
        for inputs, times in (([self._forms, of_controls], self._moments),
                              ([self._bcs, of_state], self._times[1:]),
                              (self._final, self._times[-1:])):
            for series in series_in(inputs):
                series.require_cover(times[0], times[-1])

    def _check_constants(self, constraints: Sequence[Sequence[object]]) -> None:
        """Check that no datum which belongs to all steps at once depends on the time."""
        moves = self._clock.moves
        for k, (_, *bounds) in enumerate(constraints or ()):
            if moves(bounds):
                raise ValueError(f"constraints[{k}] has a bound that changes with time, but it "
                                 "bounds the sum over all steps. Give a number.")
        for name in "alpha", "beta", "control_target":
            given = self._pointwise[name]
            for u in self._given:
                is_whole = u in self._static or name == "beta" and (
                    self._pointwise["sparsity"] == "groups")
                if is_whole and moves(given.get(u) if isinstance(given, Mapping) else given):
                    raise ValueError(f"{name} changes with time, but the control {u.name()} is "
                                     "static, or has one norm for all times. Give that control a "
                                     "value that does not, in a dict by control.")
        if moves([load for load, _ in self._problem.controlled_loads]):
            raise ValueError("F multiplies a control by a load that changes with time. Write the "
                             "time in the control's factor, or the term as an integral.")
        if isinstance(self._final, ufl.Form) and holds(
                self._final, *(u for u in self._given if u not in self._static)):
            raise ValueError("final holds a control that changes with time, and so has no value at "
                             "the end. Move that term to J, or list the control in static.")


def _moments(times: Floats, theta: float) -> Floats:
    return theta * times[1:] + (1 - theta) * times[:-1]


def _stacked(values: Sequence[Values], steps: int, size: int) -> Values:
    """One array for all steps, from the values of each or of all. One number stays one."""
    if len(values) == 1:
        return np.tile(values[0], steps) if np.ndim(values[0]) else values[0]
    return np.concatenate([np.broadcast_to(one, size) for one in values])


def _check_rates(F: object, J: object, final: object, **data: object) -> None:
    if isinstance(F, ufl.form.BaseForm) and not has_rate(F):
        raise ValueError("F has no time derivative. Add one, as in Dt(y) * v * dx, or use "
                         "VariationalControlProblem for a steady problem.")
    if has_rate(final):
        raise ValueError("final holds a time derivative, but it is a functional of the last state "
                         "alone. Move that term to J.")
    for name, datum in data.items():
        if has_rate(datum):
            raise ValueError(f"{name} holds Dt, but it must be known before the solve. Write the "
                             "derivatives of data by hand. Use Dt only in F, J and constraints.")
    if J is None and final is None:
        raise ValueError("J and final are both None. Give at least one of them.")


def _check_initial(initial: object, state: fd.Function) -> None:
    """Only some states have a space that a control may have too."""
    V = state.function_space()
    if initial is not None and (len(V) > 1 or V.ufl_element().degree() != 1):
        raise ValueError(f"initial needs a scalar or vector state of degree 1, but state lives in "
                         f"{describe(V.ufl_element())}. Use such a state, or leave out initial and "
                         "let a static control act as a source during a short first step.")


def _checked_static(static: Any, initial: object, controls: list[fd.Function],
                    state: fd.Function) -> set[fd.Function]:
    """The `initial` control is static, whether it is listed or not."""
    listed = list(static) if isinstance(static, list | tuple | set) else (
        [] if static is None else [static])
    for name, u in [*(("static holds", u) for u in listed),
                    *[("initial =", initial)] * (initial is not None)]:
        if not any(u is control for control in controls):
            raise ValueError(f"{name} {describe(u)}, which is not one of the controls. Use the "
                             "very Functions that you pass as control. An initial state that is "
                             "known is the value of state.")
    if isinstance(initial, fd.Function):
        if initial.function_space() != state.function_space():
            raise ValueError(f"initial = {describe(initial)} is not in the state's space. Make it "
                             "by Function(state.function_space()).")
        listed.append(initial)
    return set(listed)
