"""A Newton system in time with its numbers: the static Real controls, and the multipliers."""

from collections.abc import Callable

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.newton import parameters
from fd_bddc.newton.in_time.system import System
from fd_bddc.newton.models.interface import NumberRule, Rows

#: Solves the `System`, in which the numbers are held, for a load and to a relative tolerance.
Solve = Callable[[Floats, float], Floats]


class NumberSolver:
    """Eliminates the numbers by a Schur complement, which is kept as long as the system stays.

    Making it takes one solve for each number that can move: the fields' response to that number.
    """

    def __init__(self, system: System, solve: Solve, rtol: float) -> None:
        self._system, model, law = system, system.model, system.model.control_law
        controls = model.controls
        self._movable = np.flatnonzero(controls.numbers_of(np.less(law.lower, law.upper)))
        #: dm/dn with all fields eliminated: the Schur complement.
        self._slopes = -np.diag(parameters.PROXIMAL * controls.numbers_of(model.shift))
        self._responses = np.empty((len(self._movable), system.size))
        for number, response in zip(self._movable, self._responses, strict=True):
            rows = self._rows_of(np.eye(controls.count)[number])
            response[:] = solve(system.load(rows), min(rtol, parameters.CAUTION ** 2))
            self._slopes[:, number] += self._means(response, rows[2])

    def solve(self, solve: Solve, rows: Rows, rule: NumberRule,
              rtol: float) -> tuple[Floats, Floats]:
        """Solve with the numbers following a `rule`. Returns the `System`'s vector, and all of
        δu."""
        system, model = self._system, self._system.model
        x = solve(load := system.load(rows), rtol)
        shift, derivative = rule(means := self._means(x, rows[2]), self._slopes)
        matrix = np.eye(len(means)) - derivative @ self._slopes
        pull, numbers, goal = shift + derivative @ means, np.zeros(len(means)), None
        for left in reversed(range(parameters.REFINEMENTS + 1)):
            # All ranks must take the very same numbers.
            change = model.comm.bcast(np.linalg.solve(matrix, pull))
            x += change[self._movable] @ self._responses
            more = self._rows_of(numbers := numbers + change)
            system.multiply(x, image := np.empty(system.size))
            residual = load + (own := system.load(more)) - image
            goal = goal or rtol * (self._norm(load) + self._norm(own))
            if not (left and (norm := self._norm(residual)) > goal):
                break
            x += (dx := solve(residual, min(goal / norm, parameters.NEAR_TOLERANCE)))
            pull = derivative @ self._means(dx, 0 * rows[2])
        return x, model.controls.with_numbers(system.control(x, rows[2] + more[2])[0], numbers)

    def _rows_of(self, numbers: Floats) -> Rows:
        """What a change of the numbers adds to the right-hand side."""
        linearisation = self._system.linearisation
        control = linearisation.model.controls.with_numbers(0.0, numbers)
        return [*(-row for row in linearisation.apply(0.0, 0.0, control)),
                linearisation.means(0.0, 0.0, control)]

    def _means(self, x: Floats, third: Floats) -> Floats:
        """δm of the numbers, for a solution x of the `System` and the controls' row `third`."""
        system = self._system
        state, adjoint, _ = system.parts(x)
        return system.model.controls.numbers_of(
            third + system.linearisation.means(state, adjoint, system.control(x, third)[0]))

    def _norm(self, rows: Floats) -> float:
        return self._system.model.total((self._system.weights * rows) ** 2) ** 0.5
