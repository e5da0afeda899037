"""What the two methods have in common: each offers a line of points, and goes to one of them."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from fd_bddc.common.arrays import Floats, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.methods.iterate import Iterate, Point
from fd_bddc.newton.models.interface import Linearisation, Rows, Slopes, Solved


class Line(ABC):
    """The points along the solution of a Newton system."""

    def __init__(self, start: Point, linearisation: Linearisation, slopes: Slopes,
                 step: Solved) -> None:
        self.start, self.linearisation, self.slopes, self.step = start, linearisation, slopes, step
        self.model, self.iterations, model = start.model, step.iterations, start.model

        def is_small(change: Floats, x: Floats) -> bool:
            return model.total(change @ change) <= parameters.SMALL_STEP ** 2 * model.total(x @ x)

        self.is_small = is_small(step.adjoint, start.adjoint) and (
            model.is_quadratic or is_small(step.state, model.centred(start.state))
            and (not model.is_implicit or is_small(np.asarray(step.control), start.control)))
        # 1/α amplifies round-off in the means. A large step's must not stay in later iterates,
        # and a small step must not add that of the whole adjoint.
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
        """The Lagrangian's second derivative along the steps of state and control."""
        model, dy, du = self.model, self.step.state, self.model.primal(self.dcontrol)
        law, freedom, radial = model.control_law, self.slopes.freedom, self.slopes.radial
        stiffness = law.alpha / (freedom + (freedom == 0))
        force = stiffness * du
        if radial is not None:
            force -= stiffness * radial * law.products(radial, force) / (
                1 + law.products(stiffness, radial ** 2))
        return self.linearisation.curvature(dy, du) + model.total(
            (model.areas * du) @ force + (model.mass * dy) @ (self.slopes.stiffness * dy))

    def _mean_at(self, state: Floats, control: Values, length: float) -> Floats:
        """A small step's share is found by the midpoint rule, which is exact for a product."""
        start, model, dp = self.start, self.model, length * self.step.adjoint
        if model.is_implicit or model.is_bilinear and not self.is_small:
            return model.means(state, control, start.adjoint + dp)
        if not model.is_bilinear:
            return start.mean + length * self.dmean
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
    has_springs = False
    """Whether its latest step had springs for bounds, and so could not aim at the solution."""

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
    """Solve a Newton system for what a guess of δy, δp and δu lacks, and add that to it.

    That δu must be what the law makes of a change `dmean` of its argument.
    """
    rows: Rows = [row - change for row, change
                  in zip(defects, linearisation.apply(*guess), strict=True)]
    if is_implicit := linearisation.model.is_implicit:
        rows.append(linearisation.means(*guess) - dmean)
    more = linearisation.solve(rows, slopes, rtol)
    return replace(more, state=guess[0] + more.state, adjoint=guess[1] + more.adjoint,
                   control=guess[2] + more.control if is_implicit else 0.0)


def difference(new: Floats, old: Floats, intended: Values) -> Floats:
    """new − old, but what was intended where that agrees with it to within round-off."""
    found = new - old
    return np.where(abs(found - intended) > parameters.ROUND_OFF * abs(old), found, intended)
