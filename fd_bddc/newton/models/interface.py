"""All that the methods know of a problem: arrays, and maps between them.

With the Lagrangian J(y, u) + F(y, u; p), its Hessian H in y, and the operator A = F_y, a *Newton
system* for the steps δy and δp is

    (H + M stiffness) δy + Aᵀ δp + F_uy δu = the adjoint equation's row
                           A δy +  F_u δu  = the state equation's row
                                       δu  = freedom δm / α

M is the lumped mass. A *row* is the residual of one equation, as an array over the state's
unknowns. The control obeys a pointwise *law* u = law(m), whose argument m is called the *mean*,
since for the paper's problem it is the cell mean of the adjoint. The state's bounds give a second
law. A method chooses the `Slopes`, which are the derivatives of these two laws.

u holds all controls, and the multiplier of each bound on a functional G. The ``Real`` controls and
these multipliers are the *numbers*. If m depends on u itself, the law is *implicit*. The last
equation then has a row too, which is added to δm.

Arrays hold a rank's own unknowns, and are never changed once they have been handed over.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats, Indices, Mask, Values
from fd_bddc.problems.laws import ControlLaw, StateLaw

if TYPE_CHECKING:
    from fd_bddc.newton.models.nullspace import Nullspace
    from fd_bddc.newton.models.scales import Scales

#: An array for the adjoint equation and one for the state equation, zero at Dirichlet unknowns.
#: The right-hand side of a Newton system may have a third, for an implicit law.
Rows = list[Floats]
#: How the numbers follow their law in a Newton system. It is given m₀ and M such that δm = m₀ + M
#: δu once the fields are eliminated, and returns s and D such that δu = s + D δm.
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
    """Whether the slopes span so many decades that a regular matrix may look singular."""
    radial: Floats | None = None
    """For a `GroupLaw`, the vector r of the term r rᵀ that du/dm has in each group."""
    for_numbers: NumberRule | None = None
    """If given, it replaces the numbers' freedom, and chooses their sets during the solve."""
    is_essential: bool = False
    """Whether no more careful step could replace this system, as for a derivative."""


@dataclass(frozen=True)
class Solved:
    """The solution of a Newton system, with the Krylov iterations and the name of its solver."""

    state: Floats
    adjoint: Floats
    iterations: int
    solver: str
    control: Values = 0.0
    """δu. It is found only under an implicit law. Otherwise it follows from δm."""


