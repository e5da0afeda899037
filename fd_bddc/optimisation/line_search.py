"""One-dimensional minimisations of the convex dual function, whose gradient is the residual of
the state equation. Their slopes are monotone and pointwise, so they need no linear solve."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from scipy.optimize import brentq

from fd_bddc.common import Floats, Indices, anywhere, event
from fd_bddc.optimisation.active_sets import restricted
from fd_bddc.optimisation.system import Iterate, OptimalitySystem


class NewtonLine:
    """The iterates along a Newton direction."""

    def __init__(self, system: OptimalitySystem, start: Iterate, state_step: Floats,
                 adjoint_step: Floats) -> None:
        self.system, self.start = system, start
        self._dz = state_step / start.state_law.slope(start.state_sets)
        self._dp = adjoint_step
        # 1/α amplifies round-off in the means. A large step's must not stay in later iterates,
        # and a small step must not add that of the whole adjoint.
        if system.total(self._dp @ self._dp) > 1e-8 * system.total(start.adjoint @ start.adjoint):
            self._dmean = system.cell_means(start.adjoint + self._dp)
            self._dmean -= start.mean
        else:
            self._dmean = system.cell_means(self._dp)
        self._full: Iterate | None = None

    def at(self, length: float) -> Iterate:
        start, full, self._full = self.start, self._full, None
        if length == 1 and full:
            return full
        del full
        z, adjoint, mean = (x + (dx if length == 1 else length * dx) for x, dx in (
            (start.z, self._dz), (start.adjoint, self._dp), (start.mean, self._dmean)))
        return replace(start, z=z, adjoint=adjoint, mean=mean)

    @event("NewtonLineSearch")
    def minimiser(self) -> float:
        """The length in (0, 1] at which the dual function is lowest.

        Its slope is (t − 1) c, where c is the curvature at the start, plus terms from the points
        that leave their sets.
        """
        system, start = self.system, self.start
        self._full = full = self.at(1)
        curvature, departure = _along(start.control_law, system.areas, start.mean, self._dmean,
                                      start.control_sets, full.control_sets)
        state_curvature, state_departure = _along(
            start.state_law, system.mass, start.z, self._dz, start.state_sets, full.state_sets)

        def slope(t: float) -> float:
            return system.total(
                (t - 1) * (curvature + state_curvature) + departure(t) + state_departure(t))

        if slope(1) <= 0 or slope(0) >= 0:
            return 1.0
        return brentq(slope, 0, 1, xtol=1e-300, rtol=1e-10, maxiter=500, disp=False)


def _along(law: Any, weights: Floats, x: Floats, dx: Floats, sets: Indices,
           final_sets: Indices) -> tuple[float, Callable[[float], float]]:
    """The curvature of Σ weights ∫ law along dx, and how its slope departs from a straight line."""
    linear = law.slope(sets)
    linear *= dx
    curvature = float(np.einsum("i,i,i", weights, dx, linear))
    points = sets != final_sets
    linear, law, x, dx = linear[points], restricted(law, points), x[points], dx[points]
    weights = weights[points] * dx
    origin, rate = law(x), weights @ linear
    return curvature, lambda t: float(weights @ (law(x + t * dx) - origin) - t * rate)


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
