"""Plain Newton on the state equation alone, to find a state when the other methods have failed.

Its whole steps can jump across a fold of the equation, at which a line search would stop.
"""

import numpy as np

from fd_bddc.common.arrays import Floats, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import Stall
from fd_bddc.newton.methods.iterate import Iterate, Point
from fd_bddc.newton.methods.method import Line, Method
from fd_bddc.newton.models.interface import Linearisation, Slopes


class Restoration(Method):
    """Keeps the control fixed. Once it has found that control's state, it raises `Stall`."""

    name, takes_damping = "newton", False

    def __init__(self, start: Point) -> None:
        self.point, self._is_done = start, False

    def line(self, linearisation: Linearisation, damping: Values) -> Line:
        if self._is_done or linearisation.nullspace.floating:
            raise Stall
        slopes = Slopes(0.0, 0.0, is_stiff=True)
        return _StateLine(self.point, linearisation, slopes, linearisation.solve(
            self.point.defects(0.0), slopes, parameters.NEAR_TOLERANCE * parameters.CAUTION))

    def go(self, line: Line, length: float, point: Point) -> Iterate:
        sizes = line.linearisation.scales.sizes(point.state, point.adjoint)[0]
        self.point, self._is_done = point, not (
            point.model.norms(line.step.state) > parameters.SMALL_STEP * sizes).any()
        return Iterate.guessed(point.model, point.state, point.adjoint, control=point.control)


class _StateLine(Line):
    """A step of the state and the adjoint. It is shortened only if its end is not finite."""

    @property
    def length(self) -> float:
        return next((1 / size for size in parameters.SIZES
                     if size >= 1 and self.at(1 / size).is_finite), 0.0)

    @property
    def dcontrol(self) -> Floats:
        return np.zeros(len(self.start.control))

    def at(self, length: float) -> Point:
        start, state = self.start, self.start.state + length * self.step.state
        return Point(self.model, state, start.control, start.adjoint + length * self.step.adjoint,
                     self._mean_at(state, start.control, length))
