"""The semismooth Newton method."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import petsctools
from firedrake import ConvergenceError
from petsc4py import PETSc
from pyadjoint import no_annotations, stop_annotating

from fd_bddc.common import Floats, anywhere, collect_garbage, event
from fd_bddc.optimisation.active_sets import CONTROL_SETS, STATE_SETS
from fd_bddc.optimisation.forms import OptimalityForms
from fd_bddc.optimisation.interior_point import interior_point_steps
from fd_bddc.optimisation.line_search import NewtonLine, balance
from fd_bddc.optimisation.linear_solver import LinearSolver
from fd_bddc.optimisation.newton_options import NewtonOptions
from fd_bddc.optimisation.problem import ControlProblem
from fd_bddc.optimisation.solution import Solution, Step
from fd_bddc.optimisation.system import Iterate, OptimalitySystem
from fd_bddc.optimisation.tape import recorded
from fd_bddc.optimisation.transfer import Guess
from fd_bddc.options import Options

# Newton crawls, and the interior-point method takes over, after this many steps shorter than ½.
# Without state bounds Newton recovers soon, and its steps are the cheaper ones.
_PATIENCE, _PATIENCE_WITH_STATE_BOUNDS = 40, 5


class SemismoothNewton:
    """Solves a `ControlProblem`, from any start and for any α, β and γ.

    Parameters
    ----------
    problem
        The problem. Its Constants and Functions may change between solves.
    solver_parameters
        Newton's ``snes_`` options, and those of the linear solver, laid over the defaults.
        So ``{"pc_type": "lu"}`` gives a direct solve.
    options_prefix
        The prefix under which options are also read from the command line.
    appctx
        Passed on to the preconditioner.
    """

    @event("NewtonCreate")
    @no_annotations
    def __init__(self, problem: ControlProblem, solver_parameters: Mapping[str, Any] | None = None,
                 options_prefix: str | None = None, appctx: dict[str, Any] | None = None) -> None:
        if not isinstance(problem, ControlProblem):
            raise ValueError(f"problem = {problem!r} is not a ControlProblem. Create one first.")
        self.problem = problem
        given = petsctools.flatten_parameters(dict(solver_parameters or {}))
        if options_prefix is not None:
            prefix = options_prefix.removesuffix("_") + "_" if options_prefix else ""
            given |= {key.removeprefix(prefix): value
                      for key, value in PETSc.Options().getAll().items() if key.startswith(prefix)}
        self._options = NewtonOptions.parse(given)
        Options.parse(given)
        self._forms = OptimalityForms(problem)
        self._linear = LinearSolver(self._forms, given, options_prefix, appctx)
        self._last: tuple[OptimalitySystem, Iterate, list[Step]] | None = None

    @event("NewtonSolve")
    def solve(self, initial_guess: Solution | None = None) -> Solution:
        """Solve from zero, or from a solution on this or another mesh of the domain.

        Raises
        ------
        ValueError
            If a datum has been changed to a value that the problem does not allow.
        firedrake.ConvergenceError
            If Newton or a linear solve fails. `last_iterate` then shows where.
        """
        with stop_annotating():
            for _ in self._run(initial_guess):
                pass
        return self.last_iterate

    def steps(self, initial_guess: Solution | None = None) -> Iterator[Solution]:
        """`solve`, one step at a time: yields each iterate, and the solution last."""
        advance = no_annotations(next)
        run = self._run(initial_guess)
        while advance(run, None):
            yield self.last_iterate

    @property
    def last_iterate(self) -> Solution:
        """Where the latest solve stands, even if it failed or was interrupted. Collective."""
        if self._last is None:
            raise ValueError("There is no iterate yet. Call solve first.")
        return recorded(no_annotations(Solution._from_iterate)(*self._last), self.problem._inputs)

    @event("NewtonSolve")
    def _solve_once(self, guess: Solution | Guess | None) -> Solution:
        """`solve`, which ends the solver: the solution takes the memory of its factors."""
        with stop_annotating():
            for _ in self._run(guess):
                pass
        del self._linear
        collect_garbage(self.problem.V.comm)
        return self.last_iterate

    def _run(self, guess: Solution | Guess | None) -> Iterator[Step]:
        """Yields each step, and raises unless the last one converged."""
        options, history = self._options, list[Step]()
        system, iterate = self._start(guess)
        residual, converged = self._measure(system, iterate, False, np.inf)
        steps = self._steps(system, iterate, history)
        if options.monitor:
            _monitor(system, iterate, 0, f"residual {residual:.3e}")
        self._last = system, iterate, history
        while not converged:
            if len(history) >= options.max_it or not np.isfinite(residual):
                raise ConvergenceError(self._explain(history, residual))
            previous = iterate.control_sets, iterate.state_sets
            iterate, length, iterations, method = next(steps)
            settled = not anywhere(system.comm, iterate.sets_differ(*previous))
            residual, converged = self._measure(system, iterate, settled, residual)
            converged &= method == "newton"
            history.append(Step(residual, length, iterations, method))
            self._last = system, iterate, history
            if options.monitor:
                _monitor(system, iterate, len(history), str(history[-1]))
            yield history[-1]
        if options.converged_reason:
            PETSc.Sys.Print(f"Semismooth Newton converged in {len(history)} steps, with the "
                            f"residual {residual:.3e}", comm=system.comm)

    def _start(self, guess: Solution | Guess | None) -> tuple[OptimalitySystem, Iterate]:
        if not isinstance(guess, Solution | Guess | None):
            raise ValueError(f"initial_guess = {guess!r} is not a Solution. Give the result of an "
                             "earlier solve, or None.")
        system = OptimalitySystem(self.problem, self._forms)
        zero = system.iterate(0, 0)
        # If the data are all zero, there is no scale on which a guess could become converged.
        if guess is None or not (system.size(zero) or system.residual(zero)):
            return system, zero
        del zero
        if isinstance(guess, Solution):
            guess = Guess(guess.state, guess.adjoint)
        return system, system.iterate(*guess.on(self.problem.V))

    def _steps(self, system: OptimalitySystem, iterate: Iterate,
               history: list[Step]) -> Iterator[tuple[Iterate, float, int, str]]:
        """Iterates without end. The caller assembles each one's residual, and records it."""
        options = self._options
        patience = _PATIENCE_WITH_STATE_BOUNDS if system.has_state_bounds else _PATIENCE
        while True:
            if (balanced := balance(system, iterate)) is not iterate:
                system.residual(iterate := balanced)
            system.linearise(iterate)
            *step, iterations = self._solve(system, self._forcing(system, history))
            line = NewtonLine(system, iterate, *step)
            # The first step is whole: it satisfies the adjoint equation, as the search assumes.
            length = line.minimiser() if history and options.globalised else 1.0
            iterate = line.walk(length)
            del line, step
            yield iterate, length, iterations, "newton"
            if length < 0.5 and (patience := patience - 1) == 0:
                rescue = interior_point_steps(system, iterate, lambda: self._solve(system, 1e-7))
                for iterate, length, iterations in rescue:
                    yield iterate, length, iterations, "interior point"
                    if history[-1].residual <= options.rtol:
                        break

    def _solve(self, system: OptimalitySystem, rtol: float) -> tuple[Floats, Floats, int]:
        return self._linear.solve(system.right_hand_side, rtol if self._options.ksp_ew else None)

    def _forcing(self, system: OptimalitySystem, history: list[Step]) -> float:
        """The Krylov tolerance: loose while the sets move, and then just tight enough to finish."""
        if system.has_state_bounds:
            return 1e-11  # 1/γ amplifies the error, which would cost Newton steps.
        residual = history[-1].residual if history else 1
        if residual > 1e-2:
            return 1e-4
        return float(np.clip(1e-3 * self._options.rtol / residual, 1e-10, 1e-4))

    def _measure(self, system: OptimalitySystem, iterate: Iterate, settled: bool,
                 before: float) -> tuple[float, bool]:
        """The relative residual, and whether it is small enough.

        Round-off is allowed for once the sets have `settled`, or the residual has stopped falling.
        """
        norm = system.residual(iterate)
        size = system.size(iterate) or norm or 1
        residual = float(norm / size)
        goal = max(self._options.rtol * size, self._options.atol)
        if norm > goal and (settled or before / 2 < residual < 1e-4):
            return residual, system.residual_above_round_off(iterate) <= goal
        return residual, norm <= goal

    def _explain(self, history: list[Step], residual: float) -> str:
        if not np.isfinite(residual):
            remedy = "The residual is not finite: check the scale of the data and the initial guess"
        elif not self._options.globalised:
            remedy = "Without its line search Newton can cycle: remove snes_linesearch_type"
        else:
            remedy = "Raise snes_max_it, or start from the solution for a larger alpha or gamma"
        return (f"Semismooth Newton did not converge in {len(history)} steps (snes_max_it = "
                f"{self._options.max_it}): the residual is {residual:.3e}, and snes_rtol = "
                f"{self._options.rtol:g}. {remedy}. last_iterate shows where it ended.")


def _monitor(system: OptimalitySystem, iterate: Iterate, number: int, text: str) -> None:
    sizes = [f"{name} {system.total(sets == code):.0f}"
             for sets, names in zip(system.sets(iterate), (CONTROL_SETS, STATE_SETS), strict=True)
             if names is CONTROL_SETS or system.has_state_bounds
             for code, name in enumerate(names)]
    PETSc.Sys.Print(f"{number:3d} Newton {text} | {', '.join(sizes)}", comm=system.comm)
