"""The base of all models that come from a problem's `Data`: their layout, units and first guess."""

import weakref
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Self, TypeVar

import firedrake as fd
import numpy as np

from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Floats, Indices, Values, offsets
from fd_bddc.common.collective import anywhere
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import LinearFailure, NoSolution
from fd_bddc.newton.models.control_units import ControlUnits
from fd_bddc.newton.models.interface import Linearisation, Model, NumberRule, Rows, Slopes, Solved
from fd_bddc.newton.models.scales import Scales
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.controls import Controls
from fd_bddc.problems.places import Place, VertexSpace
from fd_bddc.problems.sampling import is_scalar_p1, lumped
from fd_bddc.problems.statement import Data

_Linearisation = TypeVar("_Linearisation", bound="StatedLinearisation")


class StatedModel(Model, Generic[_Linearisation]):
    """What steady and transient models share.

    A subclass must set the flags for its kind of problem, such as `is_implicit` and `is_quadratic`,
    before it calls this class's constructor.
    """

    _probed: tuple[Floats, Scales] | None

    def __init__(self, V: Space, controls: Controls, data: Data,
                 lengths: Floats | None = None) -> None:
        """If the `lengths` of time steps are given, a state has V's unknowns once for each step."""
        self.controls, self.data = controls, data
        #: Linearisations that the model keeps refer to it by this. A cycle would hold its memory.
        self._weak_self = weakref.proxy(self)
        self.comm, self.dimension = V.comm, V[0].mesh().topological_dimension
        self._lay_out(V, lengths)
        self.user_areas, self.fixed, self.first_control = controls.areas(), data.fixed, None
        self.numbers, self.multipliers = controls.number_entries, controls.multiplier_entries
        self.has_constraints, self.has_numbers = controls.multipliers > 0, controls.count > 0
        self._measure_in(ControlUnits.provisional(self) if self.is_implicit else ControlUnits())
        self.has_state_bounds = anywhere(self.comm, not data.state_law.unbounded)
        self.has_exact_bounds = self.has_state_bounds and anywhere(self.comm,
                                                                   data.state_law.gamma == 0)
        is_cheap = self.is_quadratic and not self.has_state_bounds
        self.patience = parameters.CHEAP_PATIENCE if is_cheap else parameters.PATIENCE
        self.first_state = self.with_conditions(0.0)

    @abstractmethod
    def _linearisation(self, state: Values, control: Values) -> _Linearisation:
        """A new Gauss–Newton linearisation, of the class that suits this model."""

    @abstractmethod
    def is_flat(self, place: Place) -> bool:
        """Whether a field control is *flat*: it is not P1, and its m depends on no field control.

        Its law can then eliminate it from Newton's system, entry by entry.
        """

    @abstractmethod
    def diagonal(self, linearisation: Linearisation, place: VertexSpace) -> Floats:
        """The diagonal of the Lagrangian's second derivative by a continuous control."""

    def linearise(self, state: Floats, control: Floats) -> _Linearisation:
        return self._about_zero if self.is_quadratic else self._linearisation(state, control)

    def with_conditions(self, state: Values) -> Floats:
        """A copy of a state, with the values that the Dirichlet conditions give."""
        result = np.full(len(self.mass), state, float)
        result[self.fixed] = self.data.fixed_values
        return result

    def scales_near(self, linearisation: Linearisation, state: Floats) -> Scales:
        """The `Scales` at a state. The last ones probed are reused if it has hardly moved."""
        if self._probed is None or self.is_bilinear or not (
                self.norms(state - self._probed[0])
                <= parameters.MOVED * self.norms(self.centred(state))).all():
            self._probed = state, Scales.probed(linearisation)
        return self._probed[1]

    def rule_of(self, slopes: Slopes) -> NumberRule | None:
        """The `NumberRule` that follows the numbers' freedom in `slopes`. None if all are held."""
        if not (self.controls.count and np.ndim(slopes.freedom)):
            return None
        own = self.numbers
        law, radial = self.control_law.restricted(own), slopes.radial
        derivative = self.comm.bcast(law.matrix(np.asarray(slopes.freedom)[own],
                                                 None if radial is None else radial[own]))
        return (lambda *_: (np.zeros(len(derivative)), derivative)) if derivative.any() else None

    @cached_property
    def _about_zero(self) -> _Linearisation:
        """The one linearisation of a quadratic problem, which serves at every point."""
        return self._linearisation(0.0, 0.0)

    def _within_exact_bounds(self, state: Floats) -> Floats:
        """A state, clipped to those of its bounds that have γ = 0."""
        law = self.data.state_law
        return state - law.excess(state) * (law.gamma == 0)

    def _lay_out(self, V: Space, lengths: Floats | None) -> None:
        """Set `mass`, `fields` and `components`."""
        masses = [_masses(field) for field in V]
        self.mass = masses[0] if len(V) == 1 else np.concatenate(masses)
        starts, size = offsets(np.array([len(part) for part in masses])), len(self.mass)
        if lengths is not None:
            self.mass = np.outer(lengths, self.mass).ravel()

        def entries(field: int, first: int, stride: int) -> slice | Indices:
            if lengths is None or len(V) == 1:
                return slice(starts[field] + first, starts[field + 1] + len(self.mass) - size,
                             stride)
            return np.add.outer(size * np.arange(len(lengths)),
                                np.arange(starts[field] + first, starts[field + 1], stride)).ravel()

        self.fields = [entries(field, 0, 1) for field in range(len(V))]
        self.components = [entries(field, i, space.block_size) for field, space in enumerate(V)
                           for i in range(space.block_size)]

    def _measure_in(self, units: ControlUnits) -> None:
        """Change the controls' units. Arrays and linearisations in the old ones become invalid."""
        controls, self.units, self.shift = self.controls, units, units.shift
        self.areas = self.user_areas * units.weights if np.ndim(units.weights) else self.user_areas
        self.control_law = law = units.law(self.data.control_law)
        self.control_volume = self.total(self.areas)
        self.typical_alpha = (1 / float(np.mean(np.reciprocal(units.alphas))) if units.alphas
                              else self.total(law.alpha) / self.total(np.size(law.alpha)))
        self._probed = None
        vars(self).pop("_about_zero", None)
        self.pointwise, self.ties, self.bent = 1.0, 0.0, 0.0
        if self.is_implicit:
            self.pointwise = 1.0 * (np.asarray(units.shift) == 0)
            self.bent = (1 - self.pointwise) * controls.joined(
                [float(isinstance(place, ControlSpace)) for place in controls.places])
            self.ties = units.shift * np.less(law.lower, law.upper) * controls.joined(
                [float(isinstance(place, VertexSpace)) for place in controls.places])

    def _weigh_state_law(self, scales: Scales) -> None:
        """Set `curvature`, and `state_law` with it. Raise if the bcs break an exact bound."""
        law, c = self.data.state_law, scales.curvature or scales.stiffness
        self.curvature = c
        self.state_law = replace(law, gamma=law.gamma if c == 1 else c * law.gamma,
                                 least_gamma=c * max(parameters.LEAST_GAMMA / scales.stiffness,
                                                     parameters.LEAST_GRID_GAMMA
                                                     / scales.grid_stiffness))
        if self.has_exact_bounds:
            state = self.with_conditions(0.0)
            worst = self.largest((abs(law.excess(state)) * (law.gamma == 0))[self.fixed])
            sizes = abs(np.hstack([law.lower, law.upper, state]))
            if worst > parameters.NULL_FOUND * self.largest(sizes[np.isfinite(sizes)]):
                raise NoSolution(
                    f"No control can meet state_bounds: bcs hold the state {worst:.3g} beyond "
                    "them. Widen the bounds there, or make them a penalty with gamma > 0.")

    def _checked(self, rows: Rows) -> Rows:
        """Check that the rows at the first guess are finite, set `first_pull`, and return them."""
        for name, row in zip(("The derivative of J", "F"), rows, strict=True):
            if anywhere(self.comm, ~np.isfinite(row)):
                raise ValueError(f"{name} is not finite at the first guess. Check its data for "
                                 "NaNs, and give state and control values at which it is defined.")
        self.first_pull = self.pull_norms(rows[0])
        return rows

    def _guess_control(self, given: Floats | None) -> None:
        """Set `first_control` to the `given` values, or where they are NaN to the cheapest ones.

        With no values and an explicit law it stays None, since the control follows from the
        adjoint.
        """
        if given is None and not self.is_implicit:
            return
        law = self.data.control_law
        is_free = np.equal(law.alpha, 0)
        costs = replace(law, alpha=law.alpha + is_free, beta=law.beta * ~is_free)
        idle = costs(np.zeros(len(self.areas)) + costs.alpha * law.target)
        chosen = idle if given is None else np.where(np.isnan(given), idle, given)
        self.first_control = np.clip(chosen, law.lower, law.upper) / self.units.units

    def _calibrate(self) -> None:
        """Choose the controls' units, from their effects at the first guess."""
        if self.is_implicit or len(self.controls.places) > 1:
            self._choose_units()
        # A control that multiplies the state has no effect on a state of zero. So improve the
        # state, and choose again.
        if self.is_bilinear and self.is_implicit:
            self._improve_first_state()
            self._choose_units()

    def _choose_units(self) -> None:
        units = ControlUnits.calibrated(self.linearise(self.first_state, self.idle_control()))
        if self.first_control is not None:
            self.first_control = self.first_control * self.units.units / units.units
        self._measure_in(units)
        if self.has_constraints:
            self._measure_in(
                units.with_multipliers(self.linearise(self.first_state, self.idle_control())))

    def _improve_first_state(self) -> None:
        """Move the first state by one Newton step on the state equation, cut short until F
        falls."""
        control, state, zero = self.idle_control(), self.first_state, 0 * self.mass
        first, load = self.linearise(state, control), self.rows(state, control, zero)[1]
        if first.nullspace.left:
            return
        try:
            step = first.solve([zero, load], Slopes(0.0, 0.0, is_stiff=True),
                               parameters.NEAR_TOLERANCE * parameters.CAUTION).state
        except LinearFailure:
            return
        before = self.dual_norms(load)[0] @ first.scales.units[1]
        for size in (size for size in parameters.SIZES if 1 <= size < 1 / parameters.SMALL_STEP):
            rows = self.rows(trial := state + step / size, control, zero)
            if self.dual_norms(rows[1])[0] @ first.scales.units[1] < before:
                self.first_state = self._within_exact_bounds(trial)
                self.first_pull = np.fmax(self.first_pull, self.pull_norms(rows[0]))
                return

    def _means_from(self, slopes: Floats, control: Values) -> Floats:
        """m, from the Lagrangian's derivative by the user's controls. It overwrites `slopes`."""
        slopes[self.multipliers] -= np.resize(self.data.offsets, len(slopes[self.multipliers]))
        return self._with_target(self._change_from(slopes, control))

    def _with_target(self, means: Floats) -> Floats:
        """Add α u_d, the part of m that comes from the control's target."""
        law = self.control_law
        return means + law.alpha * law.target if np.any(law.target) else means

    def _change_from(self, slopes: Floats, control: Values) -> Floats:
        """δm, from a change of that derivative and the δu that goes with it. It overwrites
        `slopes`."""
        slopes /= self.areas
        slopes *= -self.units.signs * self.units.units
        return slopes + self.shift * control if self.is_implicit else slopes

    def _spread_norms(self, row: Floats) -> Floats:
        """`pull_norms` for a row that is concentrated at points: its L¹ norm, spread evenly.

        The L² norm of a sensor's pull would grow without bound as the mesh is refined.
        """
        return self.by_field(abs(row)) / np.sqrt(self.by_field(self.mass))


