"""The discrete optimality system for one solve: its iterates, residuals and objective."""

from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.newton.forms import OptimalityForms
from fd_bddc.newton.model import Model
from fd_bddc.newton.scales import ProbedScales, Scales, TrackingScales
from fd_bddc.problems.datum import Values
from fd_bddc.problems.laws import NO_SET, ControlLaw, StateLaw, in_blocks, pointwise
from fd_bddc.problems.sampling import is_scalar_p1
from fd_bddc.problems.verification import Rows
from fd_bddc.solutions.active_sets import ActiveSets, as_function
from fd_bddc.solutions.solution import Solution, Step

# What stands for γ = 0 in Newton's matrix, over the γ at which a penalty begins to hold the state.
_LEAST_GAMMA = 1e-12


@dataclass(frozen=True)
class Iterate:
    """The dual variables, from which state, control and multipliers follow pointwise.

    z = y + λ/c, with c the scales' curvature, is carried along, because finding it from y or p
    would amplify round-off.
    """

    z: Floats
    adjoint: Floats
    mean: Floats
    """The argument of the control's law, on each control cell."""
    state_law: StateLaw
    control_law: ControlLaw

    @property
    def state(self) -> Floats:
        law = self.state_law
        return self.z if law.unbounded else pointwise(StateLaw.__call__, law, self.z)

    @property
    def control(self) -> Floats:
        return pointwise(ControlLaw.__call__, self.control_law, self.mean)

    @cached_property
    def state_sets(self) -> Indices:
        if self.state_law.unbounded:
            return np.full(len(self.z), NO_SET, np.int8)
        return pointwise(StateLaw.sets, self.state_law, self.z)

    @cached_property
    def control_sets(self) -> Indices:
        return pointwise(ControlLaw.sets, self.control_law, self.mean)

    def changes_from(self, other: "Iterate") -> int:
        """How many of the rank's points are in another set."""
        return int(np.count_nonzero(self.control_sets != other.control_sets)
                   + np.count_nonzero(self.state_sets != other.state_sets))


def _assign(coefficient: fd.Constant | fd.Function, values: np.ndarray | float) -> None:
    if isinstance(coefficient, fd.Constant):
        coefficient.assign(values)
    else:
        _firedrake.set_values(coefficient, values)


