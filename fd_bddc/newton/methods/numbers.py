"""Chooses the active sets of the numbers: the ``Real`` controls and the constraints' multipliers.

They are few, and each may act on the whole state, so that Newton's usual choice of sets can cycle.
With the fields eliminated they have a small dense problem of their own, which is solved exactly.
"""

from dataclasses import dataclass

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.newton import parameters
from fd_bddc.problems.laws import ControlLaw

# A kink is located to within so many floats, which is a relative 2e-10.
_KINK_WIDTH = 1 << 20


@dataclass(frozen=True)
class NumberProblem:
    """Find u = law(m) for the numbers, where m is affine in u. Every rank has all the data.

    `control` and `mean` are u and m at the current iterate.
    """

    law: ControlLaw
    control: Floats
    mean: Floats
    argument: Floats
    """The argument of the law from which `control` was computed."""

    def rule(self, change: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """A `NumberRule`: solve with δm = change + slopes δu, and linearise the law there."""
        argument = self._solution(self.mean + change, slopes)
        derivative = self._derivative(argument)
        return self.law(argument) - self.control + derivative @ (self.mean - argument), derivative

    def _solution(self, mean: Floats, slopes: Floats) -> Floats:
        """The argument m that solves m = mean + slopes (law(m) − control), by Newton's method.

        A step that does not halve the residual is cut off just behind the first kink of the law.
        The iterates then follow a path on which the residual shrinks, and which for a convex
        problem leads to the solution.
        """
        def residual(argument: Floats) -> Floats:
            return mean + slopes @ (self.law(argument) - self.control) - argument

        # Noise keeps the path from meeting two kinks at once.
        size = np.linalg.norm(residual(self.argument))
        argument = self.argument + parameters.SMALL_STEP * size * np.random.default_rng(0).random(
            len(mean))
        for _ in range(parameters.CHANGES_OF_NUMBERS * len(mean)):
            norm = np.linalg.norm(rest := residual(argument))
            if not norm > parameters.NULL_GIVEN * size:
                break
            step = np.linalg.solve(np.eye(len(mean)) - slopes @ self._derivative(argument), rest)
            if not np.linalg.norm(residual(argument + step)) < norm / parameters.PROGRESS:
                step *= self._to_kink(argument, step)
                # Only a group's law is curved between its kinks.
                while not self.law.is_entrywise and np.linalg.norm(
                        residual(argument + step)) > norm * (1 + parameters.NULL_GIVEN):
                    step /= 2
            if np.array_equal(argument, argument := argument + step):
                break
        return argument

    def _derivative(self, argument: Floats) -> Floats:
        """du/dm at an argument, as a matrix."""
        law = self.law
        return law.matrix(*law.derivative(law.sets(argument), law(argument)))

    def _to_kink(self, argument: Floats, step: Floats) -> float:
        """The least length of a step at which an active set changes, or 1 if none does.

        It bisects the floats' bit patterns, which finds a tiny length as accurately as a large one.
        """
        sets, ends = self.law.sets(argument), np.array([0.0, 1.0])
        bits = ends.view(np.int64)
        while bits[1] - bits[0] > _KINK_WIDTH:
            middle = bits[:1] + (bits[1] - bits[0]) // 2
            has_changed = (self.law.sets(argument + middle.view(float) * step) != sets).any()
            bits[int(has_changed)] = middle[0]
        return float(ends[1])
