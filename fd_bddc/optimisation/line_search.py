"""One-dimensional minimisations of the convex dual function, whose gradient is the residual of
the state equation. Their slopes are monotone and pointwise, so they need no linear solve."""

from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from scipy.optimize import brentq

from fd_bddc.common import Floats, Indices, anywhere, event
from fd_bddc.optimisation.active_sets import in_blocks, pointwise, restricted
from fd_bddc.optimisation.system import Iterate, OptimalitySystem


class NewtonLine:
    """The iterates along a Newton direction. It takes over the arrays of the two steps."""

    def __init__(self, system: OptimalitySystem, start: Iterate, state_step: Floats,
                 adjoint_step: Floats) -> None:
        self.system, self.start = system, start
        self._dz, self._dp = state_step, adjoint_step
        if system.has_state_bounds:
            pointwise(lambda law, dy, sets: dy / law.slope(sets),
                      start.state_law, state_step, start.state_sets, out=self._dz)
        # 1/α amplifies round-off in the means. A large step's must not stay in later iterates,
        # and a small step must not add that of the whole adjoint.
        if system.total(self._dp @ self._dp) > 1e-8 * system.total(start.adjoint @ start.adjoint):
            self._dmean = system.cell_means(start.adjoint, self._dp)
            self._dmean -= start.mean
        else:
            self._dmean = system.cell_means(self._dp)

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
        terms = [
            _Term(start.control_law, start.mean, self._dmean, start.control_sets, system.areas),
            _Term(start.state_law, start.z, self._dz, start.state_sets, system.mass)]
        if system.total([term.departure(1) for term in terms]) <= 0:
            return 1.0
        curvature = system.total([term.curvature for term in terms])
        if not curvature > 0:
            return 1.0
        return brentq(
            lambda t: (t - 1) * curvature + system.total([term.departure(t) for term in terms]),
            0, 1, xtol=1e-300, rtol=1e-10, maxiter=500, disp=False)


class _Term:
    """Σ weights ∫ law along x + t dx, for points that start in `sets`."""

    def __init__(self, law: Any, x: Floats, dx: Floats, sets: Indices, weights: Floats) -> None:
        self.curvature = sum(in_blocks(
            lambda law, dx, sets, weights: (weights * dx) @ (law.slope(sets) * dx),
            law, dx, sets, weights))
        points = np.flatnonzero(
            pointwise(lambda law, x, dx, sets: law.sets(x + dx) != sets, law, x, dx, sets))
        self._law, self._x, self._dx = restricted(law, points), x[points], dx[points]
        self._weights = weights[points] * self._dx
        self._origin = self._law(self._x)
        self._rate = self._weights @ (self._law.slope(sets[points]) * self._dx)

    def departure(self, t: float) -> float:
        """How far its slope is from a straight line."""
        change = self._law(self._x + t * self._dx) - self._origin
        return float(self._weights @ change - t * self._rate)


def balance(system: OptimalitySystem, iterate: Iterate) -> Iterate:
    """Add a constant to the adjoint, so that a floating state equation has a solution.

    While every control is active, Newton's system is singular in this direction.
    """
    law, mean = iterate.control_law, iterate.mean
    if not system.floating or anywhere(system.comm, ~law.active(iterate.control_sets)):
        return iterate
    load = system.total(system.data.load)

    def imbalance(shift: float) -> float:
        return load + system.total(system.areas @ law(mean + shift))

    start = imbalance(0)
    size = system.total(np.abs(system.data.load)) + system.total(system.areas @ abs(law(mean)))
    if abs(start) <= 1e-13 * size:
        return iterate
    limit = imbalance(-np.sign(start) * np.inf)
    if limit * np.sign(start) > 1e-13 * size:
        raise ConvergenceError(
            "The problem has no solution. With sigma = 0 and no Dirichlet condition, the integrals "
            "of control, source and flux must sum to zero, but within control_bounds their sum "
            f"comes no nearer than {limit:g}. Widen the bounds.")
    # At the bounds' very limit, aim just inside it.
    goal = np.sign(start) * 2e-13 * size if abs(limit) <= 1e-13 * size else 0
    far = -np.sign(start) * 1e-100
    while (imbalance(far) - goal) * (start - goal) > 0:
        far *= 1e4
    shift = brentq(lambda s: imbalance(s) - goal, 0, far, xtol=1e-300, maxiter=500, disp=False)
    return replace(iterate, adjoint=iterate.adjoint + shift, mean=mean + shift)