class OptimalitySystem:
    """The `Model` together with the two pointwise laws. It reads the problem's data once."""

    @event("NewtonReadData")
    def __init__(self, forms: OptimalityForms) -> None:
        self.forms, self.statement = forms, forms.statement
        self.data = data = self.statement.read()
        self.model = model = Model(forms, data)
        self.comm, self.total = model.comm, model.total
        self.mass, self.areas = model.mass, model.areas
        self.control_law, law = data.control_law, data.state_law
        self.has_state_bounds = anywhere(self.comm, not law.unbounded)
        #: Whether some bound of the state is exact.
        self.exact_bounds = self.has_state_bounds and anywhere(self.comm, law.gamma == 0)
        self.scales: Scales
        if data.tracking:
            self.scales = TrackingScales(model, data.tracking)
        else:
            self._expand_at_first_guess()
            self.scales = ProbedScales(model)
        c = self.scales.curvature
        #: The problem's, but with c γ in place of γ, where c is the scales' curvature.
        self.state_law = replace(law, gamma=law.gamma if c == 1 else c * law.gamma,
                                 least_gamma=_LEAST_GAMMA * c / self.scales.stiffness)
        if self.has_state_bounds:
            _assign(forms.gamma, self.state_law.positive_gamma / c)
        self.use_control_law(data.control_law)
        self._assembled = fd.Cofunction(forms.pair.space.dual())
        #: Minus the residuals of the adjoint and the state equation, as last assembled.
        self.right_hand_side: list[Floats] = []
        self._verified: float | None = None

    def use_control_law(self, law: ControlLaw) -> None:
        """Solve with this law: the problem's own, or one that holds the control near a point."""
        self.control_law = law
        _assign(self.forms.alpha, law.alpha)

    def is_expanded_at(self, iterate: Iterate) -> bool:
        """Whether the model's residual at the iterate is the problem's, to well within rtol."""
        def near(found: Floats, point: Floats | None) -> bool:
            return self.total((found - (0 if point is None else point)) ** 2) <= 1e-14 * self.total(
                found ** 2)

        return near(iterate.state, self.model.state) and (
            not self.forms.expansion.bilinear or near(iterate.control, self.model.control))

    def first_iterate(self) -> Iterate:
        """Zero, or for a nonlinear problem the point of the expansion."""
        return self.iterate(0.0 if self.model.state is None else self.model.state, 0.0)

    def iterate(self, state: Values, adjoint: Values, multiplier: Floats | None = None) -> Iterate:
        """The iterate with these values, but for those that the Dirichlet conditions fix."""
        y, p = np.full(len(self.mass), state, float), np.full(len(self.mass), adjoint, float)
        fixed, law = self.data.fixed, self.state_law
        y[fixed], p[fixed] = self.data.fixed_values, 0
        z = pointwise(StateLaw.inverse, law, y) if self.has_state_bounds else y
        if multiplier is not None:
            free = np.ones(len(z), bool)
            free[fixed] = False
            np.putmask(z, free, y - law.excess(y)
                       + (1 + law.gamma) * multiplier / self.scales.curvature)
        return self.with_means(Iterate(z, p, np.empty(0), law, self.control_law))

    def with_means(self, iterate: Iterate) -> Iterate:
        """The iterate, with the means that the model gives its state and adjoint."""
        state = iterate.state if self.forms.expansion.bilinear else 0.0
        return replace(iterate, mean=self.means(state, iterate.adjoint),
                       control_law=self.control_law)

    def means(self, state: Values, adjoint: Floats) -> Floats:
        """The argument of the control's law."""
        model, law = self.model, self.control_law
        if self.forms.expansion.bilinear and model.state is not None:
            state = state - model.state
        means = model.means(state, adjoint)
        if np.any(law.target):
            means += law.alpha * law.target
        return means

    def residual(self, iterate: Iterate) -> Floats:
        """Assemble the right-hand side, and return its `dual_norms`."""
        pointwise(ControlLaw.__call__, self.control_law, iterate.mean, out=self._control_values())
        return self.residual_at(iterate.z, iterate.state, iterate.adjoint, None)

    @event("NewtonResidual")
    def residual_at(self, z: Floats, state: Floats, adjoint: Floats,
                    control: Floats | None) -> Floats:
        """`residual`, for a state and a control that need not follow their laws."""
        model, tracking = self.model, self.data.tracking
        if control is not None:
            self._control_values()[:] = control
        if model.control is not None:
            self.forms.control.dat.data.reshape(-1)[:] -= model.control
        self.right_hand_side = rows = model.apply(
            state if model.state is None else state - model.state, adjoint, None, self._assembled)
        for row, constant in zip(rows, (0.0, tracking.load) if tracking else model.constant,
                                 strict=True):
            np.subtract(constant, row, out=row)
        if tracking or self.has_state_bounds:
            nodal = (tracking.target if tracking else state) - z
            nodal *= self.mass if tracking else self.scales.curvature * self.mass
            rows[0] += nodal
        for row in rows:
            row[self.data.fixed] = 0
        return model.dual_norms(*rows)

    def linearise(self, iterate: Iterate, freed: list[int]) -> None:
        """Put the iterate's active sets in the Jacobian, but for some `freed` controls."""
        active = iterate.control_law.active(iterate.control_sets)
        active[freed] = False
        self.set_indicators(active, iterate.state_law.active(iterate.state_sets))

    def set_indicators(self, control: np.ndarray | float, state: np.ndarray | float) -> None:
        _assign(self.forms.active_control, control)
        if self.statement.uniform_gamma is not None:
            _assign(self.forms.active_state, state)

    def sets(self, iterate: Iterate) -> tuple[Indices, Indices]:
        """The control's and the state's sets as users see them: no set where no control acts."""
        region, control = self.statement.control_space.region, iterate.control_sets
        return control if region is None else np.where(region, control, NO_SET), iterate.state_sets

    def objective(self, state: Floats, control: Floats) -> float:
        """J, the penalty and the control's cost."""
        misfit = self.model.objective(state) if self._verified is None else self._verified
        return misfit + self.total([
            self.scales.curvature * sum(in_blocks(StateLaw.cost, self.state_law, state, self.mass)),
            *in_blocks(ControlLaw.cost, self.data.control_law, control, self.areas)])

    def verify(self, iterate: Iterate) -> None:
        """Compare the last iterate's rows with the user's forms, whose J then stands for ours."""
        if self.statement.verify is None:
            return
        model, y, p, u = self.model, iterate.state, iterate.adjoint, iterate.control
        model.ignore_nothing()
        if not (exact := self.forms.expansion.exact):
            model.expand(y, u, p)
        rows = model.apply(y, p, u) if exact else model.apply(0.0, p, 0.0)
        self._verified = self.statement.verify(y, p, u, self.data.fixed, Rows(
            equation=rows[1] - model.constant[1], adjoint=rows[0] - model.constant[0],
            control=-model.means(0.0, p) * self.areas))

    def solution(self, iterate: Iterate, history: list[Step]) -> Solution:
        V, U = self.statement.V, self.statement.control_space.space
        control_sets, state_sets = self.sets(iterate)
        control, multiplier = (fd.Function(U, name=name) for name in ("control", "multiplier"))
        y, u = iterate.state, pointwise(ControlLaw.__call__, iterate.control_law, iterate.mean,
                                        out=control.dat.data_wo.reshape(-1))
        pointwise(lambda law, mean, u, sets: np.where(sets == NO_SET, 0, mean - law.alpha * u),
                  iterate.control_law, iterate.mean, u, control_sets,
                  out=multiplier.dat.data_wo.reshape(-1))
        vertices = V if is_scalar_p1(V) else fd.FunctionSpace(self.forms.mesh, "CG", 1)
        state_multiplier, violation = fd.Function(vertices, name="state_multiplier"), 0.0
        if self.has_state_bounds:
            law = iterate.state_law
            pointwise(lambda law, z: self.scales.curvature * law.multiplier(z), law, iterate.z,
                      out=state_multiplier.dat.data_wo)
            violation = self.comm.allreduce(float(max(in_blocks(
                lambda law, y: abs(law.excess(y)).max(initial=0), law, y))), MPI.MAX)
        else:
            state_sets = np.full(_firedrake.owned_nodes(vertices), NO_SET, np.int8)
        return Solution(
            as_function(V, y, "state"), as_function(V, iterate.adjoint, "adjoint"), control,
            multiplier, self.objective(y, u), violation,
            ActiveSets(U, control_sets, vertices, state_sets), tuple(history), state_multiplier)

    def _control_values(self) -> Floats:
        return self.forms.control.dat.data_wo.reshape(-1)

    def _expand_at_first_guess(self) -> None:
        data, model, law = self.data, self.model, self.control_law
        if self.forms.expansion.exact:
            model.expand()
        else:
            state = np.full(len(self.mass), data.first_state, float)
            state[data.fixed] = data.fixed_values
            state -= data.state_law.excess(state) * (data.state_law.gamma == 0)
            model.expand(state, law(np.zeros(len(self.areas)) + law.alpha * law.target)
                         if data.first_control is None
                         else np.clip(data.first_control, law.lower, law.upper))
        for name, row in zip(("The derivative of J", "F"), model.constant, strict=True):
            if anywhere(self.comm, ~np.isfinite(row)):
                raise ValueError(f"{name} is not finite at the first guess. Check its data for "
                                 "NaNs, and give state values at which it is defined.")
