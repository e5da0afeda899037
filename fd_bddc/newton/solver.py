"""The semismooth Newton method."""

from collections.abc import Iterator, Mapping
from functools import partial

import petsctools
from firedrake import ConvergenceError
from petsc4py import PETSc
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from fd_bddc.common import threads
from fd_bddc.common.collective import collect_garbage
from fd_bddc.common.events import event
from fd_bddc.common.memory import reusing
from fd_bddc.newton.driver import Run
from fd_bddc.newton.engines import engine_for
from fd_bddc.newton.errors import Failure
from fd_bddc.newton.linear.solver import LinearSolver
from fd_bddc.newton.methods.iterate import Iterate
from fd_bddc.newton.models.stated import StatedModel
from fd_bddc.newton.options import NewtonOptions
from fd_bddc.newton.results import set_sizes
from fd_bddc.newton.sensitivity.block import SolveBlock
from fd_bddc.newton.sensitivity.differentiator import Differentiator
from fd_bddc.newton.sensitivity.system import Optimum
from fd_bddc.options import Options
from fd_bddc.problems.datum import describe
from fd_bddc.problems.problem import Problem
from fd_bddc.solutions.solution import Solution, Step
from fd_bddc.solutions.tape import recorded_as_fixed
from fd_bddc.solutions.taped_inputs import TapedInputs
from fd_bddc.solutions.transfer import Guess


class SemismoothNewton:
    """Solves a control problem, steady or in time, for any α, β and γ.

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
            raise ValueError(f"problem = {describe(problem)} is not a ControlProblem, a "
                             "VariationalControlProblem or a TransientControlProblem. Create one "
                             "first.")
        self.problem = problem
        given = petsctools.flatten_parameters(dict(solver_parameters or {}))
        if options_prefix is not None:
            prefix = options_prefix.removesuffix("_") + "_" if options_prefix else ""
            given |= {key.removeprefix(prefix): value
                      for key, value in PETSc.Options().getAll().items() if key.startswith(prefix)}
        self._given = given
        self._options = NewtonOptions.parse(given)
        self._threads = threads.available(problem.V.comm, Options.parse(given).threads)
        self._engine = engine_for(problem._statement, given, options_prefix, appctx,
                                  self._options.ksp_ew)
        self._linear = self._engine.linear
        #: The latest solve, and the user's J once that has ended well.
        self._last: tuple[StatedModel, Run, float | None] | None = None
        self._differentiator = Differentiator(problem, self._engine, self._options.rtol,
                                              self._threads)

    def __repr__(self) -> str:
        """A summary. It does not communicate, so one rank alone may print it."""
        options = f", {self._given}" if self._given else ""
        return f"SemismoothNewton({self.problem!r}{options})"

    @event("NewtonSolve")
    def solve(self, initial_guess: Solution | None = None) -> Solution:
        """Solve from the problem's first guess, or from a solution on any mesh of the domain.

        While pyadjoint is taping, the solve goes on the tape, and can be replayed and
        differentiated.

        Raises
        ------
        ValueError
            If a datum has been changed to a value that the problem does not allow.
        firedrake.ConvergenceError
            If Newton or a linear solve fails. `last_iterate` then shows where.
        """
        inputs = self._taped_inputs()
        self._finish(initial_guess)
        return self._result(inputs)

    def steps(self, initial_guess: Solution | None = None) -> Iterator[Solution]:
        """`solve`, one step at a time: yields each iterate, and the solution last."""
        run = self._run(initial_guess)
        while self._advance(run):
            yield self.last_iterate

    @property
    def last_iterate(self) -> Solution:
        """Where the latest solve stands, even if it failed or was interrupted. Collective."""
        if self._last is None:
            raise ValueError("There is no iterate yet. Call solve first.")
        return recorded_as_fixed(self._solution(), "an iterate of SemismoothNewton",
                                 self.problem._statement.inputs)

    def _end(self) -> tuple[StatedModel, Iterate]:
        """The model and the iterate of `last_iterate`."""
        assert self._last
        return self._last[0], self._last[1].iterate

    @no_annotations
    def _paper_system(self, parameters: Mapping[str, object] | None = None) -> PETSc.KSP:
        """A KSP of its own, set up for the latest linear system in the paper's four fields.

        It has this solver's options, with `parameters` laid over them. The solver is not changed.
        """
        if not isinstance(self._linear, LinearSolver):
            raise ValueError("solver has a problem in time, whose Newton systems are no single "
                             "form. Give the solver of a steady problem.")
        return self._linear.paper_system(parameters or {})

    @event("NewtonSolve")
    def _solve_once(self, guess: Solution | Guess | None) -> Solution:
        """`solve`, for a solver that is not used again. It frees the factors before the solution is
        made, which lowers the peak memory."""
        inputs = self._taped_inputs()
        self._finish(guess)
        self._linear.release()
        collect_garbage(self.problem.V.comm)
        return self._result(inputs)

    @no_annotations
    def _solution(self) -> Solution:
        assert self._last
        model, run, misfit = self._last
        return self._engine.solution(model, run.iterate, run.history, misfit)

    def _taped_inputs(self) -> TapedInputs | None:
        return TapedInputs(self.problem._statement.inputs) if annotate_tape() else None

    def _result(self, inputs: TapedInputs | None) -> Solution:
        """The solution of the solve that has just ended. With `inputs`, it goes on the tape."""
        solution = self._solution()
        if inputs is None:
            return solution
        return SolveBlock(inputs, solution, self._differentiator.optimum(*self._end()),
                          self._replay, self._differentiator).record(solution)

    def _replay(self, guess: Solution | None) -> tuple[Solution, Optimum]:
        """A solve for the tape. It leaves `last_iterate` alone."""
        last = self._last
        try:
            self._finish(guess)
            return self._solution(), self._differentiator.optimum(*self._end())
        finally:
            self._last = last

    def _finish(self, guess: Solution | Guess | None) -> None:
        run = self._run(guess)
        with reusing(self._engine.array_bytes):
            while self._advance(run):
                pass

    def _advance(self, run: Iterator[Step]) -> bool:
        """Take the next step, unless the solve has ended."""
        with stop_annotating(), threads.using(self._threads):
            return next(run, None) is not None

    def _run(self, guess: Solution | Guess | None) -> Iterator[Step]:
        """Yields each step, and raises unless the last one converged."""
        if not isinstance(guess, Solution | Guess | None):
            raise ValueError(f"initial_guess = {describe(guess)} is not a Solution. Give the "
                             "result of an earlier solve, or None.")
        try:
            model = self._model()
            run = Run(model, self._options,
                      partial(self._engine.iterate, model, guess) if guess else None)
            self._last = model, run, None
            self._monitor(f"residual {run.iterate.residual:.3e}")
            for step in run.steps():
                self._monitor(str(step))
                yield step
        except Failure as failure:
            raise ConvergenceError(str(failure)) from None
        self._last = model, run, self._engine.verified_misfit(model, run.iterate)
        if self._options.converged_reason:
            residual = run.history[-1].residual if run.history else run.iterate.residual
            PETSc.Sys.Print(f"Semismooth Newton converged in {len(run.history)} steps, with the "
                            f"residual {residual:.3e}", comm=model.comm)

    @event("NewtonReadData")
    def _model(self) -> StatedModel:
        self._differentiator.forget()
        return self._engine.model()

    def _monitor(self, text: str) -> None:
        if self._options.monitor and self._last:
            model, run, _ = self._last
            sizes = set_sizes(model, run.iterate)
            PETSc.Sys.Print(f"{len(run.history):3d} Newton {text} | {sizes}", comm=model.comm)
