"""Judges a solution by its true residual, which no fault in the factors can hide."""

from dataclasses import dataclass

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.substructuring.schur import SchurComplement

#: An error may exceed the Krylov tolerance by this factor, which covers a sound preconditioner's
#: condition number. A larger one is corrected by further solves.
ERROR_RATIO = 100.0
#: No tolerance is taken to ask for more than this.
SMALLEST_RTOL = 1e-14
#: A true residual beyond this fraction of the load leaves no doubt that a system is not solved.
UNSOLVED = 1e-2


@dataclass(frozen=True)
class Residual:
    """The `vector` r = b − K x, with the 2-norms of r, b and x.

    Each row of r and b is first divided by the size of that row of K, and x by the units of its
    fields. So the three norms can be compared.
    """

    vector: Floats
    norm: float
    load_norm: float
    solution_norm: float

    @property
    def backward_error(self) -> float:
        """The relative error of x is at least about this."""
        return self.norm and self.norm / (self.solution_norm + self.load_norm)


class ResidualMeter:
    """Measures residuals of whole vectors."""

    def __init__(self, schur: SchurComplement) -> None:
        self._schur = schur
        self._weights = np.empty(schur.whole_size)
        self._weighed_for = np.full_like(schur.local.matrices.diagonal_size, np.nan)

    def __call__(self, x: Floats, load: Floats, units: Floats, transpose: bool) -> Residual:
        """The residual of x, whose fields have these units. Collective."""
        local, residual = self._schur.local, np.empty_like(x)
        self._schur.multiply_whole(x, residual, transpose, np.ones(local.fields))
        np.subtract(load, residual, out=residual)
        weights = self._row_weights(units, transpose)
        squares = np.array([local.kernels.weighted_square(vector, scales) for vector, scales in (
            (residual, weights), (load, weights), (x, 1 / units))])
        return Residual(residual, *np.sqrt(local.comm.allreduce(squares)))

    def _row_weights(self, units: Floats, transpose: bool) -> Floats:
        """One over the size of each row of K, which is the row's magnitudes times the units.

        The weights are kept, and found again only when the sizes have changed by half or more.
        """
        schur, weights = self._schur, self._weights
        sizes = schur.local.matrices.diagonal_size * units
        near = abs(sizes - self._weighed_for) <= sizes.sum(axis=1)[:, None] / 2
        if transpose or not near.all():
            weights.fill(1)
            schur.multiply_whole(weights, weights, transpose, units, absolute=True)
            np.divide(1, weights, out=weights, where=weights > 0)
            schur.scaled(weights, units, out=weights)
            self._weighed_for = np.full_like(sizes, np.nan) if transpose else sizes
        return weights