@dataclass(frozen=True, eq=False)
class StatedLinearisation(Linearisation):
    """The derivatives of a `StatedModel` at a state and a control."""

    model: StatedModel
    state: Values
    control: Values
    adjoint: Values = 0.0
    """The p that weighs the second derivatives of F. It is zero for Gauss–Newton."""
    plain: Self | None = None
    """The Gauss–Newton linearisation at the same point, or None if this is that one."""

    def curved(self, adjoint: Floats) -> Self:
        return self if self.model.is_quadratic else replace(self, adjoint=adjoint, plain=self)

    def solve(self, rows: Rows, slopes: Slopes, rtol: float) -> Solved:
        solved = self._solve_pinned(rows, slopes, rtol)
        state, adjoint = self.nullspace.orthogonalised(solved.state, solved.adjoint)
        return replace(solved, state=state, adjoint=adjoint)

    @abstractmethod
    def _solve_pinned(self, rows: Rows, slopes: Slopes, rtol: float) -> Solved:
        """Solve a Newton system in which the nullspace's `pins` are held at zero."""


def _masses(V: Space) -> Floats:
    """The lumped mass for P1. For other elements, the mass matrix's diagonal scaled to that sum."""
    element = V.ufl_element()
    scalars = fd.FunctionSpace(V.mesh(), (element.sub_elements or [element])[0])
    v = fd.TestFunction(scalars)
    if is_scalar_p1(scalars):
        masses = fd.assemble(v * lumped(V.mesh())).dat.data_ro
    else:
        masses = fd.assemble(fd.TrialFunction(scalars) * v * fd.dx, diagonal=True).dat.data_ro
        masses = masses * fd.assemble(1 * fd.dx(V.mesh())) / V.comm.allreduce(masses.sum())
    return masses.repeat(V.block_size) if V.value_shape else masses