class Model(ABC):
    """A problem with the data that it has in one solve."""

    comm: MPI.Comm
    dimension: int
    mass: Floats
    """The share of the domain's volume that belongs to each unknown of the state."""
    areas: Floats
    """The weight of each unknown of the control: for DG0, the size of its cell or facet."""
    control_volume: float
    """The sum of the `areas` over all ranks."""
    typical_alpha: float
    """One α for all controls: the cost of a smooth control, without that of the state it gives."""
    fields: list[slice | Indices]
    """The unknowns of each field of the state."""
    components: list[slice | Indices]
    """The unknowns of each component of each field."""
    fixed: Indices
    """The unknowns with a Dirichlet condition."""
    control_law: ControlLaw
    is_implicit: bool
    """Whether m depends on u, so that the control's law is a further equation."""
    shift: Values
    """The c that was added to the law's α, while c u was added to m. See `ControlUnits.shift`."""
    pointwise: Values
    """1 for the entries whose m does not depend on u, so that their law is explicit. Else 0."""
    numbers: slice
    """The entries of the control that are numbers. They come last, and the first rank has them."""
    multipliers: slice
    """The entries among the `numbers` that are multipliers of constraints."""
    has_numbers: bool
    has_constraints: bool
    bent: Values
    """1 for the entries of a DG0 control by which the Lagrangian has a second derivative. Else
    0."""
    ties: Values
    """How strongly J ties each value of a continuous control to its neighbours, as an H¹ cost does.
    It has the units of α, and is zero for other controls."""
    state_law: StateLaw
    """The problem's law of the state, with c γ in place of γ. Its argument is z = y + λ/c."""
    curvature: float
    """The c of `state_law`: a typical J″, which gives λ/c the units of y."""
    has_state_bounds: bool
    has_exact_bounds: bool
    """Whether the state has a bound with γ = 0."""
    is_quadratic: bool
    """Whether F is affine and J quadratic, so that every linearisation is the problem itself."""
    is_bilinear: bool
    """Whether the control multiplies the state, or F is not affine in it."""
    has_affine_equation: bool
    has_affine_constraints: bool
    patience: float
    """For how long the semismooth method may crawl on this problem. See `parameters.PATIENCE`."""
    first_pull: Floats
    """The `pull_norms` of J′ at the first guess."""
    first_state: Floats
    """The first guess of the state. It meets the Dirichlet conditions."""
    first_control: Floats | None
    """The first guess of the control, or None if that follows from the adjoint by its law."""

    @abstractmethod
    def rows(self, state: Floats, control: Floats, adjoint: Floats) -> Rows:
        """The residuals −(J′ + Aᵀp) and −F at a point, in new arrays."""

    @abstractmethod
    def means(self, state: Floats, control: Values, adjoint: Floats) -> Floats:
        """m = α u_d − J_u − F_u(y; p), with each derivative divided by its entry's area.

        For the multiplier of a constraint it is G less its bound. Under an implicit law, `shift`
        times u is added.
        """

    @abstractmethod
    def objective(self, state: Floats, control: Floats) -> float:
        """J, without the pointwise costs of the controls and the state's penalty."""

    @abstractmethod
    def linearise(self, state: Floats, control: Floats) -> "Linearisation":
        """Gauss–Newton's linearisation, which lacks the second derivatives of F."""

    def idle_control(self) -> Floats:
        """The first guess of the control if there is one, and else the control that costs least."""
        law = self.control_law
        return law(np.zeros(len(self.areas)) + law.alpha * law.target) if (
            self.first_control is None) else self.first_control

    def primal(self, control: Floats) -> Floats:
        """A control, with zeros for the multipliers."""
        if self.has_constraints:
            control = control.copy()
            control[self.multipliers] = 0
        return control

    def state_stiffness(self, held: Mask) -> Values:
        """The `stiffness` of `Slopes`, if bounds hold the state at these unknowns."""
        return self.has_state_bounds and held * self.curvature / self.state_law.positive_gamma

    def control_norm(self, values: Floats) -> float:
        """The L² norm of an array over the controls, with the `areas` as weights."""
        return self.total(self.areas @ values ** 2) ** 0.5

    def pull_norms(self, row: Floats) -> Floats:
        """For each field, the norm of a derivative of J: its *pull* on a smooth state."""
        return self.dual_norms(row)[0]

    def total(self, values: Any) -> float:
        """The sum over all ranks."""
        return self.comm.allreduce(float(np.sum(values)))

    def largest(self, values: Any) -> float:
        """The maximum over all ranks, and at least zero."""
        return self.comm.allreduce(float(np.max(values, initial=0)), MPI.MAX)

    def by_field(self, values: np.ndarray) -> Floats:
        """For each field of the state, the sum of its entries over all ranks."""
        return self.comm.allreduce(np.array([values[field].sum() for field in self.fields], float))

    def norms(self, values: Floats) -> Floats:
        """The discrete L² norm of each field of a state or an adjoint."""
        return np.sqrt(self.comm.allreduce(np.array(
            [values[field] @ (self.mass[field] * values[field]) for field in self.fields])))

    def dual_norms(self, *rows: Floats) -> Floats:
        """The discrete L² norms of residuals, with the inverse mass as weights.

        The result has a row for each array, and a column for each field.
        """
        return np.sqrt(self.comm.allreduce(np.array(
            [[row[field] @ (row[field] / self.mass[field]) for field in self.fields]
             for row in rows])))

    def centred(self, state: Floats) -> Floats:
        """A state less the mean of each component. That removes an offset, as of kelvins."""
        sums = self.comm.allreduce(np.array(
            [(state[part] @ self.mass[part], self.mass[part].sum()) for part in self.components]))
        result = np.empty_like(state)
        for part, (integral, volume) in zip(self.components, sums, strict=True):
            result[part] = state[part] - integral / volume
        return result

    @cached_property
    def volume(self) -> float:
        """The size of the domain. In time it is multiplied by the duration."""
        return self.total(self.mass[self.components[0]])

    def roughness(self) -> Floats:
        """For each unknown, how much more the Laplacian amplifies noise than a smooth function."""
        return roughness_of(self.volume / self.mass, self.dimension)


def roughness_of(counts: Floats, dimension: int) -> Floats:
    """`Model.roughness`, about 1/(5h²), for a mesh of unit size that has `counts` unknowns."""
    return counts ** (2 / max(dimension, 1)) / 5


class Linearisation(ABC):
    """The derivatives of a model at one point. It is a value: other calls do not move it."""

    model: Model

    @property
    @abstractmethod
    def scales(self) -> "Scales":
        """The natural sizes of the operators at this point."""

    @property
    @abstractmethod
    def nullspace(self) -> "Nullspace":
        """The directions in which A is singular."""

    @abstractmethod
    def curved(self, adjoint: Floats) -> "Linearisation":
        """The exact linearisation at this point, which adds the second derivatives of F(y, u;
        p)."""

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
        """The Lagrangian's second derivative along steps δy and δu, less the model's `shift`.

        It lacks the pointwise costs. `Line.curvature` adds these.
        """
        model = self.model
        if not model.is_implicit:
            return model.total(
                state @ self.apply(state, 0.0, 2 * control if model.is_bilinear else 0.0)[0])
        control = model.primal(control)
        return model.total(state @ self.apply(state, 0.0, control)[0]
                           - (model.areas * control) @ self.means(state, 0.0, control))
