"""What a solver keeps between the derivatives of its solutions."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from firedrake import ConvergenceError
from pyadjoint import stop_annotating

from fd_bddc.common import threads
from fd_bddc.common.memory import reusing
from fd_bddc.newton.engines import Engine
from fd_bddc.newton.errors import Failure
from fd_bddc.newton.methods.iterate import Iterate
from fd_bddc.newton.models.stated import StatedModel
from fd_bddc.newton.sensitivity.dependence import Dependence, DependenceInTime
from fd_bddc.newton.sensitivity.derivative import Derivative
from fd_bddc.newton.sensitivity.results import add_results
from fd_bddc.newton.sensitivity.system import Optimum, SystemAtOptimum
from fd_bddc.problems.problem import Problem
from fd_bddc.problems.transient import StatementInTime


class Differentiator:
    """It shares the solver's engine, and so its linear solver and that solver's set-up.

    Only the engine's latest model is valid. If that belongs to the optimum that is asked for, it
    serves again, and so do the factors of an earlier derivative there.
    """

    def __init__(self, problem: Problem, engine: Engine[Any], rtol: float, threads: int) -> None:
        self._statement, self._pointwise = problem._statement, problem._pointwise
        self._engine, self._rtol, self._threads = engine, rtol, threads
        self._system: SystemAtOptimum | None = None

    def forget(self) -> None:
        """Take note that the engine is about to make another model."""
        self._system = None

    def optimum(self, model: StatedModel, iterate: Iterate) -> Optimum:
        """The end of the engine's latest solve, in the form that `at` takes."""
        self._system = SystemAtOptimum(model, Optimum.of(model, iterate), self._rtol)
        return self._system.optimum

    @contextmanager
    def at(self, optimum: Optimum) -> Iterator[Derivative]:
        """The derivative at an optimum. The problem must have the data that gave it."""
        try:
            with stop_annotating(), threads.using(self._threads), reusing(self._engine.array_bytes):
                if self._system and self._system.optimum is optimum:
                    self._statement.read()  # Another solver may have read other data since.
                else:
                    self.forget()
                    self._system = SystemAtOptimum(self._engine.model(), optimum, self._rtol)
                derivative = Derivative(self._system, self._dependence)
                add_results(derivative.graph, self._statement)
                yield derivative
        except Failure as failure:
            raise ConvergenceError(str(failure)) from None

    @cached_property
    def _dependence(self) -> Dependence:
        if isinstance(self._statement, StatementInTime):
            return DependenceInTime(self._statement, self._pointwise)
        return Dependence(self._statement, self._pointwise)
