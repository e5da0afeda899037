"""The semismooth Newton method."""

from collections.abc import Iterator, Mapping

import petsctools
from petsc4py import PETSc
from pyadjoint import no_annotations, stop_annotating

from fd_bddc.common.collective import collect_garbage
from fd_bddc.common.events import event
from fd_bddc.newton.forms import OptimalityForms
from fd_bddc.newton.iteration import iterate
from fd_bddc.newton.linear_solver import LinearSolver
from fd_bddc.newton.options import NewtonOptions
from fd_bddc.newton.steps import Stepper
from fd_bddc.newton.system import Iterate, OptimalitySystem
from fd_bddc.options import Options
from fd_bddc.problems.datum import describe
from fd_bddc.problems.problem import Problem
from fd_bddc.solutions.solution import Solution, Step
from fd_bddc.solutions.tape import recorded
from fd_bddc.solutions.transfer import Guess


class SemismoothNewton:
    """Solves a `ControlProblem` or a `VariationalControlProblem`, for any α, β and γ.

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
    def __init__(self, problem: Problem, solver_parameters: Mapping[str, object] | None = None,
                 options_prefix: str | None = None,
                 appctx: dict[str, object] | None = None) -> None:
        if not isinstance(problem, Problem):
            raise ValueError(f"problem = {describe(problem)} is not a ControlProblem or a "
                             "VariationalControlProblem. Create one first.")
        self.problem = problem
        given = petsctools.flatten_parameters(dict(solver_parameters or {}))
        if options_prefix is not None:
            prefix = options_prefix.removesuffix("_") + "_" if options_prefix else ""
            given |= {key.removeprefix(prefix): value
                      for key, value in PETSc.Options().getAll().items() if key.startswith(prefix)}
        self._given = given
        self._options = NewtonOptions.parse(given)
        Options.parse(given)
        self._forms = OptimalityForms(problem._statement)
        self._linear = LinearSolver(self._forms, given, options_prefix, appctx,
                                    self._options.ksp_ew)
        self._last: tuple[OptimalitySystem, Iterate, list[Step]] | None = None

    def __repr__(self) -> str:
        """A summary. It does not communicate, so one rank alone may print it."""
        options = f", {self._given}" if self._given else ""
        return f"SemismoothNewton({self.problem!r}{options})"

    @event("NewtonSolve")
    def solve(self, initial_guess: Solution | None = None) -> Solution:
        """Solve from the problem's first guess, or from a solution on any mesh of the domain.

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
        system, last, history = self._last
        with stop_annotating():
            solution = system.solution(last, history)
        return recorded(solution, system.statement.inputs)

    @no_annotations
    def _paper_system(self, parameters: Mapping[str, object] | None = None) -> PETSc.KSP:
        """A KSP of its own, set up for the latest linear system in the paper's four fields.

        It has this solver's options, with `parameters` laid over them. The solver is not changed.
        """
        return self._linear.paper_system(parameters or {})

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
        if not isinstance(guess, Solution | Guess | None):
            raise ValueError(f"initial_guess = {describe(guess)} is not a Solution. Give the "
                             "result of an earlier solve, or None.")
        system = OptimalitySystem(self._forms)
        start, warm = _start(system, guess)
        stepper, history = Stepper(system, start, self._linear, self._options), list[Step]()
        self._last = system, start, history
        del start
        for step in iterate(stepper, warm, history):
            self._last = system, stepper.iterate, history
            yield step
        system.verify(stepper.iterate)
        self._last = system, stepper.iterate, history


def _start(system: OptimalitySystem, guess: Solution | Guess | None) -> tuple[Iterate, bool]:
    """The first iterate, and whether it comes from the guess."""
    first = system.first_iterate()
    # If the data are all zero, there is no scale on which a guess could become converged.
    if guess is None or not (system.scales.size(first.state) or system.residual(first).any()):
        return first, False
    del first
    if isinstance(guess, Solution):
        guess = Guess.of(guess)
    state, adjoint, *multiplier = guess.on(system.statement.V)
    if multiplier and system.has_state_bounds and (system.exact_bounds or not guess.penalised):
        return system.iterate(state, adjoint, *multiplier), True
    return system.iterate(state, adjoint), True
