"""All that the methods know of a problem: arrays, and maps between them.

With the Lagrangian J(y) + F(y, u; p), the operator A = F_y and the Hessian H of the Lagrangian in
y, a *Newton system* for the steps δy and δp is

    (H + M stiffness) δy + Aᵀ δp + F_uy δu = the adjoint equation's row
                           A δy +  F_u δu  = the state equation's row
                                       δu  = freedom δm / α

M is the lumped mass, and m the argument of the control's law. A method chooses the `Slopes`.
Arrays hold a rank's own unknowns, and are never changed once they have been handed over.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats, Indices, Values
from fd_bddc.problems.laws import ControlLaw, StateLaw

if TYPE_CHECKING:
    from fd_bddc.newton.models.nullspace import Nullspace
    from fd_bddc.newton.models.scales import Scales

#: An array for the adjoint equation and one for the state equation, zero at Dirichlet unknowns.
Rows = list[Floats]


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives of the two pointwise laws, as a Newton system has them.

    They belong to one linearisation. A second solve with the same object uses the same factors.
    """

    freedom: Values
    """α du/dm: 1 where the control is free, 0 where it is held, or anything between."""
    stiffness: Values
    """dλ/dy: 1/γ where a bound of the state acts, and 0 where none does."""
    is_stiff: bool = False
    """Whether they span so many decades that the matrix, though regular, may look singular."""


@dataclass(frozen=True)
class Solved:
    """The solution of a Newton system, and what it took."""

    state: Floats
    adjoint: Floats
    iterations: int
    solver: str


class Model(ABC):
    """A problem with the data that it has in one solve."""

    comm: MPI.Comm
    dimension: int
    mass: Floats
    """The share of the domain's volume that belongs to each unknown of the state."""
    areas: Floats
    """The size of the cell or facet of each unknown of the control."""
    fields: list[slice]
    """The unknowns of each field of the state."""
    components: list[slice]
    """The unknowns of each component of each field."""
    fixed: Indices
    """The unknowns with a Dirichlet condition."""
    control_law: ControlLaw
    state_law: StateLaw
    """The problem's, but with c γ in place of γ. Its argument is z = y + λ/c."""
    curvature: float
    """That c: a typical J″, which gives λ/c the units of y."""
    has_state_bounds: bool
    has_exact_bounds: bool
    is_quadratic: bool
    """Whether F is affine and J quadratic, so that every linearisation is the problem itself."""
    is_bilinear: bool
    """Whether the control multiplies the state."""
    patience: float
    """For how long the semismooth method may crawl on this kind of problem."""
    first_pull: Floats
    """The `dual_norms` of J′ at the first guess."""
    first_state: Floats
    first_control: Floats | None
    """The first guess. None leaves the control to its law."""

    @abstractmethod
    def rows(self, state: Floats, control: Floats, adjoint: Floats) -> Rows:
        """−(J′ + Aᵀp) and −F at a point, in new arrays."""

    @abstractmethod
    def means(self, state: Floats, adjoint: Floats) -> Floats:
        """m: the cell means of −F_u(y; p), plus α u_d."""

    @abstractmethod
    def objective(self, state: Floats) -> float:
        """J."""

    @abstractmethod
    def linearise(self, state: Floats, control: Floats) -> "Linearisation":
        """Gauss–Newton's linearisation, which lacks the second derivatives of F."""

    def idle_control(self) -> Floats:
        """The first guess, or else the control that costs least."""
        law = self.control_law
        return law(np.zeros(len(self.areas)) + law.alpha * law.target) if (
            self.first_control is None) else self.first_control

    def total(self, values: Any) -> float:
        """The sum over all ranks."""
        return self.comm.allreduce(float(np.sum(values)))

    def largest(self, values: Any) -> float:
        """The maximum over all ranks, and at least zero."""
        return self.comm.allreduce(float(np.max(values, initial=0)), MPI.MAX)

    def by_field(self, values: np.ndarray) -> Floats:
        """The sum over each field."""
        return self.comm.allreduce(np.array([values[field].sum() for field in self.fields], float))

    def norms(self, values: Floats) -> Floats:
        """The discrete L² norm of each field of a state or an adjoint."""
        return np.sqrt(self.comm.allreduce(np.array(
            [values[field] @ (self.mass[field] * values[field]) for field in self.fields])))

    def dual_norms(self, *rows: Floats) -> Floats:
        """The same for residuals: a line for each array, with an entry for each field."""
        return np.sqrt(self.comm.allreduce(np.array(
            [[row[field] @ (row[field] / self.mass[field]) for field in self.fields]
             for row in rows])))

    def centred(self, state: Floats) -> Floats:
        """A state less the mean of each component, and so less any offset in its units."""
        sums = self.comm.allreduce(np.array(
            [(state[part] @ self.mass[part], self.mass[part].sum()) for part in self.components]))
        result = np.empty_like(state)
        for part, (integral, volume) in zip(self.components, sums, strict=True):
            np.subtract(state[part], integral / volume, out=result[part])
        return result

    @cached_property
    def volume(self) -> float:
        return self.total(self.mass[self.components[0]])

    @cached_property
    def control_volume(self) -> float:
        return self.total(self.areas)

    @cached_property
    def typical_alpha(self) -> float:
        return self.total(self.control_law.alpha) / self.total(np.size(self.control_law.alpha))


class Linearisation(ABC):
    """The derivatives of a model at one point. It is a value: other calls do not move it."""

    model: Model

    @property
    @abstractmethod
    def scales(self) -> "Scales":
        """The sizes of its operators."""

    @property
    @abstractmethod
    def nullspace(self) -> "Nullspace":
        """The directions in which A is singular."""

    @abstractmethod
    def curved(self, adjoint: Floats) -> "Linearisation":
        """Newton's own linearisation at this point, with the second derivatives of F(y, u; p)."""

    @abstractmethod
    def apply(self, state: Values, adjoint: Values, control: Values) -> Rows:
        """H δy + Aᵀ δp + F_uy δu, and A δy + F_u δu, in new arrays."""

    @abstractmethod
    def means(self, state: Values, adjoint: Values) -> Floats:
        """δm, for steps δy and δp."""

    @abstractmethod
    def solve(self, rows: Rows, slopes: Slopes, rtol: float) -> Solved:
        """Solve a Newton system, until its residual is about `rtol` times that of a zero step."""

    def curvature(self, state: Floats, control: Floats) -> float:
        """The Lagrangian's second derivative along steps δy and δu."""
        return self.model.total(
            state @ self.apply(state, 0.0, 2 * control if self.model.is_bilinear else 0.0)[0])
