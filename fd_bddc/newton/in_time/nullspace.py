"""The directions in which every step's operator is singular, such as a constant pressure."""

from collections.abc import Sequence

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.newton.models.interface import Linearisation, Rows
from fd_bddc.newton.models.nullspace import Nullspace, candidates


class NullspaceInTime(Nullspace):
    """Keeps the null vectors of one step. Each stands for a null vector in every single step."""

    def __init__(self, linearisation: Linearisation, given: Sequence[Floats],
                 lengths: Floats) -> None:
        model, steps = linearisation.model, len(lengths)
        self._lengths = lengths
        # Test each candidate in all steps at once, with a random weight for each step. If that is
        # null, the candidate is null in each step alone.
        weights = np.random.default_rng(0).uniform(1, 2, steps)
        weights /= weights[0]
        super().__init__(linearisation, [
            ((vector.reshape(steps, -1) * weights[:, None]).ravel(), is_given) for vector, is_given
            in candidates(model, [np.tile(vector, steps) for vector in given])])
        if self.floating:
            raise ValueError(
                "Each step's operator is singular, and the control upsets the balance of its load. "
                "That happens if it acts on the divergence of a flow that bcs enclose. Leave a "
                "part of the boundary open, or give that field a time derivative.")
        for vectors in self.unnoticed:
            vectors[:] = [vector[:len(vector) // steps] * steps ** 0.5 for vector in vectors]

    def orthogonalised(self, state: Floats, adjoint: Floats) -> list[Floats]:
        return [self._without(values, vectors, 1.0)
                for values, vectors in zip((state, adjoint), self.unnoticed, strict=True)]

    def spread(self, rows: Rows) -> Rows:
        mass = self._by_step(self._model.mass)[0]
        return [self._without(row, vectors, mass)
                for row, vectors in zip(rows, self.unnoticed, strict=True)]

    def imbalances(self, rows: Rows, references: Floats) -> list[float]:
        def in_all_steps(row: Floats, vector: Floats) -> Floats:
            signs = np.sign(self._model.comm.allreduce(self._by_step(row) @ vector))
            return np.outer(signs, vector).ravel()

        return [max((self._imbalance(row, sizes, in_all_steps(row, vector)) for vector in vectors),
                    default=0.0)
                for row, sizes, vectors in zip(rows, references, self.unnoticed, strict=True)]

    def _without(self, values: Floats, vectors: list[Floats], weights: Floats | float) -> Floats:
        """Make each step orthogonal to the `vectors`, by subtracting multiples of weights ×
        these."""
        if not vectors:
            return values
        total, basis, rows = self._model.comm.allreduce, np.array(vectors), self._by_step(values)
        loads = weights * basis
        return (rows - np.linalg.solve(total(basis @ loads.T), total(basis @ rows.T)).T
                @ loads).ravel()

    def _by_step(self, values: Floats) -> Floats:
        return values.reshape(len(self._lengths), -1)
