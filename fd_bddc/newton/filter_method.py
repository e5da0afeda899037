"""The quick method for a nonlinear problem: sequential quadratic programming with a filter.

Newton's steps solve the model loosely. The point of the expansion then moves towards the model's
solution, as far as that lowers either the objective or the *defect*, the norm of F. The state
equation is never solved by itself, so near a solution each step is one of semismooth Newton on
the whole optimality system.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.newton.convergence import LOCAL, relative
from fd_bddc.newton.convexity import GAUSS_NEWTON, NEWTON, Convexity
from fd_bddc.newton.steps import Patience, Stepper
from fd_bddc.newton.system import Iterate
from fd_bddc.solutions.solution import Step

# A model is solved until its residual is this share of the point's: usually, and after a long step.
_LOOSE, _LOOSER = 0.2, 0.5
# The defect, relative to the terms of F, may grow to this multiple of 1 or of its first value.
_LARGEST_DEFECT = 1e3
# The method stalls if a move must be shorter than this, or so many moves do not halve the residual.
_SHORTEST, _IDLE_MOVES = 2.0 ** -12, 8
# The most interior-point steps with which the model moves.
_MOVING_STEPS = 40


@dataclass(frozen=True)
class _Point:
    z: Floats
    state: Floats
    control: Floats
    adjoint: Floats

    def towards(self, other: "_Point", length: float) -> "_Point":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return other if length == 1 else _Point(*(a + length * (b - a) for a, b in pairs))


class FilterMethod:
    """Holds the point of the expansion, and the filter: pairs (defect, objective) to improve on."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._system = stepper, stepper.system
        start, model = stepper.iterate, stepper.system.model
        assert model.state is not None and model.control is not None
        self._point = _Point(start.z, model.state, model.control, start.adjoint)
        self._norms = stepper.norms
        self._filter: list[tuple[float, float]] = []
        self._weights: Floats | None = None
        self._best, self._largest_defect, self._idle_moves = np.inf, np.inf, 0
        self._convexity = Convexity(
            self._system, NEWTON if self._system.total(abs(start.adjoint)) else GAUSS_NEWTON)

    def steps(self) -> Iterator[Step]:
        """Steps until the method stalls."""
        stepper, globalised, rescued = self._stepper, self._stepper.options.globalised, False
        patience = self._patience(rescued)
        while self._idle_moves < _IDLE_MOVES or not globalised:
            step = stepper.newton_step(only_if_convex=globalised and self._convexity.can_grow)
            self._calibrate()
            if not step.step_length:
                yield step
                self._convexify(self._convexity.level + 1)
            elif stepper.converged or not globalised or stepper.residual <= relative(
                    self._norms, stepper.references) * (
                        _LOOSER if step.step_length > 0.95 else _LOOSE):
                length = self._move()
                stepper.converged &= length == 1
                yield replace(step, residual=stepper.residual,
                              step_length=step.step_length * length)
                if not length:
                    return
                patience = self._patience(rescued)
            else:
                yield step
                if rescued:
                    stepper.check_feasible()
                # A tiny step counts twice.
                if any([patience.is_spent(step.step_length)
                        for _ in range(1 + (step.step_length < 0.02 and not rescued))]):
                    yield from self._rescue(moving=not rescued)
                    rescued, patience = True, Patience(np.inf, np.inf)

    def _patience(self, rescued: bool) -> Patience:
        """It is short at first, because Newton would crawl again on each later model."""
        return Patience.on(self._system) if rescued else Patience(4, 10)

    def _rescue(self, moving: bool) -> Iterator[Step]:
        """Interior-point steps on a convex model. The first time, the model moves with them."""
        stepper = self._stepper
        self._convexify(max(self._convexity.level, GAUSS_NEWTON))
        if not moving:
            yield from stepper.interior_point_steps()
            return
        yield from islice(stepper.interior_point_steps(self._follow), _MOVING_STEPS)
        iterate = stepper.iterate
        self._filter.clear()
        self._best, self._convexity.level = np.inf, NEWTON
        self._expand(_Point(iterate.z, iterate.state, self._point.control, iterate.adjoint))
        self._settle(iterate, None, trusted=False)

    def _follow(self, state: Floats, control: Floats, adjoint: Floats) -> None:
        """Move the point there, or only towards there if the defect would be huge."""
        origin, goal, length = self._point, _Point(state, state, control, adjoint), 1.0
        self._expand(goal)
        while not self._defect() <= self._largest_defect and length > _SHORTEST:
            length /= 2
            self._expand(origin.towards(goal, length))

    def _convexify(self, level: int) -> None:
        self._convexity.level = level
        self._expand(self._point)
        self._stepper.begin_model(self._system.with_means(self._stepper.iterate), trusted=False)

    def _move(self) -> float:
        """Move the point towards the iterate, and return how far. Zero means that it cannot."""
        origin, iterate, stepper = self._point, self._stepper.iterate, self._stepper
        goal = _Point(iterate.z, iterate.state, iterate.control, iterate.adjoint)
        defect, level = self._defect(), self._convexity.level
        before = relative(self._norms, stepper.references)
        best, idle = min(self._best, before), True
        self._convexity.level = NEWTON
        self._expand(goal)
        if self._defect() <= self._largest_defect or not stepper.options.globalised:
            self._settle(iterate, origin, trusted=True)
            # A far lower residual is progress, whatever the filter says.
            if stepper.residual < max(best / 2, LOCAL) or not stepper.options.globalised:
                self._best, self._idle_moves = min(best, stepper.residual), 0
                return 1.0
            idle = not stepper.residual < before / 2
        self._best = best
        self._idle_moves += idle
        return self._search(origin, goal, iterate, defect, level)

    def _search(self, origin: _Point, goal: _Point, iterate: Iterate, defect: float,
                level: int) -> float:
        """Halve the move until the filter accepts it. The point is at the goal to begin with."""
        system, length = self._system, 1.0
        objective = system.objective(origin.state, origin.control)
        gain = system.total(system.areas * system.control_law.alpha
                            @ (goal.control - origin.control) ** 2)
        while length >= _SHORTEST:
            entry = (1 - 1e-2 * length) * defect, objective - 1e-4 * length * gain
            if self._passes([*self._filter, entry]):
                self._filter += [entry] * (defect > 0)
                if length < 1:
                    self._settle(iterate, None, trusted=False)
                return length
            # After a short move the adjoint is too poor for second derivatives.
            length, self._convexity.level = length / 2, max(level, GAUSS_NEWTON)
            self._expand(origin.towards(goal, length))
        self._expand(origin)
        self._stepper.iterate = iterate
        return 0.0

    def _passes(self, entries: list[tuple[float, float]]) -> bool:
        """Whether the point improves on each entry, in its defect or in its objective."""
        if not (defect := self._defect()) <= self._largest_defect:
            return False
        objective = self._system.objective(self._point.state, self._point.control)
        return bool(np.isfinite(objective)) and all(
            defect < most or objective < highest for most, highest in entries)

    def _calibrate(self) -> None:
        """Fix the norm of F, once there is an iterate that shows the sizes of its terms."""
        if self._weights is None:
            references = self._stepper.references[1]
            self._weights = np.where(references > 0, references, np.inf)
            self._largest_defect = _LARGEST_DEFECT * max(1, self._defect())

    def _defect(self) -> float:
        model = self._system.model
        assert self._weights is not None
        return relative(model.dual_norms(model.constant[1])[0], self._weights)

    def _expand(self, point: _Point) -> None:
        self._point = point
        self._convexity.expand(point.state, point.control, point.adjoint)

    def _settle(self, iterate: Iterate, origin: _Point | None, trusted: bool) -> None:
        """Begin the model about the new point, from the old model's iterate."""
        system, point, stepper = self._system, self._point, self._stepper
        if origin is None or system.forms.expansion.bilinear or (
                system.model.norms(point.state - origin.state)
                > system.model.norms(point.state) / 20).any():
            system.scales.update()
        at_point = None if trusted else system.residual_at(
            point.z, point.state, point.adjoint, point.control)
        stepper.begin_model(system.with_means(iterate), trusted)
        self._norms = stepper.norms if at_point is None else at_point
