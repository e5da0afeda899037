"""The paper's semismooth Newton method, with an exact line search.

With u and y eliminated by their laws, the state equation is the gradient of a convex dual function
of p. Its slope along a step is monotone and pointwise, so its minimum needs no linear solve.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from fd_bddc.common.arrays import Floats, Indices, Mask, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.methods.floating import balanced, is_held
from fd_bddc.newton.methods.iterate import Iterate, Point, state_of
from fd_bddc.newton.methods.method import Line, Method, solve_from
from fd_bddc.newton.methods.numbers import NumberProblem
from fd_bddc.newton.models.interface import Linearisation, NumberRule, Slopes, Solved
from fd_bddc.problems.laws import ControlLaw, StateLaw, pointwise


class Semismooth(Method):
    """Each step keeps the points of the iterate's active sets at their bounds, and frees the
    rest."""

    name, takes_damping = "newton", False
    point: Iterate

    def __init__(self, start: Iterate, rtol: float, searches: bool, is_warm: bool) -> None:
        """`rtol` is the solve's tolerance. Unless the method `searches`, all steps are whole."""
        self.point, self._rtol, self._searches = start, rtol, searches
        #: The stiffness of the springs of `_softened`.
        self._spring = np.inf if is_warm else parameters.FIRST_SPRING * start.model.typical_alpha
        #: How many points the last step moved to another set. None before the first.
        self._changes: float | None = None

    def line(self, linearisation: Linearisation, damping: Values) -> Line:
        start, model = balanced(self.point), self.point.model
        law, state_law = model.control_law, model.state_law
        freedom: Any
        freedom, radial = law.derivative(start.control_sets, start.control)
        argument = start.argument
        if model.is_implicit:
            freedom, argument = self._softened(freedom)
        held = state_law.active(start.state_sets)
        share = model.typical_alpha / linearisation.scales.natural_alpha
        if floats := not (model.is_implicit or is_held(start, freedom)):
            # No free control holds the state, so the matrix would be singular. Give all entries a
            # little freedom, which adds up to that of about one free entry.
            freedom = np.maximum(freedom, share / model.total(len(freedom)))
        stiffness = model.state_stiffness(held)
        # A stiff matrix is not tested for being singular. So a tiny α does not make the first one
        # stiff, and a singular A is still noticed.
        slopes = Slopes(freedom, stiffness, is_stiff=(
            floats or model.has_exact_bounds and bool(model.total(held))
            or self._changes is not None and share < parameters.TINY_ALPHA),
            radial=radial, for_numbers=self._rule(start) if model.has_numbers else None)
        rows, rtol = start.defects(start.multiplier), self._tolerance(held)
        if start.argument is start.mean:
            step = linearisation.solve(rows, slopes, rtol)
        else:
            lag = law.response(freedom, radial, start.mean - argument)
            lag[model.numbers] = 0  # The numbers' rule accounts for their own lag.
            step = solve_from(linearisation, rows, slopes, rtol, (0.0, 0.0, lag))
        # The first step is whole: it satisfies the adjoint equation, as the search assumes.
        return _DualLine(start, linearisation, slopes, step,
                         self._searches and self._changes is not None)

    def go(self, line: Line, length: float, point: Point) -> Iterate:
        assert isinstance(point, Iterate)
        self.point, self._changes = point, point.changes_from(self.point)
        return point.lawful

    def _softened(self, freedom: Values) -> tuple[Values, Floats]:
        """Replace some bounds of a continuous control by springs.

        Returns the new freedom, and the argument at which the softened law gives the present
        control.

        If J ties neighbouring vertices together, as an H¹ cost does, firm bounds release only one
        layer of vertices in each step. Springs let the wrong part of an active set show over many
        layers. They stiffen with each step, and give way to firm bounds once they outweigh the
        ties.
        """
        start, model = self.point, self.point.model
        law = model.control_law
        soft = law.active(start.control_sets) & (self._spring < model.ties)
        self.has_springs = bool(model.total(soft))
        if not self.has_springs:
            return freedom, start.argument
        freedom = np.where(soft, law.alpha / (law.alpha + self._spring), freedom)
        self._spring *= parameters.SPRING_FACTOR
        return freedom, np.where(soft, law.inverse(start.control), start.argument)

    def _rule(self, start: Iterate) -> NumberRule | None:
        """The `NumberRule` that chooses the numbers' sets, or None if their bounds fix them all."""
        model, own = start.model, start.model.numbers
        law, extra = model.control_law, np.zeros(len(start.control))
        if model.total(own.start):
            # If a field is at its bounds everywhere, nothing can meet a constraint, and the step of
            # its multiplier would be unbounded. So that step gets a cost, which vanishes with the
            # residual. The first step has no line search to cut it short, so there the cost is so
            # high that the multipliers stay.
            extra[model.multipliers] = parameters.MULTIPLIER_COST * min(start.residual, 1)
            if self._changes is None:
                extra[model.multipliers] = parameters.OUT_OF_REACH
        problem = model.comm.bcast(NumberProblem(
            replace(law, alpha=law.alpha + extra).restricted(own), start.control[own],
            *((values + extra * start.control)[own] for values in (start.mean, start.argument))))
        return problem.rule if (problem.law.lower < problem.law.upper).any() else None

    def _tolerance(self, held: Mask) -> float:
        """The Krylov tolerance: loose while the sets move, then just tight enough to finish.

        `held` marks the vertices at which a bound of the state acts.
        """
        model, residual = self.point.model, self.point.residual
        if model.has_state_bounds and model.total(held):
            return parameters.FINEST_TOLERANCE  # 1/γ amplifies the error.
        # A nonlinear step is dearer, and can at best square the residual.
        caution, least = (1, 0) if model.is_quadratic else (parameters.CAUTION, residual)
        # Under an implicit law, the line search does not make up for sets that a rough step got
        # wrong. And under exact bounds the interior-point method will start from this step.
        if model.is_implicit or model.has_exact_bounds:
            caution = parameters.CAUTION
        if self._changes is None or not 0 < residual <= parameters.NEAR:
            return caution * parameters.FAR_TOLERANCE
        if self._changes > parameters.MANY_CHANGES:
            return caution * parameters.NEAR_TOLERANCE
        return min(max(parameters.MARGIN * self._rtol / residual, caution * least),
                   parameters.NEAR_TOLERANCE)


