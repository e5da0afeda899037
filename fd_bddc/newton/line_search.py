"""One-dimensional minimisations of the model's convex dual function, whose gradient is the residual
of the state equation. Their slopes are monotone and pointwise, so they need no linear solve."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.events import event
from fd_bddc.newton.system import Iterate, OptimalitySystem
from fd_bddc.problems.laws import ControlLaw, StateLaw, in_blocks, pointwise, restricted


class NewtonLine:
    """The iterates along a Newton direction. It takes over the arrays of the two steps."""

    def __init__(self, system: OptimalitySystem, start: Iterate, dy: Floats, dp: Floats) -> None:
        self.system, self.start = system, start
        self._dy, self._dz, self._dp = dy, dy, dp
        if system.has_state_bounds:
            self._dz = pointwise(lambda law, dy, sets: dy / law.slope(sets), start.state_law, dy,
                                 start.state_sets, out=dy if system.data.tracking else None)
        # 1/α amplifies round-off in the means. A large step's must not stay in later iterates,
        # and a small step must not add that of the whole adjoint.
        if system.total(dp @ dp) > 1e-8 * system.total(start.adjoint @ start.adjoint):
            bilinear = system.forms.expansion.bilinear
            self._dmean = system.means(start.state + dy if bilinear else 0.0, start.adjoint + dp)
            self._dmean -= start.mean
        else:
            self._dmean = system.model.means(dy, dp)
        self._curvature: float | None = None

    def walk(self, length: float) -> Iterate:
        """The iterate at this length. It is made in the line's arrays, which ends the line."""
        start = self.start
        for x, dx in (start.z, self._dz), (start.adjoint, self._dp), (start.mean, self._dmean):
            if length != 1:
                dx *= length
            dx += x
        return replace(start, z=self._dz, adjoint=self._dp, mean=self._dmean)

    @event("NewtonLineSearch")
    def minimiser(self) -> float:
        """The length in (0, 1] at which the dual function is lowest.

        The slope is (t − 1) c, where c is the curvature at the start, plus terms from the points
        that leave their sets.
        """
        system, start = self.system, self.start
        terms = [_Term(start.control_law, start.mean, self._dmean, start.control_sets,
                       system.areas)]
        if system.has_state_bounds:
            terms.append(_Term(start.state_law, start.z, self._dz, start.state_sets, system.mass,
                               system.scales.curvature))

        def departure(t: float) -> float:
            return system.total([term.departure(t) for term in terms])

        if not (departure(1) > 0 and (curvature := self.curvature()) > 0):
            return 1.0
        return brentq(lambda t: (t - 1) * curvature + departure(t), 0, 1, xtol=1e-300, rtol=1e-10,
                      maxiter=500, disp=False)

    def curvature(self) -> float:
        """The second derivative of the model's Lagrangian along the step in y and u.

        It is the dual function's too. If it is negative, the model is not convex.
        """
        if self._curvature is None:
            self._curvature = self._find_curvature()
        return self._curvature

    def restores_state(self) -> bool:
        """Whether the step serves the state equation, more than it serves the adjoint equation.

        Such a step may curve downwards even at a minimum.
        """
        system, (first, second) = self.system, self.system.right_hand_side
        return abs(system.total(self._dp @ second)) > abs(system.total(self._dy @ first))

    def _find_curvature(self) -> float:
        system, start, dy = self.system, self.start, self._dy
        control = _curvature(start.control_law, self._dmean, start.control_sets, system.areas)
        if system.data.tracking:
            return system.total(
                control + _curvature(start.state_law, self._dz, start.state_sets, system.mass))
        pointwise_part = system.total(
            control + system.scales.curvature * (system.mass * dy) @ (self._dz - dy))
        # If the step solves Newton's system, the curvature follows from its right-hand side.
        first, second = system.right_hand_side
        if (found := system.total(dy @ first - self._dp @ second)) > pointwise_part:
            return found
        du = start.control_law.slope(start.control_sets) * self._dmean
        terms = dy * system.model.apply(dy, 0.0, 2 * du)[0]
        return pointwise_part + system.total(terms) + 1e-10 * system.total(abs(terms))


def _curvature(law: ControlLaw | StateLaw, dx: Floats, sets: Indices, weights: Floats) -> float:
    return sum(in_blocks(lambda law, dx, sets, weights: (weights * dx) @ (law.slope(sets) * dx),
                         law, dx, sets, weights))


class _Term:
    """scale Σ weights ∫ law along x + t dx, for the points that leave the `sets` of x."""

    def __init__(self, law: ControlLaw | StateLaw, x: Floats, dx: Floats, sets: Indices,
                 weights: Floats, scale: float = 1.0) -> None:
        points = np.flatnonzero(
            pointwise(lambda law, x, dx, sets: law.sets(x + dx) != sets, law, x, dx, sets))
        self._law, self._x, self._dx = restricted(law, points), x[points], dx[points]
        self._weights = scale * weights[points] * self._dx
        self._origin = self._law(self._x)
        self._rate = self._weights @ (self._law.slope(sets[points]) * self._dx)

    def departure(self, t: float) -> float:
        """How far its slope is from a straight line."""
        change = self._law(self._x + t * self._dx) - self._origin
        return float(self._weights @ change - t * self._rate)
