"""What a solver is built from, and what it reports of the result.

Set-up is a loop: build from a `Plan`, factorise, and revise the plan if the `Report` asks for it.
The solver never changes its plan by itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

from fd_bddc.common.arrays import Floats, Mask
from fd_bddc.substructuring.exchange import Restriction
from fd_bddc.substructuring.layout import Constraints
from fd_bddc.substructuring.local_solvers import LocalSolvers


class Level(Protocol):
    """A further level, which solves a coarse problem inexactly."""

    restriction: Restriction

    @property
    def ksp(self) -> PETSc.KSP | None: ...

    def factorise(self) -> bool: ...

    def solve(self, broken: Floats, transpose: bool) -> Floats: ...


@dataclass(frozen=True)
class Plan:
    """The choices that make up a preconditioner on given subdomains."""

    constraints: Constraints
    local: str
    """A value of ``fd_bddc_local``."""
    scaling: str
    """A value of ``fd_bddc_scaling``."""
    next_level: Callable[[Restriction, LocalSolvers], Level | None] | None
    """Makes the level above the subdomains, or returns None if there is to be none. It is given the
    restriction of primal vectors and the local solvers."""


@dataclass(frozen=True)
class Report:
    """What a factorisation has shown. The default is that all is well."""

    fault: str = ""
    """Why the factors cannot be used, as a sentence for the user. Empty if they can."""
    weak: Mask | None = None
    """With a fault, the rank's interface nodes at which more constraints may mend it."""
    doubtful: bool = False
    """Whether the operator is singular to working precision, with no nullspace to explain it."""
