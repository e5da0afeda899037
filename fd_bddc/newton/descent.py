"""The safe method for a nonlinear problem: Levenberg–Marquardt on the control.

The model gets the term (ρ/2)‖u − u_k‖², which keeps its solution where the expansion holds, and
makes it convex and easy. The state equation is solved for the new control, which is kept only if
the objective then falls. ρ follows how well the model predicted that, and ends at zero.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI

from fd_bddc.common.arrays import Floats
from fd_bddc.newton.convergence import LOCAL, relative
from fd_bddc.newton.convexity import GAUSS_NEWTON, NEWTON, Convexity
from fd_bddc.newton.steps import Patience, Stepper
from fd_bddc.newton.system import Iterate
from fd_bddc.solutions.solution import Step

# A model is solved until its residual is this share of the force that the control's change exerts.
_LOOSE = 0.1
# The most Newton steps on the state equation: at the start, and for a trial control.
_FIRST_STATE_STEPS, _STATE_STEPS = 60, 6
# The lengths that such a step tries, each with the factor by which the residual may grow. At a
# fold no step lowers it much, and the first state may then jump across.
_TRIALS = [(2.0 ** -k, 1 - 2.0 ** -k / 10) for k in range(7)]
_JUMPS = [(2.0 ** -k, 1e3) for k in range(40)]


@dataclass(frozen=True)
class _Point:
    """A control with its state and adjoint."""

    state: Floats
    control: Floats
    adjoint: Floats
    multiplier: Floats
    """λ/c, as the last model gave it."""
    objective: float
    """Of the exact state, to second order in the residual of this one."""


class Descent:
    """Lowers the objective from the point of the expansion, one control after another."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._system = stepper, stepper.system
        self._law = self._system.data.control_law
        self._alpha = self._system.total(self._law.alpha) / self._system.total(
            np.size(self._law.alpha))
        self._rho, self._best = 0.0, np.inf
        self._convexity = Convexity(self._system, GAUSS_NEWTON)

    def steps(self) -> Iterator[Step]:
        """Steps without end."""
        stepper, system, model = self._stepper, self._system, self._system.model
        assert model.state is not None and model.control is not None
        near = min(1.0, stepper.residual)
        point = yield from self._solve_state(model.state, model.control, stepper.iterate,
                                             _FIRST_STATE_STEPS)
        if point is None:
            raise ConvergenceError(
                "The state equation seems to have no solution for a control within control_bounds: "
                "Newton's method cannot lower its residual. Check F, widen the bounds, or give "
                "state and control values nearer to a solution.")
        system.scales.update()
        self._rho = near * 0.1 * system.scales.natural_alpha
        while True:
            point = yield from self._improve(point)

    def _improve(self, point: _Point) -> Generator[Step, None, _Point]:
        """Solve one model. Returns a better point, or this one after making the model safer."""
        stepper, convexity = self._stepper, self._convexity
        self._begin(point)
        step = yield from self._solve_model(point)
        trial, found, ratio = stepper.iterate, None, -np.inf
        predicted = self._model_objective(point, trial) - point.objective
        if step.step_length and (found := self._if_much_nearer(trial)):
            step, ratio = replace(step, residual=stepper.residual), 1.0
        yield step
        if not found and step.step_length and (predicted < 0 or self._system.exact_bounds):
            if found := (yield from self._solve_state(trial.state, trial.control, trial,
                                                      _STATE_STEPS)):
                ratio = self._ratio(point, found, predicted)
        # If Newton's model fails for a small ρ, a larger one is tried before Gauss–Newton's.
        if not found and convexity.can_grow and (convexity.level > NEWTON
                                                 or self._rho > self._alpha):
            convexity.level += 1
            return point
        self._adapt(ratio)
        if not found or ratio <= 1e-3:
            return point
        # Gauss–Newton's model is the better one while the objective falls fast.
        slow = point.objective - found.objective < 0.1 * abs(point.objective)
        convexity.level = max(convexity.level - 1, NEWTON if slow else GAUSS_NEWTON)
        return found

    def _adapt(self, ratio: float) -> None:
        """Change ρ, after the objective fell by this share of what the model predicted."""
        if ratio < 0.25:
            self._rho = max(self._rho * (2 if ratio > 1e-3 else 5), self._alpha / 2)
        elif ratio > 0.6:
            self._rho /= 8 if ratio > 0.9 else 3
            self._rho *= self._rho > self._alpha / 20
        if self._rho > 1e14 * max(self._alpha, self._system.scales.natural_alpha):
            raise ConvergenceError(
                "Semismooth Newton found no step that lowers the objective. Check that F and J "
                "are differentiable in the state. last_iterate shows where it ended.")

    def _begin(self, point: _Point) -> None:
        """Begin the model about a point, with the present ρ."""
        system, law, rho = self._system, self._law, self._rho
        self._convexity.expand(point.state, point.control, point.adjoint)
        system.scales.update()
        system.use_control_law(replace(
            law, alpha=law.alpha + rho,
            target=(law.alpha * law.target + rho * point.control) / (law.alpha + rho)))
        self._stepper.begin_model(self._iterate_at(point), trusted=False)

    def _solve_model(self, point: _Point) -> Generator[Step, None, Step]:
        """Yield all steps but the last, and return that. Its length is zero if Newton failed."""
        stepper, system = self._stepper, self._system
        rescued = not system.has_state_bounds or self._convexity.level == NEWTON
        patience = Patience(6, 8) if rescued else Patience.on(system)
        step = stepper.step_from(point.control)
        while True:
            solved, stepper.converged = stepper.converged, False
            if not step.step_length or solved or self._is_near_enough(point):
                return step
            stepper.check_feasible()
            if (spent := patience.is_spent(step.step_length)) and rescued:
                return replace(step, step_length=0.0)
            yield step
            if spent:  # A larger ρ does not help against a small γ.
                yield from stepper.interior_point_steps()
                rescued, patience = True, Patience(6, 8)
            step = stepper.newton_step(only_if_convex=True)

    def _is_near_enough(self, point: _Point) -> bool:
        """Whether the model's residual is small beside the force of the control's change."""
        stepper, model = self._stepper, self._system.model
        change = model.dual_norms(model.apply(0.0, 0.0, stepper.iterate.control - point.control)[1])
        return stepper.residual <= _LOOSE * relative(change[0], stepper.references[1])

    def _model_objective(self, point: _Point, trial: Iterate) -> float:
        """The model's prediction of the objective, without the term in ρ."""
        system, model, law = self._system, self._system.model, self._law
        dy, control = trial.state - point.state, trial.control
        defect = -system.total(trial.adjoint @ system.right_hand_side[1]
                               - point.adjoint @ model.constant[1])
        curved = model.apply(dy, 0.0, 2 * (control - point.control))[0]
        return point.objective + defect + system.total(
            dy @ (curved / 2 - model.constant[0])
            + law.cost(control, system.areas) - law.cost(point.control, system.areas)
            + system.scales.curvature * (trial.state_law.cost(trial.state, system.mass)
                                         - trial.state_law.cost(point.state, system.mass)))

    def _ratio(self, old: _Point, new: _Point, predicted: float) -> float:
        """The objective's change over the predicted one. Breaking an exact bound has a price."""
        system = self._system
        before = after = 0.0
        if system.exact_bounds:
            law = system.state_law
            price = 2 * system.scales.curvature * system.comm.allreduce(
                abs(new.multiplier).max(initial=0), MPI.MAX) * system.mass * (law.gamma == 0)
            before, after = (system.total(price @ abs(law.excess(p.state))) for p in (old, new))
        change, predicted = new.objective + after - old.objective - before, predicted - before
        return change / predicted if predicted < 0 else float(change < 0) / 2

    def _if_much_nearer(self, trial: Iterate) -> _Point | None:
        """The trial as a point, if it halves a small residual. Its state need then not be found."""
        stepper, system = self._stepper, self._system
        state, control = trial.state, trial.control
        system.model.expand(state, control, trial.adjoint)
        system.use_control_law(self._law)
        stepper.begin_model(system.with_means(trial))
        if not (stepper.converged or stepper.residual < max(min(self._best / 2, 1e-2), LOCAL)):
            return None
        self._best = min(self._best, stepper.residual)
        return self._point(state, control, trial.adjoint, trial.z - state)

    def _solve_state(self, state: Floats, control: Floats, iterate: Iterate,
                     limit: int) -> Generator[Step, None, _Point | None]:
        """Damped Newton steps on the state equation, which give the adjoint too.

        Their systems are the usual ones, with every control active. Returns None if they fail.
        """
        stepper, system, model = self._stepper, self._system, self._system.model
        adjoint, multiplier = iterate.adjoint, iterate.z - iterate.state
        system.use_control_law(self._law)
        model.expand(state, control)
        for _ in range(limit):
            before = model.dual_norms(model.constant[1])[0]
            if not np.isfinite(before).all():
                return None
            stepper.find_kernel()
            system.residual_at(state + multiplier, state, adjoint, control)
            if stepper.kernel.is_floating:  # The control alone does not determine the state.
                return None
            system.set_indicators(1.0, 0.0)
            dy, dp, iterations = stepper.solve(1e-7)
            adjoint = adjoint + dp
            references = system.scales.references(state + dy, adjoint)[1]
            start = relative(before, references)
            for length, growth in _TRIALS + _JUMPS * (limit == _FIRST_STATE_STEPS):
                model.expand(state + length * dy, control)
                defect = relative(model.dual_norms(model.constant[1])[0], references)
                if defect <= max(growth * start, LOCAL):
                    break
            else:
                return None
            state = state + length * dy
            point = self._point(state, control, adjoint, multiplier)
            stepper.begin_model(self._iterate_at(point))
            stepper.converged &= system.is_expanded_at(stepper.iterate)
            yield Step(stepper.residual, length, iterations)
            if length == 1 and defect <= max(min(1e-2 * start, 1e-3), LOCAL):
                return point
        return None

    def _point(self, state: Floats, control: Floats, adjoint: Floats, multiplier: Floats) -> _Point:
        """The point about which the model is expanded now."""
        system = self._system
        return _Point(state, control, adjoint, multiplier, system.objective(state, control)
                      - system.total(adjoint @ system.model.constant[1]))

    def _iterate_at(self, point: _Point) -> Iterate:
        system = self._system
        if not system.exact_bounds:
            return system.iterate(point.state, point.adjoint)
        return system.iterate(point.state, point.adjoint,
                              system.scales.curvature * point.multiplier)
