"""Newton systems with a few further unknowns, the numbers, each coupled to all the matrix's.

The numbers are the ``Real`` controls and the multipliers of constraints. Their dense rows and
columns form a border around the sparse matrix K, and are eliminated by a Schur complement.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fd_bddc.common.arrays import Floats, Indices, sparse_row
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import Breakdown
from fd_bddc.newton.linear.inverse import Inverse
from fd_bddc.newton.models.interface import NumberRule, Rows

LinearMap = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Border:
    """The columns and rows that the numbers n add to a system.

        K x = b + Σ nₖ eₖ,    m = pull + R n + weights × (eₖ·x).

    The equations for n are those of a `NumberRule`, which gives n from m.
    """

    movable: Indices
    """The indices of the numbers that their bounds allow to change. Only they have an eₖ."""
    effects: list[list[sparse.csr_array]]
    """eₖ for each `movable` number, as `packed` rows."""
    weights: Floats
    corner: Floats
    """R: how m depends on the numbers directly."""

    @staticmethod
    def packed(rows: Rows) -> list[sparse.csr_array]:
        """The rows as sparse arrays. A number's load often touches only a small part of the
        mesh."""
        return [sparse_row(row) for row in rows]


#: A border, the numbers' entries of the right-hand side (`pull`), and the rule that they follow.
NumberEquations = tuple[Border, Floats, NumberRule]


class BorderedSolver:
    """Solves a system with a `Border`, and keeps each K⁻¹eₖ for as long as the matrix stays.

    These only precondition, so one application of BDDC mostly estimates them well enough. If the
    iteration then fails, they are solved for.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._needs_solves = comm, False
        self._system: _System | None = None

    def forget(self, is_stiff: bool) -> None:
        """Drop the K⁻¹eₖ, for a new matrix. If it is stiff and the last needed solves, so does
        it."""
        self._system, self._needs_solves = None, self._needs_solves and is_stiff

    def solve(self, inverse: Inverse, load: Callable[[Rows], Floats], factor: float, rows: Rows,
              numbers: NumberEquations, rtol: float) -> tuple[Floats, Floats]:
        """Returns x and n. `load` turns rows into a right-hand side, and scales them by
        `factor`."""
        border, pull, rule = numbers
        inner, outer = ((parameters.INNER_TOLERANCE, parameters.NEAR_TOLERANCE) if inverse.is_bddc
                        else (rtol, rtol))
        while True:
            self._needs_solves |= not inverse.is_bddc
            if not (self._system and self._system.border is border):
                effects, responses = _responses(border, load, partial(inverse.each, rtol=outer)
                                                if self._needs_solves else inverse.at_once)
                self._system = _System(self._comm, border, effects, factor, responses)
            if solved := self._system.solve(
                    inverse.multiply, partial(inverse.checked, rtol=inner), load(rows), pull, rule,
                    rtol, parameters.BORDER_ITERATIONS[self._needs_solves]):
                return solved
            if self._needs_solves:
                raise Breakdown("The iteration on the Real controls and the constraints did "
                                "not converge. J may be unable to tell some of them apart.")
            self._system, self._needs_solves = None, True


def _responses(border: Border, load: Callable[[Rows], Floats],
               respond: LinearMap) -> tuple[sparse.csr_array, Floats]:
    """The eₖ as the rows of a sparse matrix, and what `respond` makes of each: about K⁻¹eₖ."""
    effects, responses, count = [], np.empty(0), len(border.effects)
    for start in range(0, count, parameters.BORDER_BATCH):
        batch = slice(start, start + parameters.BORDER_BATCH)
        loads = np.array([load([row.toarray().ravel() for row in rows])
                          for rows in border.effects[batch]])
        effects += Border.packed(list(loads))
        responses = responses if start else np.empty((count, loads.shape[1]))
        responses[batch] = respond(loads)
    return sparse.vstack(effects, "csr"), responses


class _System:
    """Generalised conjugate residuals (GCR) on the bordered system.

    The preconditioner is the block inverse, with a rough K⁻¹ in it. Its results meet the numbers'
    own equations exactly, and so does every iterate. Only the residual of K's rows is left to be
    minimised.
    """

    def __init__(self, comm: MPI.Comm, border: Border, effects: sparse.csr_array, factor: float,
                 responses: Floats) -> None:
        self.border, self._comm = border, comm
        self._effects, self._responses = effects, responses
        self._weights = border.weights[border.movable] / factor
        #: dm/dn with x eliminated: the Schur complement.
        self._slopes = border.corner.copy()
        self._slopes[np.ix_(border.movable, border.movable)] += self._weights[:, None] * (
            comm.allreduce(np.array([effects @ response for response in responses]).T))

    def solve(self, multiply: LinearMap, invert: LinearMap, b: Floats, pull: Floats,
              rule: NumberRule, rtol: float, most: int) -> tuple[Floats, Floats] | None:
        """x and n, or None if they take more than `most` iterations.

        `multiply` is K, and `invert` is roughly its inverse. Both make new arrays.
        """
        movable, effects = self.border.movable, self._effects
        x = invert(b)
        means = pull + self._means(x)
        shift, derivative = rule(means, self._slopes)
        matrix = np.eye(len(means)) - derivative @ self._slopes

        def completed(x: Floats, load: Floats) -> list[Floats]:
            """Add the n that meets the numbers' equations to x. Returns x, n and K x − Σ nₖ eₖ."""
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
        """The part weights × (eₖ·x) of m."""
        means = np.zeros(len(self._slopes))
        means[self.border.movable] = self._weights * self._comm.allreduce(self._effects @ x)
        return means

    def _norm(self, vector: Floats) -> float:
        return float(np.sqrt(self._comm.allreduce(vector @ vector)))
