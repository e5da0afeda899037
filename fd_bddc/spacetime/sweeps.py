"""An approximate inverse of a Newton system in time: one sweep backward, and one forward.

Once the controls are eliminated, the system is L y + 𝒜ᵀ p = f, 𝒜 y − N p = h, and 𝒜 steps forward
in time. For any P, the unknown g = p + P y has

    R y + (𝒜 + N P)ᵀ g = f − Pᵀ h,    (𝒜 + N P) y − N g = h,    R = L − 𝒜ᵀP − Pᵀ𝒜 − PᵀN P.

The sweeps solve that without R. With P = 0 they are the adjoint and the state equation, and serve
while the control is dear. Else P is diagonal and makes PᵀN P about L, as in the matching strategy
of Pearson, Stoll and Wathen (2012). Each step then needs factors of its own.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import raise_together
from fd_bddc.common.events import event
from fd_bddc.common.memory import require_memory
from fd_bddc.spacetime.factors import Factors
from fd_bddc.spacetime.matrices import Products, combination, from_rows, scaled, sparse_rows

# On several ranks, steps with fewer unknowns than this are solved on the first alone.
_SMALL = 50_000


@dataclass(frozen=True)
class StepMatrices:
    """One step's rows of 𝒜, which give ``now`` yₙ − ``before`` yₙ₋₁.

    The rows of unknowns that are fixed, as by a Dirichlet condition, are those of the identity.
    """

    now: PETSc.Mat
    before: PETSc.Mat

    def matched(self, N: PETSc.Mat, now: Floats, before: Floats) -> "StepMatrices":
        """The step's rows of 𝒜 + N P, where P has the diagonal `now` for yₙ, `before` for yₙ₋₁."""
        comm = N.comm.tompi4py()
        return StepMatrices(combination([(1, self.now), (1, scaled(N, None, now))]),
                            combination([(1, self.before), (-1, scaled(N, None, before))])
                            if comm.allreduce(int(before.any())) else self.before)


class Sweeps:
    """𝒜⁻¹ and 𝒜⁻ᵀ, on arrays with a row for each step. Steps that are one object share factors."""

    @event("TimeFactor")
    def __init__(self, steps: Sequence[StepMatrices]) -> None:
        self._steps, self._products = steps, Products(steps[0].before)
        distinct = {id(step): step for step in steps}
        factors: dict[Hashable, Factors] = {}
        for key, step in distinct.items():
            factors[key] = Factors(step.now)
            if len(factors) == 1:
                require_memory(step.now.comm.tompi4py(), f"The factors of {len(distinct)} steps",
                               factors[key].bytes * len(distinct))
        self._factors = [factors[id(step)] for step in steps]

    @event("TimeSweep")
    def forward(self, load: Floats, result: Floats) -> None:
        """Fill `result` with 𝒜⁻¹ load, from the first step on. The load is overwritten."""
        for n, (step, factors) in enumerate(zip(self._steps, self._factors, strict=True)):
            if n:
                self._products.add(step.before, result[n - 1], load[n])
            factors.solve(load[n], result[n])

    @event("TimeSweep")
    def backward(self, load: Floats, result: Floats) -> None:
        """Fill `result` with 𝒜⁻ᵀ load, from the last step back. The load is overwritten."""
        for n in reversed(range(len(load))):
            self._factors[n].solve(load[n], result[n], transpose=True)
            if n:
                self._products.add(self._steps[n].before, result[n], load[n - 1], transpose=True)


class GatheredSweeps:
    """`Sweeps` that run on the first rank alone. A small solve on all ranks is mostly waiting."""

    def __init__(self, steps: Sequence[StepMatrices]) -> None:
        self._comm = comm = steps[0].now.comm.tompi4py()
        self._counts = np.array(comm.allgather(steps[0].now.getLocalSize()[0]))
        distinct = {id(step): step for step in steps}
        parts = {key: [comm.gather(sparse_rows(matrix)) for matrix in (step.now, step.before)]
                 for key, step in distinct.items()}
        error = None
        if not comm.rank:
            whole = {key: StepMatrices(*(
                from_rows(MPI.COMM_SELF, sparse.vstack(rows), self._counts.sum()) for rows in both))
                for key, both in parts.items()}
            try:
                self._sweeps = Sweeps([whole[id(step)] for step in steps])
            except (ArithmeticError, MemoryError) as failure:
                error = failure
        raise_together(comm, error)

    def forward(self, load: Floats, result: Floats) -> None:
        self._on_first(Sweeps.forward, load, result)

    def backward(self, load: Floats, result: Floats) -> None:
        self._on_first(Sweeps.backward, load, result)

    def _on_first(self, sweep: Callable[[Sweeps, Floats, Floats], None], load: Floats,
                  result: Floats) -> None:
        parts = self._comm.gather(load)
        if not self._comm.rank:
            sweep(self._sweeps, whole := np.hstack(parts), found := np.empty_like(whole))
            parts = np.split(found, np.cumsum(self._counts)[:-1], axis=1)
        result[:] = self._comm.scatter(parts)


def sweeps_of(steps: Sequence[StepMatrices]) -> Sweeps | GatheredSweeps:
    """The kind of sweeps that is quicker for steps of this size."""
    matrix = steps[0].now
    is_small = matrix.comm.size > 1 and matrix.getSize()[0] < _SMALL
    return (GatheredSweeps if is_small else Sweeps)(steps)


def feedback(L: Floats, N: Floats, least: Floats) -> Floats:
    """The diagonal of P, from those of the lumped L and N.

    It is √(L/N), so that PᵀN P = L. It fades to zero where N P would be below `least`, the least
    gain of 𝒜, since the plain sweeps serve there.
    """
    shift = np.sqrt(L * N)
    return np.divide(L * shift, shift ** 2 + least ** 2, np.zeros(len(L)), where=shift > 0)
