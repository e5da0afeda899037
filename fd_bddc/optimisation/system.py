"""The discrete optimality system for one solve: its iterates, residuals and objective."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fd_bddc import _firedrake
from fd_bddc.common import Floats, Indices, Mask, anywhere, event
from fd_bddc.optimisation.active_sets import NO_SET, ControlLaw, StateLaw, in_blocks, pointwise
from fd_bddc.optimisation.datum import Values
from fd_bddc.optimisation.forms import OptimalityForms
from fd_bddc.optimisation.problem import ControlProblem


@dataclass(frozen=True)
class Iterate:
    """The dual variables, from which state, control and multiplier follow pointwise.

    z = y + Φ_γ(y) is carried along, because finding it from y or p would amplify round-off.
    """

    z: Floats
    adjoint: Floats
    mean: Floats
    """Of the adjoint, on each control cell."""
    state_law: StateLaw
    control_law: ControlLaw

    @property
    def state(self) -> Floats:
        return pointwise(StateLaw.__call__, self.state_law, self.z)

    @property
    def control(self) -> Floats:
        return pointwise(ControlLaw.__call__, self.control_law, self.mean)

    @cached_property
    def state_sets(self) -> Indices:
        return pointwise(StateLaw.sets, self.state_law, self.z)

    @cached_property
    def control_sets(self) -> Indices:
        return pointwise(ControlLaw.sets, self.control_law, self.mean)

    def sets_differ(self, control_sets: Indices, state_sets: Indices) -> bool:
        """Whether any of the rank's points is in another set."""
        return not (np.array_equal(self.control_sets, control_sets)
                    and np.array_equal(self.state_sets, state_sets))


def _assign(coefficient: Any, values: Any) -> None:
    if isinstance(coefficient, fd.Constant):
        coefficient.assign(values)
    else:
        coefficient.dat.data_wo[...] = values


