"""One solve: the semismooth method, and if that crawls, the interior-point method."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from fd_bddc.newton import parameters
from fd_bddc.newton.errors import Failure, Stall
from fd_bddc.newton.methods.convergence import fresh_error, residual_beyond_round_off
from fd_bddc.newton.methods.globalisation import Globalisation, Move
from fd_bddc.newton.methods.interior_point import InteriorPoint
from fd_bddc.newton.methods.iterate import Iterate
from fd_bddc.newton.methods.proofs import require_hope
from fd_bddc.newton.methods.restoration import Restoration
from fd_bddc.newton.methods.semismooth import Semismooth
from fd_bddc.newton.models.interface import Model
from fd_bddc.newton.options import NewtonOptions
from fd_bddc.solutions.solution import Step


class Run:
    """One solve. It takes the steps of each method in turn, until an iterate is a solution.

    The methods only propose steps. This class alone judges convergence, and keeps the iterate with
    the least residual for the case of a failure.
    """

    def __init__(self, model: Model, options: NewtonOptions,
                 guess: Callable[[], Iterate] | None) -> None:
        """`guess` makes the iterate of a warm start. It is None for a cold start."""
        self._model, self._options, self.history = model, options, list[Step]()
        start = _cold_start(model)
        # If the data are all zero, there is no scale on which a guess could become converged.
        self._is_warm = False
        if guess and start.residual and (warm := guess()).is_finite:
            start, self._is_warm = warm, True
        elif model.first_control is not None:
            start = start.with_control(model.first_control)
        #: The latest iterate. After a failure it is the one with the least residual.
        self.iterate = start.lawful
        # The best iterate so far. A cold start is no candidate, since its residual has no scale to
        # be measured against yet.
        self._best = self.iterate if self._is_warm else None
        #: Where the interior-point method will start: at the guess, or else after the first step.
        self._interior_start = start
        self._methods = self._attempts(start)
        self._stepper, self._patience = next(self._methods)

    def steps(self) -> Iterator[Step]:
        """Yield each step after adding it to the history. Raises `Failure` if none converges."""
        try:
            residual = self._final_residual(None, blur=0.0 if self._is_warm else np.inf)
            while residual is None:
                if len(self.history) >= self._options.max_it or not self.iterate.is_finite:
                    raise Failure(self._explain())
                with np.errstate(all="ignore"):  # What is not finite will be refused.
                    residual = self._step()
                yield self.history[-1]
        except Failure:
            self.iterate = self._best or self.iterate
            raise
        finally:
            del self._methods, self._stepper, self._interior_start, self._best

    def _step(self) -> float | None:
        """Take a step and record it. Returns the `_final_residual` of the new iterate."""
        move, method = self._move(), self._stepper.method
        before, least = self.iterate, self._best.residual if self._best else np.inf
        if move.iterate and (move.iterate.is_finite or not self._options.globalised):
            self.iterate = move.iterate
            if not (self._best or self._is_forced(before)):
                self._interior_start = self.iterate
            if self.iterate.residual <= least:
                self._best = self.iterate
        is_short = move.length < parameters.LONG_STEP
        if is_short or not (method.has_springs
                            or self.iterate.residual < least / parameters.PROGRESS):
            self._patience -= 1 - np.log10(move.length or 1)
        blur = method.blur / (1 if is_short else parameters.AFTER_LONG_STEP)
        final = None if self.iterate is before else self._final_residual(before, blur)
        self.history.append(Step(self.iterate.residual if final is None else final, move.length,
                                 move.iterations, method.name, move.solver))
        # The residual is relative, so beside a control that has grown without bound it looks small.
        # Under an implicit law even a converged iterate is therefore tested.
        if self.iterate is not before and (final is None or self._model.is_implicit):
            require_hope(self.iterate, before)
        return final

    def _is_forced(self, start: Iterate) -> bool:
        """Whether a step from `start` must hold the state at bounds, with perhaps few controls.

        If the controls cannot do that, the step's multipliers come out at any size. The
        interior-point method must then not start from its result.
        """
        model = self._model
        return model.is_implicit and model.total(model.state_law.active(start.state_sets)) > 0

    def _attempts(self, start: Iterate) -> Iterator[tuple[Globalisation, float]]:
        """Yield the methods in their order, each with its patience for steps that crawl."""
        model, options = self._model, self._options
        yield (Globalisation(Semismooth(start, options.rtol, options.globalised, self._is_warm),
                             options.globalised), model.patience if options.globalised else np.inf)
        del start
        yield (Globalisation(InteriorPoint(self._interior_start, self._is_warm), active=True),
               np.inf if model.is_quadratic or model.is_bilinear else parameters.INTERIOR_PATIENCE)
        if not model.is_quadratic:
            # The steps so far may have led to controls for which the equation has no solution. So
            # solve the state equation for the first control, and go on from there with damping.
            restoration = Restoration(InteriorPoint(_cold_start(model), is_warm=False).point)
            yield Globalisation(restoration, active=False), parameters.RESTORATION_PATIENCE
            start = Iterate.guessed(model, restoration.point.state, restoration.point.adjoint)
            yield Globalisation(InteriorPoint(start, is_warm=False), True,
                                start.linearisation.scales.natural_alpha), np.inf
        raise Stall(self._explain(stalled=True))

    def _move(self) -> Move:
        """Take one step. First go over to the next method if this one stalls or crawls.

        That is the only rule for a change of method. A method crawls once its patience is used up.
        """
        while True:
            with suppress(Stall):
                if self._patience > 0:
                    return self._stepper.step()
            self._stepper, self._patience = next(self._methods)

    def _final_residual(self, before: Iterate | None, blur: float) -> float | None:
        """The residual for the history if the iterate is a solution, and None if it is not.

        There are three ways to be one: the residual meets the tolerance, it does so but for
        round-off, or under exact bounds the `fresh_error` is small. The last costs a linear solve,
        so it is tried only once the method's `blur` is small. `before` is the previous iterate.
        """
        iterate, options = self.iterate, self._options
        if not iterate.is_finite:
            return None
        reference, residual = iterate.references[0, 0], iterate.residual
        goal = max(options.rtol, options.atol / reference if reference else 0)
        if residual <= goal:
            return residual
        # Round-off is allowed for once the sets have settled, or the residual has stopped falling.
        is_moving = (before and residual < before.residual / parameters.PROGRESS
                     and iterate.changes_from(before))
        if (residual <= parameters.NEAR and not is_moving
                and residual_beyond_round_off(iterate, goal) <= goal):
            return residual
        goal *= parameters.DEGENERATE
        if (self._model.has_exact_bounds and residual < 1 and parameters.MARGIN * blur <= goal
                and (error := fresh_error(iterate)) <= goal):
            return error
        return None

    def _explain(self, stalled: bool = False) -> str:
        """The message for a solve that has not converged, with its likely causes and remedies."""
        options, model = self._options, self._model
        if stalled:
            cause = "no step makes progress. Check that F and J are differentiable"
        elif not self.iterate.is_finite:
            cause = "the last residual is not finite. Remove snes_linesearch_type"
        elif not options.globalised:
            cause = "without its line search Newton can cycle. Remove snes_linesearch_type"
        else:
            cause = f"snes_max_it = {options.max_it} was reached. Raise it"
        if model.is_bilinear:
            cause += (". A control that multiplies the state's gradient may have no optimum, but "
                      "oscillate ever faster, unless alpha is larger")
        if not model.is_quadratic:
            cause += (". That does not show that the state equation has no solution, but it may "
                      "help to widen control_bounds, or to give state and control better values")
        names = ["state_bounds"] * model.has_exact_bounds + ["constraints"] * model.has_constraints
        if names:
            cause += f". It may also be that no control can meet {' and '.join(names)}"
        if model.is_implicit:
            cause += ". With alpha = 0 and no control_bounds, the problem may be unbounded"
        return (f"Semismooth Newton did not converge in {len(self.history)} steps: {cause}. The "
                f"least residual is {(self._best or self.iterate).residual:.3e}, against snes_rtol "
                f"= {options.rtol:g}, and last_iterate holds that point.")


def _cold_start(model: Model) -> Iterate:
    """The iterate with the model's first state, and an adjoint of zero."""
    return Iterate.guessed(model, model.first_state, np.zeros(len(model.mass)))
