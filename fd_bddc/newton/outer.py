"""Moves the model of a nonlinear problem towards a local minimum.

This is sequential quadratic programming with a filter, after Fletcher and Leyffer. Newton's
steps solve the model loosely. The point of the expansion then moves towards the model's solution,
as far as that lowers either the objective or the residual of the state equation.
"""

from dataclasses import dataclass, replace

import numpy as np
from firedrake import ConvergenceError

from fd_bddc.common import Floats
from fd_bddc.newton.convergence import relative
from fd_bddc.newton.system import Iterate, OptimalitySystem

# A model is solved until its residual is this share of the point's: at first, and at most.
_LOOSE, _TIGHT = 0.2, 1e-3
# Below the first length a better model is tried, and below the second there is no way on.
_SHORT, _SHORTEST = 2.0 ** -6, 2.0 ** -20
# The state equation's relative residual may grow to this multiple of 1, or of its first value.
_LARGEST_DEFECT = 1e3
# Below this relative residual the objective's changes are round-off, and all steps are whole.
_LOCAL = 1e-6
# Exact bounds are a penalty with this γ until the residual is below the second number, because a
# poor linearisation may be unable to meet them.
_SOFT_GAMMA, _HARDEN = 1e-3, 1e-2


@dataclass(frozen=True)
class _Point:
    z: Floats
    state: Floats
    control: Floats
    adjoint: Floats

    def towards(self, other: "_Point", length: float) -> "_Point":
        return other if length == 1 else _Point(*(
            a + length * (b - a) for a, b in zip(vars(self).values(), vars(other).values(),
                                                 strict=True)))


