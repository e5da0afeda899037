"""What a solver keeps between its solves, for a steady problem and for one in time."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from fd_bddc.newton.in_time.model import TransientModel
from fd_bddc.newton.in_time.results import iterate_in_time, solution_in_time
from fd_bddc.newton.in_time.solver import SolverInTime
from fd_bddc.newton.in_time.step_forms import StepForms
from fd_bddc.newton.linear.solver import LinearSolver
from fd_bddc.newton.methods.iterate import Iterate
from fd_bddc.newton.models.assembled import AssembledModel
from fd_bddc.newton.models.forms import OptimalityForms
from fd_bddc.newton.models.nonlinear import NonlinearModel
from fd_bddc.newton.models.stated import StatedModel
from fd_bddc.newton.models.tracking import TrackingModel
from fd_bddc.newton.models.variational import QuadraticModel
from fd_bddc.newton.results import solution_of, verified_misfit
from fd_bddc.newton.warm_start import iterate_of
from fd_bddc.problems.statement import Statement
from fd_bddc.problems.transient import StatementInTime
from fd_bddc.solutions.solution import Solution, Step
from fd_bddc.solutions.transfer import Guess

_Model = TypeVar("_Model", bound=StatedModel)


class Engine(ABC, Generic[_Model]):
    """The compiled forms and the linear solver. It makes a model for each solve, and converts
    between that model's iterates and users' solutions."""

    linear: LinearSolver | SolverInTime
    array_bytes = 0
    """The size of the arrays that a solve makes and frees all the time, if that is large."""

    @abstractmethod
    def model(self) -> _Model:
        """A model for the problem's data as they are now."""

    @abstractmethod
    def iterate(self, model: _Model, guess: Solution | Guess) -> Iterate:
        """The iterate from which a warm start begins."""

    @abstractmethod
    def verified_misfit(self, model: _Model, iterate: Iterate) -> float | None:
        """Check an answer against the user's own forms. Returns J, if that check has found it."""

    @abstractmethod
    def solution(self, model: _Model, iterate: Iterate, history: list[Step],
                 misfit: float | None) -> Solution:
        """The `Solution` that users see, for an iterate. `misfit` is J there, if that is known."""


def engine_for(statement: Statement | StatementInTime, given: Mapping[str, object],
               prefix: str | None, appctx: dict[str, object] | None,
               chooses_tolerance: bool) -> Engine[Any]:
    if isinstance(statement, StatementInTime):
        return _InTime(statement, SolverInTime(statement.step.V, given, chooses_tolerance))
    forms = OptimalityForms(statement)
    return _Steady(forms, LinearSolver(forms, given, prefix, appctx, chooses_tolerance))


class _Steady(Engine[AssembledModel]):
    linear: LinearSolver
    iterate = staticmethod(iterate_of)
    verified_misfit = staticmethod(verified_misfit)
    solution = staticmethod(solution_of)

    def __init__(self, forms: OptimalityForms, linear: LinearSolver) -> None:
        self.forms, self.linear = forms, linear

    def model(self) -> AssembledModel:
        forms, data = self.forms, self.forms.statement.read()
        kind = (TrackingModel if data.tracking else QuadraticModel if forms.expansion.exact
                else NonlinearModel)
        return kind(forms, data, self.linear)


class _InTime(Engine[TransientModel]):
    linear: SolverInTime

    def __init__(self, statement: StatementInTime, linear: SolverInTime) -> None:
        self._statement, self.linear = statement, linear
        self._forms = [StepForms(part, statement.rate)
                       for part in (statement.step, statement.final) if part]
        self.array_bytes = 16 * len(statement.moments) * self._forms[0].sizes[0]

    def model(self) -> TransientModel:
        self.linear.release()
        return TransientModel(self._statement, self._forms, self.linear)

    def iterate(self, model: TransientModel, guess: Solution | Guess) -> Iterate:
        assert isinstance(guess, Solution)
        return iterate_in_time(model, guess)

    def verified_misfit(self, model: TransientModel, iterate: Iterate) -> None:
        model.verify(iterate.state, iterate.control, iterate.adjoint)

    def solution(self, model: TransientModel, iterate: Iterate, history: list[Step],
                 misfit: float | None) -> Solution:
        return solution_in_time(model, iterate, history)
