"""The paper's semismooth Newton method, with an exact line search.

With u and y eliminated by their laws, the state equation is the gradient of a convex dual function
of p. Its slope along a step is monotone and pointwise, so its minimum needs no linear solve.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from fd_bddc.common.arrays import Floats, Indices, Mask, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.methods.floating import balanced, is_held
from fd_bddc.newton.methods.iterate import Iterate, Point, state_of
from fd_bddc.newton.methods.method import Line, Method
from fd_bddc.newton.models.interface import Linearisation, Slopes, Solved
from fd_bddc.problems.laws import ControlLaw, StateLaw, pointwise, restricted


class Semismooth(Method):
    """Each step holds the points that the iterate has at a bound, and frees the others."""

    name, takes_damping = "newton", False
    point: Iterate

    def __init__(self, start: Iterate, rtol: float, searches: bool) -> None:
        self.point, self._rtol, self._searches = start, rtol, searches
        #: How many points the last step moved to another set. None before the first.
        self._changes: float | None = None

    def line(self, linearisation: Linearisation, damping: Values) -> Line:
        start, model = balanced(self.point), self.point.model
        law, state_law = model.control_law, model.state_law
        freedom: Any = ~law.active(start.control_sets)
        held = state_law.active(start.state_sets)
        share = model.typical_alpha / linearisation.scales.natural_alpha
        if floats := not is_held(start, freedom):
            # As if one control were free, but shared among all.
            freedom = np.maximum(freedom, share / model.total(len(freedom)))
        stiffness = model.has_state_bounds and held * model.curvature / state_law.positive_gamma
        # The first matrix is not excused for its α, so that a singular A is still noticed.
        slopes = Slopes(freedom, stiffness, is_stiff=(
            floats or model.has_exact_bounds and bool(model.total(held))
            or self._changes is not None and share < parameters.TINY_ALPHA))
        rows = start.defects(start.multiplier)
        if start.argument is not start.mean:
            lag = linearisation.apply(0.0, 0.0, freedom / law.alpha * (start.mean - start.argument))
            rows = [row - change for row, change in zip(rows, lag, strict=True)]
        # The first step is whole: it satisfies the adjoint equation, as the search assumes.
        return _DualLine(start, linearisation, slopes,
                         linearisation.solve(rows, slopes, self._tolerance(held)),
                         self._searches and self._changes is not None)

    def go(self, line: Line, length: float, point: Point) -> Iterate:
        assert isinstance(point, Iterate)
        self.point, self._changes = point, point.changes_from(self.point)
        return point.lawful

    def _tolerance(self, held: Mask) -> float:
        """Loose while the sets move, and then just tight enough to finish."""
        model, residual = self.point.model, self.point.residual
        if model.has_state_bounds and model.total(held):
            return parameters.FINEST_TOLERANCE  # 1/γ amplifies the error.
        # A nonlinear step is dearer, and can at best square the residual.
        caution, least = (1, 0) if model.is_quadratic else (parameters.CAUTION, residual)
        if self._changes is None or not 0 < residual <= parameters.NEAR:
            return caution * parameters.FAR_TOLERANCE
        if self._changes > parameters.MANY_CHANGES:
            return caution * parameters.NEAR_TOLERANCE
        return min(max(parameters.MARGIN * self._rtol / residual, caution * least),
                   parameters.NEAR_TOLERANCE)


class _DualLine(Line):
    """The step moves z, p and the law's argument. State and control follow their laws."""

    start: Iterate

    def __init__(self, start: Iterate, linearisation: Linearisation, slopes: Slopes, step: Solved,
                 searches: bool) -> None:
        super().__init__(start, linearisation, slopes, step)
        self._searches, self._dz = searches, step.state
        if self.model.has_state_bounds:
            self._dz = step.state * (1 + slopes.stiffness / self.model.curvature)
        self._dargument = self.dmean if start.argument is start.mean else (
            self.dmean + start.mean - start.argument)

    @property
    def dcontrol(self) -> Floats:
        return self.slopes.freedom / self.model.control_law.alpha * self._dargument

    def at(self, length: float) -> Iterate:
        start, model = self.start, self.model
        z = start.z + length * self._dz
        lags = model.is_bilinear or start.argument is not start.mean and length < 1
        return Iterate.of(model, z, start.adjoint + length * self.step.adjoint,
                          self._mean_at(state_of(model, z) if model.is_bilinear else z, length),
                          start.argument + length * self._dargument if lags else None,
                          start.control + length * self.dcontrol if self.is_small else None)

    @cached_property
    def length(self) -> float:
        """Where the dual function is lowest.

        Its slope is (t − 1) times the curvature, plus terms from the points that leave their sets.
        """
        if not self._searches:
            return 1.0
        start, model = self.start, self.model
        kinks = [_Kinks(model.control_law, start.argument, self._dargument, start.control_sets,
                        model.areas)]
        if model.has_state_bounds:
            kinks.append(_Kinks(model.state_law, start.z, self._dz, start.state_sets,
                                model.curvature * model.mass))

        def departure(t: float) -> float:
            return model.total([part.departure(t) for part in kinks])

        if not (departure(1) > 0 and self.curvature > 0):
            return 1.0
        least = np.finfo(float).tiny
        return max(least, brentq(lambda t: (t - 1) * self.curvature + departure(t), 0, 1,
                                 xtol=least, maxiter=500, disp=False))


class _Kinks:
    """Σ weights ∫ law along x + t dx, for the points that leave the `sets` of x."""

    def __init__(self, law: ControlLaw | StateLaw, x: Floats, dx: Floats, sets: Indices,
                 weights: Floats) -> None:
        points = np.flatnonzero(
            pointwise(lambda law, x, dx, sets: law.sets(x + dx) != sets, law, x, dx, sets))
        self._law, self._x, self._dx = restricted(law, points), x[points], dx[points]
        self._weights, self._origin = weights[points] * self._dx, self._law(self._x)
        self._rate = self._weights @ (self._law.slope(sets[points]) * self._dx)

    def departure(self, t: float) -> float:
        """How far its slope is from a straight line."""
        change = self._law(self._x + t * self._dx) - self._origin
        return float(self._weights @ change - t * self._rate)