class _DualLine(Line):
    """A semismooth step. It is linear in z, p and the law's argument, and y and u follow by law."""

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
        step = self.model.control_law.response(self.slopes.freedom, self.slopes.radial,
                                               self._dargument)
        return np.where(self.model.pointwise, step, self.step.control) if (
            self.model.is_implicit) else step

    def at(self, length: float) -> Iterate:
        start, model = self.start, self.model
        z = start.z + length * self._dz
        adjoint = start.adjoint + length * self.step.adjoint
        near = start.control + length * self.dcontrol if self.is_small else None
        if model.is_implicit:
            return Iterate.of(model, z, adjoint, self._argument_at(length), near=near)
        lags = model.is_bilinear or start.argument is not start.mean and length < 1
        mean = self._mean_at(state_of(model, z) if model.is_bilinear else z, 0.0, length)
        return Iterate.of(model, z, adjoint, mean,
                          start.argument + length * self._dargument if lags else None, near)

    def _argument_at(self, length: float) -> Floats:
        """The law's argument at this length, under an implicit law.

        For the numbers it is the control that moves linearly, towards the values chosen for them.
        """
        start, own = self.start, self.model.numbers
        argument = start.argument + length * self._dargument
        if own.start < own.stop:
            law = self.model.control_law.restricted(own)
            end = law(start.argument[own] + self._dargument[own])
            if length < 1:
                argument[own] = law.argument_for(
                    start.control[own] + length * (end - start.control[own]), argument[own])
        return argument

    @cached_property
    def length(self) -> float:
        """The exact line search: the length t at which the dual function is lowest.

        Its slope is (t − 1) times the curvature, plus terms from the points that leave their sets.
        """
        if not self._searches:
            return 1.0
        start, model = self.start, self.model
        dargument = self._dargument * model.pointwise if model.is_implicit else self._dargument
        kinks = [_Kinks(model.control_law, start.argument, dargument, start.control_sets,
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
                                 xtol=least, maxiter=parameters.ROOT_ITERATIONS, disp=False))


class _Kinks:
    """One law's share of the dual function's slope: Σ weights × law(x + t dx) × dx.

    That is linear in t for each point that stays in its set, so only those that leave the `sets` of
    x by t = 1 are kept. A group's law is curved within a set too, so there all points count.
    """

    def __init__(self, law: ControlLaw | StateLaw, x: Floats, dx: Floats, sets: Indices,
                 weights: Floats) -> None:
        points = np.arange(len(x)) if not law.is_entrywise else np.flatnonzero(
            pointwise(lambda law, x, dx, sets: law.sets(x + dx) != sets, law, x, dx, sets))
        self._law, self._x, self._dx = law.restricted(points), x[points], dx[points]
        self._weights, self._origin = weights[points] * self._dx, self._law(self._x)
        self._rate = self._weights @ (
            self._law.slope(sets[points]) * self._dx if isinstance(self._law, StateLaw) else
            self._law.response(*self._law.derivative(sets[points], self._origin), self._dx))

    def departure(self, t: float) -> float:
        """By how much that sum exceeds its linearisation at t = 0."""
        change = self._law(self._x + t * self._dx) - self._origin
        return float(self._weights @ change - t * self._rate)
