"""All that the methods know of a problem: arrays, and maps between them.

With the Lagrangian J(y, u) + F(y, u; p), its Hessian H in y, and the operator A = F_y, a *Newton
system* for the steps δy and δp is

    (H + M stiffness) δy + Aᵀ δp + F_uy δu = the adjoint equation's row
                           A δy +  F_u δu  = the state equation's row
                                       δu  = freedom δm / α

M is the lumped mass, and m the argument of the control's law. A method chooses the `Slopes`.

u holds all controls, and the multiplier of each bound on a functional. If m depends on u itself,
the law is *implicit*. The last equation then has a row too, which is added to δm.

Arrays hold a rank's own unknowns, and are never changed once they have been handed over.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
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
#: The right-hand side of a Newton system may have a third, for an implicit law.
Rows = list[Floats]
#: Given m₀ and M, where the numbers have δm = m₀ + M δu, it returns s and D for δu = s + D δm.
NumberRule = Callable[[Floats, Floats], tuple[Floats, Floats]]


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
    radial: Floats | None = None
    """What a `GroupLaw` adds to the freedom. See its `response`."""
    for_numbers: NumberRule | None = None
    """Takes the place of their freedom. They are few, so their sets can be chosen with care."""


@dataclass(frozen=True)
class Solved:
    """The solution of a Newton system, and what it took."""

    state: Floats
    adjoint: Floats
    iterations: int
    solver: str
    control: Values = 0.0
    """It is found only for an implicit law."""


class Model(ABC):
    """A problem with the data that it has in one solve."""

    comm: MPI.Comm
    dimension: int
    mass: Floats
    """The share of the domain's volume that belongs to each unknown of the state."""
    areas: Floats
    """The weight of each unknown of the control: for DG0, the size of its cell or facet."""
    control_volume: float
    """Their sum."""
    typical_alpha: float
    """The cost of a smooth control, but for that of the state which it gives."""
    fields: list[slice | Indices]
    """The unknowns of each field of the state."""
    components: list[slice | Indices]
    """The unknowns of each component of each field."""
    fixed: Indices
    """The unknowns with a Dirichlet condition."""
    control_law: ControlLaw
    is_implicit: bool
    shift: Values
    """The part of that law's α which only balances the same multiple of u in m."""
    pointwise: Values
    """1 where m hardly depends on u, so that the law tells how u follows the adjoint. Else 0."""
    numbers: slice
    """The rank's unknowns of the control that are numbers. They come last, on the first rank."""
    multipliers: slice
    """Those among them that are multipliers."""
    has_numbers: bool
    has_constraints: bool
    bent: Values
    """1 for the unknowns of a DG0 control in which the Lagrangian is curved. Else 0."""
    ties: Values
    """How strongly J ties each value of a continuous control to its neighbours, as an α."""
    state_law: StateLaw
    """The problem's, but with c γ in place of γ. Its argument is z = y + λ/c."""
    curvature: float
    """That c: a typical J″, which gives λ/c the units of y."""
    has_state_bounds: bool
    has_exact_bounds: bool
    is_quadratic: bool
    """Whether F is affine and J quadratic, so that every linearisation is the problem itself."""
    is_bilinear: bool
    """Whether the control multiplies the state, or F is not affine in it."""
    has_affine_equation: bool
    has_affine_constraints: bool
    patience: float
    """For how long the semismooth method may crawl on this kind of problem."""
    first_pull: Floats
    """The `pull_norms` of J′ at the first guess."""
    first_state: Floats
    first_control: Floats | None
    """The first guess. None leaves the control to its law."""

    @abstractmethod
    def rows(self, state: Floats, control: Floats, adjoint: Floats) -> Rows:
        """−(J′ + Aᵀp) and −F at a point, in new arrays."""

    @abstractmethod
    def means(self, state: Floats, control: Values, adjoint: Floats) -> Floats:
        """m: the cell means of −J_u − F_u(y; p), plus α u_d. For a multiplier, G less its bound."""

    @abstractmethod
    def objective(self, state: Floats, control: Floats) -> float:
        """J."""

    @abstractmethod
    def linearise(self, state: Floats, control: Floats) -> "Linearisation":
        """Gauss–Newton's linearisation, which lacks the second derivatives of F."""

    def idle_control(self) -> Floats:
        """The first guess, or else the control that costs least."""
        law = self.control_law
        return law(np.zeros(len(self.areas)) + law.alpha * law.target) if (
            self.first_control is None) else self.first_control

    def primal(self, control: Floats) -> Floats:
        """A control, with zeros for the multipliers."""
        if self.has_constraints:
            control = control.copy()
            control[self.multipliers] = 0
        return control

    def control_norm(self, values: Floats) -> float:
        return self.total(self.areas @ values ** 2) ** 0.5

    def pull_norms(self, row: Floats) -> Floats:
        """For each field, how hard a derivative of J pulls on a smooth state."""
        return self.dual_norms(row)[0]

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
            result[part] = state[part] - integral / volume
        return result

    @cached_property
    def volume(self) -> float:
        return self.total(self.mass[self.components[0]])

    def roughness(self) -> Floats:
        """For each unknown, the Laplacian's gain on noise over its lowest eigenvalue."""
        return roughness_of(self.volume / self.mass, self.dimension)


def roughness_of(counts: Floats, dimension: int) -> Floats:
    """About 1/(5h²), where so many unknowns of the same weight would fill the domain."""
    return counts ** (2 / max(dimension, 1)) / 5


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
    def means(self, state: Values, adjoint: Values, control: Values = 0.0) -> Floats:
        """δm, for steps δy, δp and δu."""

    @abstractmethod
    def solve(self, rows: Rows, slopes: Slopes, rtol: float) -> Solved:
        """Solve a Newton system, until its residual is about `rtol` times that of a zero step."""

    def curvature(self, state: Floats, control: Floats) -> float:
        """The Lagrangian's second derivative along steps δy and δu, less the law's shift."""
        model = self.model
        if not model.is_implicit:
            return model.total(
                state @ self.apply(state, 0.0, 2 * control if model.is_bilinear else 0.0)[0])
        control = model.primal(control)
        return model.total(state @ self.apply(state, 0.0, control)[0]
                           - (model.areas * control) @ self.means(state, 0.0, control))
