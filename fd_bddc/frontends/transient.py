"""A control problem in time, whose state equation and objective the user writes in UFL."""

from collections.abc import Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from fd_bddc.common.arrays import Values
from fd_bddc.common.events import event
from fd_bddc.frontends.questions import AnsweringProblem
from fd_bddc.problems.places import Place
from fd_bddc.problems.pointwise_data import Bounds
from fd_bddc.problems.transient import StatementInTime, UserProblemInTime
from fd_bddc.solutions.frames import Frames


class TransientControlProblem(AnsweringProblem):
    """Minimise Σ τₙ J + `final` + the controls' costs, where each time step solves F = 0.

    It takes every keyword of `VariationalControlProblem`. The costs of a control that changes, the
    G of a constraint and the penalty of the state's bounds are summed over the steps as J is. With
    ``sparsity="groups"`` a place's norm is (Σ τₙ ‖uₙ‖²)^½, so it acts at all times or never.

    Parameters
    ----------
    F
        The residual, with ``Dt(state)``. Step n takes (yₙ − yₙ₋₁)/τₙ for that, θyₙ + (1 − θ)yₙ₋₁
        for the state, and tₙ₋₁ + θτₙ for the time.
    J
        A functional that is evaluated as F is, or None.
    state
        Its values are y₀, unless `initial` is given.
    times
        t₀ < … < t_N. The steps τₙ need not be equal.
    time
        The Constant or Real Function that stands for the time in the forms and the data, if any.
        `bcs` and `state_bounds` hold for yₙ at tₙ, from n = 1. A control's data are evaluated as F
        is.
    theta
        From ½, the midpoint rule, to 1, backward Euler.
    final
        A functional of the last state and the static controls.
    static
        The controls that do not change with time. Each other has its own values in each step.
    initial
        A static control in the state's space, which is y₀.

    Raises
    ------
    ValueError
        On every rank, if an argument is not as described.
    MemoryError
        If all steps together cannot fit into the memory.
    """

    _statement: StatementInTime

    @event("ControlProblem")
    @no_annotations
    def __init__(self, F: ufl.form.BaseForm, J: ufl.Form | None = None, *, state: fd.Function,
                 control: fd.Function | Sequence[fd.Function], times: Iterable[float],
                 alpha: object, time: fd.Constant | fd.Function | None = None, theta: float = 1,
                 final: ufl.Form | None = None, static: Sequence[fd.Function] = (),
                 initial: fd.Function | None = None, beta: object = 0,
                 control_bounds: Bounds | dict[fd.Function, Bounds] = (None, None),
                 control_target: object = 0, state_bounds: Bounds = (None, None),
                 gamma: object = None, bcs: object = None, nullspace: object = None,
                 constraints: Sequence[tuple[object, object, object]] = (),
                 sparsity: str = "components") -> None:
        given = UserProblemInTime(
            F, J, state, control, constraints, bcs, time=time, times=times, theta=theta,
            final=final, static=static, initial=initial, alpha=alpha, beta=beta,
            control_bounds=control_bounds, control_target=control_target,
            state_bounds=state_bounds, gamma=gamma, sparsity=sparsity)
        self.V = state.function_space()
        self._pointwise, self._statement = given.pointwise, given.statement(nullspace)

    def _sampled(self, name: str, value: Any, place: Place) -> Values:
        statement, sample = self._statement, super()._sampled
        controls, moments, clock = statement.controls, statement.moments, statement.clock.of(value)
        if place not in controls.changing:
            if clock.moves(value):
                raise ValueError(f"{name} changes with time, but that control is static. Give one "
                                 "value for all times.")
            return sample(name, value, place)
        # A row of numbers that is as long as a vector control is one value of it.
        is_listed = isinstance(value, Sequence | np.ndarray) and not (
            place.shape and len(value) == place.components and not isinstance(value, Frames)
            and not np.ndim(value[0]) and not getattr(value[0], "ufl_shape", ()))
        if is_listed and len(value) != len(moments):
            raise ValueError(f"{name} has {len(value)} values, but there are {len(moments)} steps. "
                             "Give one for each step, or an expression of the time.")
        for series in clock.series:
            series.require_cover(moments[0], moments[-1])
        rows = np.empty((len(moments), place.size))
        with clock.borrowed():
            for n, moment in enumerate(moments):
                clock.move_to(moment)
                rows[n] = sample(name, value[n] if is_listed else value, place)
        return controls.flattened(place, rows)
