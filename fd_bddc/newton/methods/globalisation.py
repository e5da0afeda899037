"""Keeps a method's steps where the linearisation of a nonlinear problem holds.

A step must pass two tests. Neither needs the objective, whose changes drown in round-off.

1. The Lagrangian curves upwards along it. If not, the step is refused, and later ones are damped.
2. The Lagrangian stays near its quadratic model. If not, or if the point is not finite, the step is
   shortened.

After either, the next step is Gauss–Newton's. It leaves out the second derivatives of F, which are
weighed by an adjoint that cannot be trusted yet.

Damping adds the cost ρ‖δu‖²/2 to a step, as in the method of Levenberg and Marquardt.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from fd_bddc.common.arrays import Values
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import LinearFailure, Stall
from fd_bddc.newton.methods.iterate import Iterate, Point
from fd_bddc.newton.methods.method import Line, Method
from fd_bddc.newton.models.interface import Linearisation


@dataclass(frozen=True)
class Move:
    """The outcome of one Newton step, and what the history records of it."""

    iterate: Iterate | None
    """The new estimate of the solution, or None if the step was refused."""
    length: float
    iterations: int
    solver: str


class Globalisation:
    """Takes the steps of one method, and safeguards them if it is `active`."""

    def __init__(self, method: Method, active: bool, damping: float = 0.0) -> None:
        self.method, self._model, self._active = method, method.point.model, active
        self._damping, self._was_refused, self._was_cut = damping, False, False
        #: The product of the lengths of the latest steps, as far back as they were tiny.
        self._shortness = 1.0

    def step(self) -> Move:
        """Solve for a step, and take, shorten or refuse it. Raises `Stall` if none is left."""
        model, point, shape = self._model, self.method.point, self._shape()
        linearisation = point.linearisation
        if not (self._was_refused or self._was_cut or model.is_quadratic) and model.total(
                abs(point.adjoint)):
            linearisation = linearisation.curved(point.adjoint)
        try:
            line = self.method.line(linearisation,
                                    self._damping * shape + self._convexity(linearisation))
        except LinearFailure as failure:
            if not (failure.is_avoidable and self._active):
                raise
            return self._refuse(model.typical_alpha / parameters.MARGIN, 0, failure.solver)
        if model.is_quadratic or not self._active:
            _warn_if_concave(line)
            length, trial = line.length, line.at(line.length)
        elif _is_convex(line):
            length, trial = _search(line, parameters.SHORTEST / self._shortness)
            self._shortness = self._shortness * length if length < parameters.JAMMED ** 2 else 1.0
        else:
            size = model.total((shape * model.areas) @ line.dcontrol ** 2) or np.inf
            return self._refuse(-line.curvature / size, line.iterations, line.step.solver)
        if not self._was_refused:
            self._damping /= parameters.DAMPING_FACTOR
        self._was_refused, self._was_cut = False, length < line.length
        return Move(self.method.go(line, length, trial), float(length), line.iterations,
                    line.step.solver)

    def _refuse(self, lack: float, iterations: int, solver: str) -> Move:
        """Stay at the point, and raise the damping for the next step.

        `lack` is the further damping that would just have made this step's curvature zero. A method
        that takes no damping gets one more try, with Gauss–Newton's matrix.
        """
        if not self.method.takes_damping and (self._was_refused or self._model.is_quadratic):
            raise Stall
        most = parameters.MOST_DAMPING * self.method.point.linearisation.scales.natural_alpha
        self._damping = parameters.DAMPING_FACTOR * self._damping + min(max(2 * lack, 0), most)
        self._was_refused = True
        return Move(None, 0.0, iterations, solver)

    def _convexity(self, linearisation: Linearisation) -> Values:
        """Extra damping in each cell where the Lagrangian is hardly convex in a DG0 control.

        A few such cells would spoil every step, and damping all cells for their sake would be slow.
        """
        model = self._model
        if not (self.method.takes_damping and model.total(model.bent)):
            return 0.0
        curvature = model.control_law.alpha - linearisation.means(0.0, 0.0, model.bent)
        least = parameters.LEAST_CELL_CURVATURE * (model.control_law.alpha - model.shift)
        return model.bent * np.maximum(least - curvature, 0)

    def _shape(self) -> Values:
        """The weight of the damping for each entry of the control.

        Multipliers are not damped. If a control with an explicit law multiplies the state, the
        curvature that makes the problem non-convex goes with |F_u(y; p)|, and so does the weight.
        """
        model, law = self._model, self._model.control_law
        if model.is_implicit:
            return model.primal(np.ones(len(model.areas)))
        if not model.is_bilinear:
            return 1.0
        pull = abs(self.method.point.mean - law.alpha * law.target)
        mean = model.total(model.areas @ pull) / model.control_volume
        return pull / mean + parameters.LEAST_FIELD if mean else 1.0


def _restoration(line: Line) -> float:
    """The Lagrangian's gain from a step's lowering of the residuals of F and the constraints.

    It is |δp·F| + Σ |δλ (G − b)|, and does not depend on the curvature.
    """
    model, start, own = line.model, line.start, line.model.multipliers
    gain = abs(model.total(line.step.adjoint @ start.rows[1]))
    return gain + model.total(abs(model.areas * line.dcontrol * (
        start.mean - model.shift * start.control))[own]) if model.has_constraints else gain


def _is_convex(line: Line) -> bool:
    """Whether the curvature along a step is at least a share of Gauss–Newton's.

    A positive sign would not do, since an indefinite matrix gives huge steps with a curvature near
    zero.
    """
    dy, du, plain = line.step.state, line.dcontrol, line.start.linearisation
    bend = 0.0 if line.linearisation is plain else (
        line.linearisation.curvature(dy, du) - plain.curvature(dy, du))
    return line.is_small or line.curvature + _restoration(line) >= parameters.LEAST_CURVATURE * (
        line.curvature - bend)


def _search(line: Line, shortest: float) -> tuple[float, Point]:
    """Halve the step until the Lagrangian is near its quadratic model.

    Returns the length and its point, or raises `Stall` once the length is down to `shortest`.
    """
    length, restoration = line.length, _restoration(line)
    while length > shortest:
        if (trial := line.at(length)).is_finite:
            gain = length * ((1 - length / 2) * max(line.curvature, 0) + restoration)
            error = 0.0 if line.is_small else _misjudgement(line, trial, length)
            if -parameters.BETTER * gain <= error <= parameters.WORSE * gain:
                return length, trial
        length /= 2
    raise Stall


def _misjudgement(line: Line, trial: Point, length: float) -> float:
    """The Lagrangian at a trial point, less its quadratic model there.

    It is found by the trapezoidal rule from their gradients, since the values themselves would
    cancel to round-off.
    """
    model, start = line.model, line.start
    step = trial.state - start.state, trial.adjoint - start.adjoint, trial.control - start.control
    dy, _, du = step
    error = dy @ (trial.rows[0] - start.rows[0] + line.linearisation.apply(*step)[0])
    if model.is_implicit:
        error += (model.areas * model.primal(du)) @ (
            trial.mean - start.mean - line.linearisation.means(*step))
    elif model.is_bilinear:
        error += (model.areas * du) @ (trial.mean - start.mean - length * line.dmean)
    return -model.total(error) / 2


def _warn_if_concave(line: Line) -> None:
    """Warn if a quadratic problem's Lagrangian curves downwards along a step.

    The step times the right-hand side has about the sign of that curvature, and costs no assembly.
    So the curvature itself is mostly not computed.
    """
    model, step, (first, second) = line.model, line.step, line.start.rows
    if model.is_quadratic and (
            model.is_implicit or model.total(step.state @ first - step.adjoint @ second) < 0) and (
            line.curvature < -parameters.NULL_GIVEN
            * (line.linearisation.scales.curvatures @ model.norms(step.state) ** 2
               + model.is_implicit * model.control_norm(line.dcontrol) ** 2)):
        warnings.warn("J is not convex, so the solution may be a saddle point or a maximum. Check "
                      "the sign of J.", stacklevel=2)
