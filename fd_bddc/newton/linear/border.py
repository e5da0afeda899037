"""Newton systems with a few more unknowns, which are coupled to all of the matrix's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.newton.models.interface import NumberRule, Rows

Operator = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Border:
    """K x = b + Σ nₖ eₖ, where the numbers n follow a rule from m = pull + R n + weights (eₖ·x)."""

    movable: Indices
    """The numbers that may change. Only they have an eₖ."""
    effects: list[list[sparse.csr_array]]
    """For each of them, the `packed` rows of eₖ."""
    weights: Floats
    corner: Floats
    """R."""

    @staticmethod
    def packed(rows: Rows) -> list[sparse.csr_array]:
        return [sparse.csr_array(row[None]) for row in rows]


class BorderedSolver:
    """Generalised conjugate residuals, with the exact inverse for an approximate K as preconditioner.

    That needs K⁻¹eₖ only roughly, and once for each matrix. It meets the numbers' own equations
    exactly, and so does every iterate. Only the residual of K's rows is left to be minimised.
    """

    def __init__(self, comm: MPI.Comm, border: Border, effects: sparse.csr_array, factor: float,
                 responses: Floats) -> None:
        """`effects` and `responses` have a row for each eₖ and K⁻¹eₖ. `factor` multiplies K and eₖ."""
        self.border, self._comm = border, comm
        self._effects, self._responses = effects, responses
        self._weights = border.weights[border.movable] / factor
        #: dm/dn, if x follows.
        self._slopes = border.corner.copy()
        self._slopes[np.ix_(border.movable, border.movable)] += self._weights[:, None] * (
            comm.allreduce(np.array([effects @ response for response in responses]).T))

    def solve(self, multiply: Operator, invert: Operator, b: Floats, pull: Floats, rule: NumberRule,
              rtol: float, most: int) -> tuple[Floats, Floats] | None:
        """x and n, or None if they take more than `most` iterations.

        `multiply` is K, and `invert` is roughly its inverse. Both make new arrays.
        """
        movable, effects = self.border.movable, self._effects
        x = invert(b)
        means = pull + self._means(x)
        shift, derivative = rule(means, self._slopes)
        matrix = np.eye(len(means)) - derivative @ self._slopes

        def completed(x: Floats, load: Floats) -> list[Floats]:
            """x and n that meet the numbers' equations, and what they make of K's rows."""
            # All ranks must take the very same numbers.
            n = self._comm.bcast(np.linalg.solve(matrix, load))
            x += n[movable] @ self._responses
            return [x, n, multiply(x) - n[movable] @ effects]

        x, n, image = completed(x, shift + derivative @ means)
        residual = b - image
        natural = abs(shift + derivative @ pull)[movable] @ abs(effects)
        goal = rtol * (self._norm(b) + self._norm(natural) or self._norm(residual))
        earlier: list[list[Floats]] = []
        while not (norm := self._norm(residual)) <= goal:
            if len(earlier) == most or not np.isfinite(norm):
                return None
            step = completed(dx := invert(residual), derivative @ self._means(dx))
            for other in earlier:
                weight = self._comm.allreduce(other[2] @ step[2])
                for new, old in zip(step, other, strict=True):
                    new -= weight * old
            size = self._norm(step[2])
            earlier.append([part / size for part in step])
            dx, dn, image = earlier[-1]
            length = self._comm.allreduce(image @ residual)
            x, n, residual = x + length * dx, n + length * dn, residual - length * image
        return x, n

    def _means(self, x: Floats) -> Floats:
        means = np.zeros(len(self._slopes))
        means[self.border.movable] = self._weights * self._comm.allreduce(self._effects @ x)
        return means

    def _norm(self, vector: Floats) -> float:
        return float(np.sqrt(self._comm.allreduce(vector @ vector)))
