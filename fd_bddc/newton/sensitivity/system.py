"""Newton's own matrix at an optimum, in the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fd_bddc.common.arrays import Floats, Indices, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import Failure
from fd_bddc.newton.methods.iterate import Iterate
from fd_bddc.newton.methods.method import solve_from
from fd_bddc.newton.models.interface import Linearisation, Rows, Slopes
from fd_bddc.newton.models.stated import StatedModel

#: An array for each of the state, the adjoint and the controls. A number stands for zero.
Triple = tuple[Values, Values, Values]


@dataclass(frozen=True, eq=False)
class Optimum:
    """A solution as arrays in the user's units, which outlives the model that found it."""

    state: Floats
    adjoint: Floats
    control: Floats
    multiplier: Floats
    """μ = −L_u/w − α(u − u_d), with the control's weights w."""
    state_multiplier: Values
    control_sets: Indices
    state_sets: Indices

    @classmethod
    def of(cls, model: StatedModel, iterate: Iterate) -> "Optimum":
        return cls(iterate.state, iterate.adjoint,
                   np.asarray(model.units.user_control(iterate.control)),
                   model.units.user_means(iterate.mean - model.control_law.alpha * iterate.control),
                   iterate.multiplier, iterate.control_sets, iterate.state_sets)


class SystemAtOptimum:
    """The second derivatives of the Lagrangian, and Newton's system with the sets held fixed.

    Both are symmetric. The rows of the unknowns with a Dirichlet condition are zero.
    """

    def __init__(self, model: StatedModel, optimum: Optimum, rtol: float) -> None:
        self.model, self.optimum, self._rtol = model, optimum, rtol

    @cached_property
    def _linearisation(self) -> Linearisation:
        model, optimum = self.model, self.optimum
        return model.linearise(optimum.state, optimum.control / model.units.units).curved(
            optimum.adjoint)

    @cached_property
    def _slopes(self) -> Slopes:
        model, optimum = self.model, self.optimum
        freedom, radial = model.control_law.derivative(optimum.control_sets,
                                                       optimum.control / model.units.units)
        held = model.state_law.active(optimum.state_sets)
        stiffness = model.state_stiffness(held)
        share = model.typical_alpha / self._linearisation.scales.natural_alpha
        return Slopes(freedom, stiffness, radial=radial, is_essential=True, is_stiff=(
            share < parameters.TINY_ALPHA or model.has_exact_bounds and bool(model.total(held))))

    @cached_property
    def _to_means(self) -> Floats:
        """A derivative by the user's controls, times this, is a change of the law's argument."""
        return self.model.units.signs * self.model.units.units / self.model.areas

    def product(self, state: Values, adjoint: Values, control: Values) -> Triple:
        """The Lagrangian's second derivatives times a change."""
        model, linearisation = self.model, self._linearisation
        control = control / model.units.units if np.ndim(control) else control
        first, second = linearisation.apply(state, adjoint, control)
        means = linearisation.means(state, adjoint, control)
        return first, second, (model.shift * control - means) / self._to_means

    def solve(self, load: Triple, transposed: bool) -> Triple:
        """The change that a load gives, with the costs of the controls and the state's penalty.

        The controls that a bound or the sparsity holds stay as they are. Where the matrix is
        singular, the load is balanced and the result made unique as Newton's method does it. These
        two projections are all that is not symmetric.
        """
        model, nullspace = self.model, self._linearisation.nullspace
        rows: Rows = [np.zeros(len(model.mass)) + row for row in load[:2]]
        for row in rows:
            row[model.fixed] = 0
        rows = nullspace.orthogonalised(*rows) if transposed else nullspace.spread(rows)
        state, adjoint, control = self._refined(
            rows, self._to_means * load[2] * (self._slopes.freedom != 0))
        if transposed:
            state, adjoint = (row / model.mass for row in nullspace.spread(
                [model.mass * state, model.mass * adjoint]))
        return state, adjoint, control * model.units.units

    def _refined(self, rows: Rows, pull: Floats) -> list[Floats]:
        """One solve is nearly always enough. But no Newton step follows to mend its error.

        So the residual is checked, and solved for again if a loose tolerance of the user's, or
        what the matrix holds in place of a firm bound, has left too much of it. With a tiny α,
        round-off may keep the residual large. The size of that correction then decides.
        """
        x, residual = [0 * row for row in (*rows, pull)], [*rows, pull]
        tolerance, last = parameters.DERIVATIVE_MARGIN * self._rtol, np.inf
        goal = tolerance * self._size_of_load(residual)
        while not self._size_of_load(residual) <= goal and last > tolerance:
            step = self._step(residual[:2], residual[2])
            x = [old + new for old, new in zip(x, step, strict=True)]
            change = self._size_of_change(step) / (self._size_of_change(x) or 1)
            if not change < last / 2:
                if change <= parameters.SMALL_STEP:
                    break
                raise Failure(
                    "The optimum has no derivative here that can be trusted: Newton's system at "
                    f"the solution was solved only to a relative {change:.1e}. It is singular if "
                    "the optimum is not unique, or if a bound or a constraint acts where no "
                    "control is free. Move the data away from that point, or give state_bounds a "
                    "gamma > 0.")
            residual, last = self._residual(x, rows, pull), change
        return x

    def _step(self, rows: Rows, pull: Floats) -> list[Floats]:
        model, linearisation, slopes = self.model, self._linearisation, self._slopes
        if model.is_implicit:
            step = linearisation.solve([*rows, pull], slopes, self._rtol)
            return [step.state, step.adjoint, np.where(slopes.freedom, step.control, 0.0)]
        step = solve_from(linearisation, rows, slopes, self._rtol, (0.0, 0.0, self._response(pull)))
        return [step.state, step.adjoint,
                self._response(pull + linearisation.means(step.state, step.adjoint))]

    def _residual(self, x: list[Floats], rows: Rows, pull: Floats) -> Rows:
        model, linearisation = self.model, self._linearisation
        first, second = (row - image for row, image
                         in zip(rows, linearisation.apply(*x), strict=True))
        first -= model.mass * self._slopes.stiffness * x[0]
        first[model.fixed] = 0
        lag = 0 * pull
        if model.is_implicit:
            lag = model.control_law.inverse_response(
                self._slopes.freedom, self._slopes.radial,
                self._response(pull + linearisation.means(*x)) - x[2])
        return [*linearisation.nullspace.spread([first, second]), lag]

    def _response(self, pull: Floats) -> Floats:
        return self.model.control_law.response(self._slopes.freedom, self._slopes.radial, pull)

    def _size_of_load(self, rows: Rows) -> float:
        """The square root of the objective that these loads would put at stake."""
        model, scales = self.model, self._linearisation.scales
        (state_units, adjoint_units, unit), root = scales.units, scales.stiffness ** 0.5
        first, second = model.dual_norms(*rows[:2])
        return float(first @ state_units / root + second @ adjoint_units * root / unit
                     + model.control_norm(rows[2]) / model.typical_alpha ** 0.5)

    def _size_of_change(self, x: list[Floats]) -> float:
        """The square root of the objective that a change of the unknowns would put at stake."""
        model, scales = self.model, self._linearisation.scales
        (state_units, adjoint_units, unit), root = scales.units, scales.stiffness ** 0.5
        return float(sum(model.norms(x[0]) / state_units * root
                         + model.norms(x[1]) / adjoint_units * unit / root)
                     + model.control_norm(x[2]) * model.typical_alpha ** 0.5)