class OuterIteration:
    """Holds the point of the expansion, and the filter: pairs (defect, objective) to improve on."""

    #: At the point: the norms of F, those of both equations' residuals, and the objective.
    _defects: Floats
    _norms: Floats
    _objective: float

    def __init__(self, system: OptimalitySystem, iterate: Iterate, warm: bool,
                 globalised: bool) -> None:
        self._system, self._globalised = system, globalised
        self._exact_law = system.state_law if system.exact_bounds and not warm else None
        if law := self._exact_law:
            soft = _SOFT_GAMMA * system.scales.curvature / system.scales.stiffness
            system.use_state_law(replace(law, gamma=np.where(law.gamma > 0, law.gamma, soft)[()]))
            iterate = system.first_iterate()
        control = system.model.control
        if warm or control is None:
            # The control's law reads the state if the control multiplies it.
            system.model.expand(iterate.state, iterate.control)
            control = system.with_means(iterate).control
        self._point = _Point(iterate.z, iterate.state, control, iterate.adjoint)
        self._filter: list[tuple[float, float]] = []
        self._weights: Floats | None = None
        self._best, self._largest_defect, self._short_steps = np.inf, np.inf, 0
        #: 0 for Newton's model, 1 for Gauss–Newton's, and more for that with damping.
        self._convexity = 0
        if warm:
            self._expand(self._point)
        #: The iterate from which to solve the present model.
        self.start = self._settle(iterate)

    @property
    def final(self) -> bool:
        """Whether the model's bounds are the problem's."""
        return self._exact_law is None

    def is_solved(self, norms: Floats, references: Floats) -> bool:
        """Whether a residual of the model is small enough to move the point."""
        return not self._globalised or (
            relative(norms, references) <= self._tolerance * relative(self._norms, references))

    def convexify(self, iterate: Iterate) -> bool:
        """Make the model more convex, if it can be. `start` then takes the iterate's place."""
        expansion = self._system.forms.expansion
        if not self._convexity and not self._system.total(abs(self._point.adjoint)):
            self._convexity = 1
        if not self._globalised or self._convexity >= (1 if expansion.quadratic else 12):
            return False
        self._convexity += 1
        self._expand(self._point)
        self.start = self._system.with_means(iterate)
        return True

    def move(self, iterate: Iterate, norms: Floats, references: Floats) -> float:
        """Move the point towards the iterate, and return how far. Zero asks for more steps."""
        system, origin = self._system, self._point
        goal = _Point(iterate.z, iterate.state, iterate.control, iterate.adjoint)
        if self._weights is None:
            self._weights = np.where(references[1] > 0, references[1], np.inf)
            self._largest_defect = _LARGEST_DEFECT * max(1, relative(self._defects, self._weights))
        tight = relative(norms, references) <= _TIGHT * relative(self._norms, references)
        here = relative(self._defects, self._weights), self._objective
        gain = system.total(system.areas * system.control_law.alpha
                            @ (goal.control - origin.control) ** 2)
        convexity, length = self._convexity, 1.0
        self._convexity = 0
        while not self._accepts(point := origin.towards(goal, length), iterate, here, length, gain):
            length, self._convexity = length / 2, max(convexity, 1)
            if length == _SHORT / 2:
                self._convexity = convexity
                if not tight:
                    self._tolerance = _TIGHT
                    self._expand(origin)
                    self.start = iterate
                    return 0.0
                if self.convexify(iterate):
                    return 0.0
                self._filter.clear()
            if length < _SHORTEST:
                raise ConvergenceError(self._stuck(here[0]))
        self._short_steps = self._short_steps + 1 if length < _SHORT else 0
        if self._short_steps > 8:
            raise ConvergenceError(self._stuck(here[0]))
        if here[0]:
            self._filter.append(((1 - 1e-2 * length) * here[0], here[1] - 1e-4 * length * gain))
        self._point = point
        system.scales.update()
        self.start = self._settle(iterate)
        if self._exact_law and length == 1 and relative(self._norms, references) < _HARDEN:
            self._harden()
        return length

    def _accepts(self, point: _Point, iterate: Iterate, here: tuple[float, float], length: float,
                 gain: float) -> bool:
        """Expand about the point, and say whether it is progress."""
        system = self._system
        self._expand(point)
        assert self._weights is not None
        defect = relative(system.model.dual_norms(system.model.constant[1])[0], self._weights)
        objective = system.objective(point.state, point.control)
        if not self._globalised:
            return True
        if not (defect <= self._largest_defect and np.isfinite(objective)):
            return False
        if length == 1:
            residual = relative(system.residual(system.with_means(iterate)),
                                system.scales.references(point.state, point.adjoint))
            if residual < max(self._best / 2, _LOCAL) and self._best < np.inf:
                self._best = residual
                return True
        pairs = [*self._filter, ((1 - 1e-2 * length) * here[0], here[1] - 1e-4 * length * gain)]
        return all(defect < most or objective < highest for most, highest in pairs)

    def _expand(self, point: _Point) -> None:
        damping = self._system.scales.curvature * 4.0 ** (self._convexity - 3)
        self._system.model.expand(point.state, point.control,
                                  0.0 if self._convexity else point.adjoint,
                                  damping if self._convexity > 1 else 0.0)

    def _settle(self, iterate: Iterate) -> Iterate:
        """Measure the point of the expansion. Returns the iterate, with the model's means."""
        system, point = self._system, self._point
        iterate = system.with_means(iterate)
        self._tolerance = _LOOSE
        self._defects = system.model.dual_norms(system.model.constant[1])[0]
        self._objective = system.objective(point.state, point.control)
        self._norms = system.residual_at(point.z, point.state, point.adjoint, point.control)
        if point.z is iterate.z:
            self._norms = np.maximum(self._norms, system.residual(iterate))
        self._best = min(self._best, relative(
            self._norms, system.scales.references(point.state, point.adjoint)))
        return iterate

    def _harden(self) -> None:
        assert self._exact_law is not None
        law, self._exact_law = self._exact_law, None
        self._system.use_state_law(law)
        iterate = replace(self.start, state_law=law)
        self._point = replace(self._point, state=iterate.state)
        self._filter.clear()
        self._best = np.inf
        self._expand(self._point)
        self.start = self._settle(iterate)

    @staticmethod
    def _stuck(defect: float) -> str:
        if defect > _LOCAL:
            return ("The state equation seems to have no solution for a control within "
                    f"control_bounds: no step lowers its relative residual of {defect:.1e}. Check "
                    "F, widen the bounds, or give state values nearer to a solution.")
        return ("Semismooth Newton found no step that lowers the objective. Check that F and J "
                "are differentiable in the state. last_iterate shows where it ended.")
