"""Chooses the sets of the few controls that are numbers, by solving their own small problem."""

from dataclasses import dataclass

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.newton import parameters
from fd_bddc.problems.laws import ControlLaw

# A kink is located to within so many floats, which is a relative 2e-10.
_KINK_WIDTH = 1 << 20


@dataclass(frozen=True)
class NumberProblem:
    """u = law(m), where m is an affine function of u. Every rank has all of it."""

    law: ControlLaw
    control: Floats
    mean: Floats
    argument: Floats
    """That which gave the control."""

    def rule(self, change: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """A `NumberRule`: the law, made linear about the solution."""
        argument = self._solution(self.mean + change, slopes)
        derivative = self._derivative(argument)
        return self.law(argument) - self.control + derivative @ (self.mean - argument), derivative

    def _solution(self, mean: Floats, slopes: Floats) -> Floats:
        """The law's argument, by Newton's method.

        A step that does not halve the residual ends just behind the first kink. That follows a
        path on which the residual shrinks, and which for a convex problem leads to the solution.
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
        law = self.law
        return law.matrix(*law.derivative(law.sets(argument), law(argument)))

    def _to_kink(self, argument: Floats, step: Floats) -> float:
        """The least length at which a set has changed, or 1. Floats are bisected by their bits."""
        sets, ends = self.law.sets(argument), np.array([0.0, 1.0])
        bits = ends.view(np.int64)
        while bits[1] - bits[0] > _KINK_WIDTH:
            middle = bits[:1] + (bits[1] - bits[0]) // 2
            has_changed = (self.law.sets(argument + middle.view(float) * step) != sets).any()
            bits[int(has_changed)] = middle[0]
        return float(ends[1])
