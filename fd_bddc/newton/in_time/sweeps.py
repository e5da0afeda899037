"""An approximate inverse of a Newton system in time: one sweep backward, and one forward.

Without its flat controls the system is L y + 𝒜ᵀ p = f, 𝒜 y − N p = h, and 𝒜 steps forward in time.
For any P, the unknown g = p + P y has

    R y + (𝒜 + N P)ᵀ g = f − Pᵀ h,    (𝒜 + N P) y − N g = h,    R = L − 𝒜ᵀP − Pᵀ𝒜 − PᵀN P.

The sweeps solve that without R. With P = 0 they are the adjoint and the state equation, and serve
while the control is dear. Else P is diagonal and makes PᵀN P about L, as in the matching strategy
of Pearson, Stoll and Wathen (2012). Each step then needs factors of its own.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

from petsc4py import PETSc

from fd_bddc.common.arrays import Floats
from fd_bddc.common.events import event
from fd_bddc.newton.in_time.factors import Factors
from fd_bddc.newton.in_time.matrices import Products, combination, scaled


@dataclass(frozen=True)
class Step:
    """A step's rows of 𝒜, which are zero where the state is held."""

    now: PETSc.Mat
    """The matrix for yₙ. It has a one on the diagonal where that is held."""
    before: PETSc.Mat
    """Minus that for the state before."""

    def matched(self, N: PETSc.Mat, now: Floats, before: Floats) -> "Step":
        """Those of 𝒜 + N P, where P has these two diagonals."""
        comm = N.comm.tompi4py()
        return Step(combination([(1, self.now), (1, scaled(N, None, now))]),
                    combination([(1, self.before), (-1, scaled(N, None, before))])
                    if comm.allreduce(int(before.any())) else self.before)


class Sweeps:
    """𝒜⁻¹ and 𝒜⁻ᵀ, on arrays with a row for each step. Steps that are one object share factors."""

    @event("TimeFactor")
    def __init__(self, steps: Sequence[Step], check: Callable[[float], None]) -> None:
        """`check` is told how many bytes the factors will take, once the first are made."""
        self._steps, self._products = steps, Products(steps[0].before)
        distinct = {id(step): step for step in steps}
        factors: dict[Hashable, Factors] = {}
        for key, step in distinct.items():
            factors[key] = Factors(step.now)
            if len(factors) == 1:
                check(factors[key].bytes * (len(distinct) - 1))
        self._factors = [factors[id(step)] for step in steps]

    @event("TimeSweep")
    def forward(self, load: Floats, result: Floats) -> None:
        """It overwrites the load."""
        for n, (step, factors) in enumerate(zip(self._steps, self._factors, strict=True)):
            if n:
                self._products.add(step.before, result[n - 1], load[n])
            factors.solve(load[n], result[n])

    @event("TimeSweep")
    def backward(self, load: Floats, result: Floats) -> None:
        for n in reversed(range(len(load))):
            self._factors[n].solve(load[n], result[n], transpose=True)
            if n:
                self._products.add(self._steps[n].before, result[n], load[n - 1], transpose=True)
