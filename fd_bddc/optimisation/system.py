"""The discrete optimality system for one solve: its iterates, residuals and objective."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fd_bddc import _firedrake
from fd_bddc.common import Floats, Indices, anywhere, event
from fd_bddc.optimisation.active_sets import NO_SET, ControlLaw, StateLaw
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
        return self.state_law(self.z)

    @property
    def control(self) -> Floats:
        return self.control_law(self.mean)

    @cached_property
    def state_sets(self) -> Indices:
        return self.state_law.sets(self.z)

    @cached_property
    def control_sets(self) -> Indices:
        return self.control_law.sets(self.mean)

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
        self.areas = problem._control.areas()
        self._adjoint_means = problem._control.means_of(forms.adjoint, self.areas)
        self._assemble_residual = _firedrake.assembler(forms.residual)
        #: Minus the residual of the last iterate that `residual` saw.
        self.right_hand_side = fd.Cofunction(forms.pair.dual())

        volume = self.total(self.mass)
        sigma = self._mean(problem._sigma.sample(problem._in_cells))
        #: Whether constants solve the homogeneous state equation.
        self.floating = sigma == 0 and not anywhere(self.comm, len(data.fixed))
        # The state equation's residual is weighted so as to measure an error in the state.
        kappa = 1 / self._mean(1 / problem._kappa.sample(problem._in_cells))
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
        return Iterate(self.state_law.inverse(y), p, mean, self.state_law, self.control_law)

    def cell_means(self, adjoint: Floats) -> Floats:
        _assign(self.forms.adjoint, adjoint)
        return self._adjoint_means()

    @event("NewtonResidual")
    def residual(self, z: Floats, state: Floats, adjoint: Floats, control: Floats) -> float:
        """Assemble the right-hand side, and return its norm."""
        forms, data = self.forms, self.data
        _assign(forms.state, state)
        _assign(forms.adjoint, adjoint)
        self._set_control(control)
        self._assemble_residual(tensor=self.right_hand_side)
        misfit = data.target - z
        misfit *= self.mass
        for equation, load in zip(self._equations(), (misfit, data.load), strict=True):
            np.subtract(load, equation, out=equation)
            equation[data.fixed] = 0
        return self._norm(*self._equations())

    def size(self, iterate: Iterate) -> float:
        """‖y_d‖ + ‖y‖, against which residuals are measured."""
        return self._target_norm + np.sqrt(self.total(self.mass @ iterate.state ** 2))

    def residual_above_round_off(self, iterate: Iterate) -> float:
        """The norm of the last residual, less the rounding error of each of its entries."""
        self._set_control(abs(iterate.control)
                          + abs(iterate.mean) * iterate.control_law.slope(iterate.control_sets))
        control = fd.assemble(self.forms.control * fd.TestFunction(self.problem.V)
                              * self.problem._control.measure).dat.data_ro
        terms = (self._stiffness * abs(iterate.adjoint) + self.mass * abs(iterate.z),
                 self._stiffness * abs(iterate.state) + control)
        return self._norm(*(np.maximum(abs(equation) - 8 * np.finfo(float).eps * size, 0)
                            for equation, size in zip(self._equations(), terms, strict=True)))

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
        _assign(self.forms.active_state, state)

    def sets(self, iterate: Iterate) -> tuple[Indices, Indices]:
        """The control's and the state's sets as users see them: no set where no control acts."""
        region, control = self.problem._control.region, iterate.control_sets
        return control if region is None else np.where(region, control, NO_SET), iterate.state_sets

    def objective(self, iterate: Iterate) -> float:
        data, y, u = self.data, iterate.state, iterate.control
        penalty = self.state_law.excess(y) ** 2 / data.gamma
        tracking = self.mass @ ((y - data.target) ** 2 + penalty) / 2
        return self.total(tracking + self.areas @ ((data.alpha / 2 * abs(u) + data.beta) * abs(u)))

    @cached_property
    def _stiffness(self) -> Floats:
        V = self.problem.V
        form = self.forms.elliptic(fd.TrialFunction(V), fd.TestFunction(V))
        return fd.assemble(form, diagonal=True).dat.data_ro

    def _set_control(self, values: Floats) -> None:
        _assign(self.forms.control, values)
        if not self.problem._control.on_boundary:
            _firedrake.ignore_ghosts(self.forms.control)

    def _equations(self) -> list[Floats]:
        """The right-hand sides of the adjoint and the state equation."""
        return list(self.right_hand_side.dat.data.T)

    def _norm(self, adjoint: Floats, state: Floats) -> float:
        return np.sqrt(self.total(adjoint @ (adjoint / self.mass)
                                  + self.weight ** 2 * (state @ (state / self.mass))))

    def _mean(self, values: Values) -> float:
        return self.total(values) / self.total(np.size(values))
