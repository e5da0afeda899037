"""One run of the globalised semismooth Newton method."""

from collections.abc import Iterator

import numpy as np
from firedrake import ConvergenceError
from petsc4py import PETSc

from fd_bddc.newton import convergence
from fd_bddc.newton.descent import Descent
from fd_bddc.newton.filter_method import FilterMethod
from fd_bddc.newton.kernel import Unbalanced
from fd_bddc.newton.steps import Patience, Stepper
from fd_bddc.problems.laws import CONTROL_SETS, STATE_SETS
from fd_bddc.solutions.solution import Step

# How often the state may be moved away from a point where its linearised equation has no solution.
_ESCAPES = 3


def iterate(stepper: Stepper, warm: bool, history: list[Step]) -> Iterator[Step]:
    """Yield each step after adding it to the history, and raise unless the last one converged."""
    system, options = stepper.system, stepper.options
    if system.exact_bounds:
        convergence.check_dirichlet_values(system)
    steps = _on_one_model(stepper) if system.forms.expansion.exact else _on_many(stepper, warm)
    next(steps)
    _monitor(stepper, 0, f"residual {stepper.residual:.3e}")
    while not stepper.converged:
        if len(history) >= options.max_it or not np.isfinite(stepper.residual):
            raise ConvergenceError(_explain(stepper, len(history)))
        if step := next(steps):
            history.append(step)
            _monitor(stepper, len(history), str(step))
            yield step
    if options.converged_reason:
        PETSc.Sys.Print(f"Semismooth Newton converged in {len(history)} steps, with the residual "
                        f"{stepper.residual:.3e}", comm=system.comm)


def _on_one_model(stepper: Stepper) -> Iterator[Step | None]:
    """Steps without end for a linear equation and a quadratic J. None marks the start."""
    stepper.begin_model(stepper.iterate)
    yield None
    patience, step = Patience.on(stepper.system), None
    while not (step and stepper.options.globalised and patience.is_spent(step.step_length)):
        yield (step := stepper.newton_step())
        stepper.check_feasible()
    yield from stepper.interior_point_steps()
    while True:
        yield stepper.newton_step()
        stepper.check_feasible()


def _on_many(stepper: Stepper, warm: bool) -> Iterator[Step | None]:
    """The same for a nonlinear problem: the quick method, and if that stalls the safe one."""
    system, model = stepper.system, stepper.system.model
    if warm:
        # The control's law reads the state if the control multiplies it.
        model.expand(stepper.iterate.state, stepper.iterate.control)
        stepper.iterate = system.with_means(stepper.iterate)
        model.expand(stepper.iterate.state, stepper.iterate.control, stepper.iterate.adjoint)
        system.scales.update()
    for escapes in range(_ESCAPES, -1, -1):
        try:
            stepper.begin_model(system.with_means(stepper.iterate))
            stepper.converged &= system.is_expanded_at(stepper.iterate)
            yield None
            if not (system.forms.expansion.rough and stepper.options.globalised):
                yield from FilterMethod(stepper).steps()
            while stepper.kernel.is_floating:  # The safe method needs a state for each control.
                stepper.begin_model(system.with_means(stepper.iterate), trusted=False)
                yield from FilterMethod(stepper).steps()
            yield from Descent(stepper).steps()
        except Unbalanced as error:
            if not escapes:
                raise
            error.escape(system)
            stepper.iterate = system.first_iterate()


def _explain(stepper: Stepper, steps: int) -> str:
    options, system = stepper.options, stepper.system
    if not np.isfinite(stepper.residual):
        remedy = "The residual is not finite: check the scale of the data and the initial guess"
    elif not options.globalised:
        remedy = "Without its line search Newton can cycle: remove snes_linesearch_type"
    else:
        remedy = "Raise snes_max_it, or start from the solution for a larger alpha or gamma"
        if system.exact_bounds:
            remedy += ". It may be that no control can meet state_bounds"
        if system.forms.expansion.rough:
            remedy += (". A control that multiplies the state's gradient may have no optimum, but "
                       "oscillate ever faster, unless alpha is larger")
    return (f"Semismooth Newton did not converge in {steps} steps (snes_max_it = {options.max_it}):"
            f" the residual is {stepper.residual:.3e}, and snes_rtol = {options.rtol:g}. {remedy}. "
            "last_iterate shows where it ended.")


def _monitor(stepper: Stepper, number: int, text: str) -> None:
    system = stepper.system
    if stepper.options.monitor:
        sizes = [f"{name} {system.total(sets == code):.0f}" for sets, names
                 in zip(system.sets(stepper.iterate), (CONTROL_SETS, STATE_SETS), strict=True)
                 if names is CONTROL_SETS or system.has_state_bounds
                 for code, name in enumerate(names)]
        PETSc.Sys.Print(f"{number:3d} Newton {text} | {', '.join(sizes)}", comm=system.comm)
