"""The interface of a method: it offers a `Line` of points, and then moves to one of them."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from fd_bddc.common.arrays import Floats, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.methods.iterate import Iterate, Point
from fd_bddc.newton.models.interface import Linearisation, Rows, Slopes, Solved


class Line(ABC):
    """The points that are reached by taking any share of a Newton step from `start`."""

    def __init__(self, start: Point, linearisation: Linearisation, slopes: Slopes,
                 step: Solved) -> None:
        self.start, self.linearisation, self.slopes, self.step = start, linearisation, slopes, step
        self.model, self.iterations, model = start.model, step.iterations, start.model

        def is_small(change: Floats, x: Floats) -> bool:
            return model.total(change @ change) <= parameters.SMALL_STEP ** 2 * model.total(x @ x)

        self.is_small = is_small(step.adjoint, start.adjoint) and (
            model.is_quadratic or is_small(step.state, model.centred(start.state))
            and (not model.is_implicit or is_small(np.asarray(step.control), start.control)))
        # δm for the whole step. 1/α amplifies round-off in m. So after a large step m is computed
        # anew, lest the step's round-off stay in later iterates. A small step only adds its change,
        # since a new m would bring in the round-off of the whole adjoint.
        self.dmean = (linearisation.means(step.state, step.adjoint, step.control)
                      if self.is_small or model.is_bilinear or model.is_implicit
                      else model.means(start.state, 0.0, start.adjoint + step.adjoint) - start.mean)

    @property
    @abstractmethod
    def length(self) -> float:
        """How far the method would go if the problem were linear: at most 1."""

    @property
    @abstractmethod
    def dcontrol(self) -> Floats:
        """The control's step."""

    @abstractmethod
    def at(self, length: float) -> Point:
        """The point at this length."""

    @cached_property
    def curvature(self) -> float:
        """The Lagrangian's second derivative along δy and δu.

        It includes the pointwise costs and barriers, as the `slopes` have them.
        """
        model, dy, du = self.model, self.step.state, self.model.primal(self.dcontrol)
        force = model.control_law.inverse_response(self.slopes.freedom, self.slopes.radial, du)
        return self.linearisation.curvature(dy, du) + model.total(
            (model.areas * du) @ force + (model.mass * dy) @ (self.slopes.stiffness * dy))

    def _mean_at(self, state: Floats, control: Values, length: float) -> Floats:
        """m at the point of this length, which has the given state and control.

        For a small step of a bilinear problem, the change of m is added by the midpoint rule. That
        is exact for a product of state and adjoint.
        """
        start, model, dp = self.start, self.model, length * self.step.adjoint
        if model.is_implicit or model.is_bilinear and not self.is_small:
            return model.means(state, control, start.adjoint + dp)
        if not model.is_bilinear:
            return start.mean + length * self.dmean
        middle = model.linearise((start.state + state) / 2, start.control)
        return start.mean + middle.curved(start.adjoint + dp / 2).means(
            difference(state, start.state, length * self.step.state), dp)


class Method(ABC):
    """A way to choose Newton's steps: semismooth, interior-point or `Restoration`."""

    name: str
    """The method's name in the history."""
    takes_damping: bool
    """Whether `line` uses its argument `damping`."""
    point: Point
    """The current point."""
    blur = np.inf
    """The relative width over which the method still smooths the laws' kinks.

    It is infinite for a method that does not smooth, since it then says nothing about convergence.
    """
    has_springs = False
    """Whether springs stood for bounds in the latest step, so that its residual need not fall."""

    @abstractmethod
    def line(self, linearisation: Linearisation, damping: Values) -> Line:
        """Solve for a step, about a linearisation at `point`.

        If the method `takes_damping`, the step bears the further cost ∫ damping δu²/2.
        """

    @abstractmethod
    def go(self, line: Line, length: float, point: Point) -> Iterate:
        """Move to `line.at(length)`, which is given. Returns the estimate of the solution."""


def solve_from(linearisation: Linearisation, defects: Rows, slopes: Slopes, rtol: float,
               guess: tuple[Values, Values, Floats], dmean: Values = 0.0) -> Solved:
    """Solve a Newton system from a first `guess` of δy, δp and δu.

    The tolerance applies to the residual that the guess leaves. The guess's δu must include the
    law's response to the change `dmean` of its argument.
    """
    rows: Rows = [row - change for row, change
                  in zip(defects, linearisation.apply(*guess), strict=True)]
    if is_implicit := linearisation.model.is_implicit:
        rows.append(linearisation.means(*guess) - dmean)
    more = linearisation.solve(rows, slopes, rtol)
    return replace(more, state=guess[0] + more.state, adjoint=guess[1] + more.adjoint,
                   control=guess[2] + more.control if is_implicit else 0.0)


def difference(new: Floats, old: Floats, intended: Values) -> Floats:
    """new − old, without its cancellation: `intended` is taken where it agrees to round-off."""
    found = new - old
    return np.where(abs(found - intended) > parameters.ROUND_OFF * abs(old), found, intended)
