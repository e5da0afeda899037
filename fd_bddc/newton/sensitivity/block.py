"""A solve as a block on pyadjoint's tape."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import firedrake as fd
from pyadjoint.block_variable import BlockVariable

from fd_bddc.common.arrays import Floats
from fd_bddc.common.events import event
from fd_bddc.newton.sensitivity.differentiator import Differentiator
from fd_bddc.newton.sensitivity.graph import NodeValues
from fd_bddc.newton.sensitivity.system import Optimum
from fd_bddc.solutions.active_sets import as_function
from fd_bddc.solutions.solution import Solution
from fd_bddc.solutions.tape import ResultBlock, gradient_values, made_like, results_of
from fd_bddc.solutions.taped_inputs import TapedInputs, no_derivative_by, values_as


class SolveBlock(ResultBlock):
    """It replays the solve, and has its tangent and its adjoint.

    A problem reads the user's own Functions. So these hold the tape's values while the block works.
    """

    def __init__(self, inputs: TapedInputs, solution: Solution, optimum: Optimum,
                 solve: Callable[[Solution | None], tuple[Solution, Optimum]],
                 differentiator: Differentiator) -> None:
        """`solve` takes a first guess. It reads the problem's data as they are at the time."""
        super().__init__(inputs, "SemismoothNewton.solve")
        self._optimum, self._solve, self._differentiator = optimum, solve, differentiator
        # Every replay starts from here, so its result does not depend on the replays before it.
        self._guess = solution

    def replay(self, values: Sequence[Floats]) -> dict[Any, Floats]:
        with self.inputs.holding(values):
            try:
                solution, self._optimum = self._solve(self._guess)
            except fd.ConvergenceError:
                # On a problem that is not convex, a warm start can fail where a cold one does not.
                solution, self._optimum = self._solve(None)
        return results_of(solution)

    @event("NewtonDerivative")
    def prepare_evaluate_adj(self, inputs: object, adj_inputs: Sequence[Any],
                             relevant: Sequence[tuple[int, BlockVariable]]) -> dict[int, Floats]:
        functions = [self._function(position) for position, _ in relevant]
        weights: NodeValues = {key: gradient_values(weight, self.results[key]) for key, weight
                               in zip(self.results, adj_inputs, strict=True) if weight is not None}
        with self.inputs.holding(self.values), self._differentiator.at(self._optimum) as derivative:
            gradients = derivative.adjoint(functions, weights)
        return {position: gradient for (position, _), gradient
                in zip(relevant, gradients, strict=True)}

    def evaluate_adj_component(self, inputs: object, adj_inputs: object, variable: BlockVariable,
                               position: int, prepared: dict[int, Floats]) -> Any:
        return as_function(variable.output.function_space().dual(), prepared[position], "gradient")

    @event("NewtonDerivative")
    def prepare_evaluate_tlm(self, inputs: object, tlm_inputs: Sequence[Any],
                             _: object) -> NodeValues:
        given = [(self._function(position), change) for position, change in enumerate(tlm_inputs)
                 if change is not None]
        with self.inputs.holding(self.values), self._differentiator.at(self._optimum) as derivative:
            return derivative.tangent([function for function, _ in given],
                                      [values_as(function, change) for function, change in given])

    def evaluate_tlm_component(self, inputs: object, tlm_inputs: object, variable: BlockVariable,
                               position: int, prepared: NodeValues) -> Any:
        key, values = list(self.results.items())[position]
        return made_like(variable.output, prepared.get(key, 0 * values))

    def prepare_evaluate_hessian(self, *_: object) -> NoReturn:
        raise NotImplementedError(
            "fd_bddc has no second derivatives of SemismoothNewton.solve. Use a method that needs "
            'only gradients, such as minimize(..., method="L-BFGS-B").')

    def _function(self, position: int) -> Any:
        """The input at a position, if there is a derivative by it."""
        given = self.inputs.taped[position]
        if not isinstance(given, fd.Function | fd.Cofunction):
            raise no_derivative_by(given)
        return given