class OptimalitySystem:
    """Reads the problem's data once. Arrays hold the rank's own vertices or control cells."""

    @event("NewtonReadData")
    def __init__(self, problem: ControlProblem, forms: OptimalityForms) -> None:
        self.problem, self.forms, self.comm = problem, forms, problem.V.comm
        self.data = data = problem._discretise()
        self.state_law = StateLaw(data.gamma, *data.state_bounds)
        self.control_law = ControlLaw(data.alpha, data.beta, *data.control_bounds)
        self.has_state_bounds = anywhere(
            self.comm, [np.isfinite(bound).any() for bound in data.state_bounds])
        _assign(forms.alpha, data.alpha)
        _assign(forms.gamma, data.gamma)

        self.mass = fd.assemble(fd.TestFunction(problem.V) * forms.lumped).dat.data_ro
        self._free = np.ones(len(self.mass), bool)
        self._free[data.fixed] = False
        self.areas = problem._control.areas()
        self._adjoint_means = problem._control.means_of(forms.adjoint, self.areas)
        self._assemble_residual = _firedrake.assembler(forms.residual)
        #: Minus the residual of the last iterate that `residual` saw.
        self.right_hand_side = fd.Cofunction(forms.pair.dual())

        volume = self.total(self.mass)
        sigma = self._mean(data.sigma)
        #: Whether constants solve the homogeneous state equation.
        self.floating = sigma == 0 and not anywhere(self.comm, len(data.fixed))
        # The state equation's residual is weighted so as to measure an error in the state.
        kappa = 1 / self._mean(1 / data.kappa)
        diameter = volume ** (1 / problem.V.mesh().topological_dimension)
        eigenvalue = sigma + kappa * (np.pi / diameter) ** 2
        self.weight = max(1 / eigenvalue,
                           np.sqrt(self._mean(data.alpha) * volume / self.total(self.areas)))
        self._target_norm = np.sqrt(self.total(self.mass * data.target ** 2))

    def total(self, values: Any) -> float:
        return self.comm.allreduce(float(np.sum(values)))

    def iterate(self, state: Values, adjoint: Values) -> Iterate:
        """The iterate with this state and adjoint, but for their Dirichlet values."""
        y, p = np.full(len(self.mass), state, float), np.full(len(self.mass), adjoint, float)
        y[self.data.fixed], p[self.data.fixed] = self.data.fixed_values, 0
        mean = self.cell_means(p) if anywhere(self.comm, p) else np.zeros(len(self.areas))
        z = pointwise(StateLaw.inverse, self.state_law, y, out=y)
        return Iterate(z, p, mean, self.state_law, self.control_law)

    def cell_means(self, adjoint: Floats, step: Values = 0.0) -> Floats:
        """The means of their sum on the control's cells."""
        np.add(adjoint, step, out=self.forms.adjoint.dat.data_wo)
        return self._adjoint_means()

    def residual(self, iterate: Iterate) -> float:
        """Assemble the right-hand side, and return its norm."""
        pointwise(StateLaw.__call__, self.state_law, iterate.z, out=self.forms.state.dat.data_wo)
        pointwise(ControlLaw.__call__, self.control_law, iterate.mean,
                  out=self.forms.control.dat.data_wo)
        return self._assemble(iterate.z, iterate.adjoint)

    def residual_at(self, z: Floats, state: Floats, adjoint: Floats, control: Floats) -> float:
        """`residual`, for a state and a control that need not follow their laws."""
        _assign(self.forms.state, state)
        _assign(self.forms.control, control)
        return self._assemble(z, adjoint)

    def size(self, iterate: Iterate) -> float:
        """‖y_d‖ + ‖y‖, against which residuals are measured."""
        squares = in_blocks(lambda law, z, mass: mass @ law(z) ** 2,
                            self.state_law, iterate.z, self.mass)
        return self._target_norm + np.sqrt(self.total(sum(squares)))

    def residual_above_round_off(self, iterate: Iterate) -> float:
        """The norm of the last residual, less the rounding error of each of its entries."""
        pointwise(lambda law, mean, sets: abs(law(mean)) + abs(mean) * law.slope(sets),
                  self.control_law, iterate.mean, iterate.control_sets,
                  out=self.forms.control.dat.data_wo)
        self._spare_control_halo()
        control = fd.assemble(self.problem._control.integral(
            self.forms.control * fd.TestFunction(self.problem.V))).dat.data_ro

        def square(law: StateLaw, z: Floats, adjoint: Floats, control: Floats, stiffness: Floats,
                   mass: Floats, *equations: Floats) -> float:
            terms = stiffness * abs(adjoint) + mass * abs(z), stiffness * abs(law(z)) + control
            return self._square(mass, *(
                np.maximum(abs(equation) - 8 * np.finfo(float).eps * size, 0)
                for equation, size in zip(equations, terms, strict=True)))

        return np.sqrt(self.total(sum(in_blocks(
            square, self.state_law, iterate.z, iterate.adjoint, control, self._stiffness,
            self.mass, *self._equations()))))

    def linearise(self, iterate: Iterate) -> None:
        """Put the iterate's active sets in the Jacobian."""
        active = iterate.control_law.active(iterate.control_sets)
        if self.floating and not anywhere(self.comm, ~active):
            # The Jacobian has the kernel p = const. Freeing one control pins the adjoint there.
            preference = np.where(self.control_law.lower < self.control_law.upper,
                                  abs(iterate.mean), -1)
            _, rank = self.comm.allreduce((preference.max(initial=-2), self.comm.rank), MPI.MAXLOC)
            if rank == self.comm.rank:
                active[preference.argmax()] = False
        self.set_indicators(active, iterate.state_law.active(iterate.state_sets))

    def set_indicators(self, control: Any, state: Any) -> None:
        _assign(self.forms.active_control, control)
        if self.problem._gamma:
            _assign(self.forms.active_state, state)

    def sets(self, iterate: Iterate) -> tuple[Indices, Indices]:
        """The control's and the state's sets as users see them: no set where no control acts."""
        region, control = self.problem._control.region, iterate.control_sets
        return control if region is None else np.where(region, control, NO_SET), iterate.state_sets

    def objective(self, iterate: Iterate) -> float:
        return self.total([
            *in_blocks(StateLaw.cost, self.state_law, iterate.z, self.data.target, self.mass),
            *in_blocks(ControlLaw.cost, self.control_law, iterate.mean, self.areas)])

    @cached_property
    def _stiffness(self) -> Floats:
        V = self.problem.V
        form = self.forms.elliptic(fd.TrialFunction(V), fd.TestFunction(V))
        return fd.assemble(form, diagonal=True).dat.data_ro

    @event("NewtonResidual")
    def _assemble(self, z: Floats, adjoint: Floats) -> float:
        data = self.data
        _assign(self.forms.adjoint, adjoint)
        self._spare_control_halo()
        self._assemble_residual(tensor=self.right_hand_side)

        def complete(_: StateLaw, z: Floats, target: Values, load: Values, mass: Floats,
                     free: Mask, *equations: Floats) -> float:
            for equation, nodal in zip(equations, (mass * (target - z), load), strict=True):
                equation[...] = np.where(free, nodal - equation, 0)
            return self._square(mass, *equations)

        return np.sqrt(self.total(sum(in_blocks(
            complete, self.state_law, z, data.target, data.load, self.mass, self._free,
            *self._equations()))))

    def _spare_control_halo(self) -> None:
        if not self.problem._control.on_boundary:
            _firedrake.ignore_ghosts(self.forms.control)

    def _equations(self) -> list[Floats]:
        """The right-hand sides of the adjoint and the state equation."""
        return list(self.right_hand_side.dat.data.T)

    def _square(self, mass: Floats, adjoint: Floats, state: Floats) -> float:
        """The squared norm of the residuals of the adjoint and the state equation."""
        return adjoint @ (adjoint / mass) + self.weight ** 2 * (state @ (state / mass))

    def _mean(self, values: Values) -> float:
        return self.total(values) / self.total(np.size(values))
