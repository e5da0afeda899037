"""What the two methods have in common: each offers a line of points, and goes to one of them."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from fd_bddc.common.arrays import Floats, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.methods.iterate import Iterate, Point
from fd_bddc.newton.models.interface import Linearisation, Slopes, Solved


class Line(ABC):
    """The points along the solution of a Newton system."""

    def __init__(self, start: Point, linearisation: Linearisation, slopes: Slopes,
                 step: Solved) -> None:
        self.start, self.linearisation, self.slopes, self.step = start, linearisation, slopes, step
        self.model, self.iterations, model = start.model, step.iterations, start.model

        def is_small(change: Floats, x: Floats) -> bool:
            return model.total(change @ change) <= parameters.SMALL_STEP ** 2 * model.total(x @ x)

        self.is_small = is_small(step.adjoint, start.adjoint) and (
            model.is_quadratic or is_small(step.state, model.centred(start.state)))
        # 1/α amplifies round-off in the means. A large step's must not stay in later iterates,
        # and a small step must not add that of the whole adjoint.
        self.dmean = (linearisation.means(step.state, step.adjoint)
                      if self.is_small or model.is_bilinear
                      else model.means(start.state, start.adjoint + step.adjoint) - start.mean)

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
        """The Lagrangian's second derivative along the steps of state and control."""
        model, dy, du, freedom = self.model, self.step.state, self.dcontrol, self.slopes.freedom
        return self.linearisation.curvature(dy, du) + model.total(
            (model.areas * du) @ (du * model.control_law.alpha / (freedom + (freedom == 0)))
            + (model.mass * dy) @ (self.slopes.stiffness * dy))

    def _mean_at(self, state: Floats, length: float) -> Floats:
        """A small step's share is found by the midpoint rule, which is exact for a product."""
        start, model, dp = self.start, self.model, length * self.step.adjoint
        if not model.is_bilinear:
            return start.mean + length * self.dmean
        if not self.is_small:
            return model.means(state, start.adjoint + dp)
        middle = model.linearise((start.state + state) / 2, start.control)
        return start.mean + middle.curved(start.adjoint + dp / 2).means(
            difference(state, start.state, length * self.step.state), dp)


class Method(ABC):
    """The semismooth or the interior-point method."""

    name: str
    takes_damping: bool
    point: Point
    """Where it stands."""
    blur = np.inf
    """How wide its smoothing leaves the kinks, relatively. It is infinite if that tells nothing."""

    @abstractmethod
    def line(self, linearisation: Linearisation, damping: Values) -> Line:
        """Solve for a step, about a linearisation at `point`.

        If the method `takes_damping`, the step bears the further cost ∫ damping δu²/2.
        """

    @abstractmethod
    def go(self, line: Line, length: float, point: Point) -> Iterate:
        """Move to `line.at(length)`, which is given. Returns the estimate of the solution."""


def difference(new: Floats, old: Floats, intended: Values) -> Floats:
    """new − old, but what was intended where that agrees with it to within round-off."""
    found = new - old
    return np.where(abs(found - intended) > parameters.ROUND_OFF * abs(old), found, intended)
