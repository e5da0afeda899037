"""A problem in time as one model, whose arrays hold all steps.

The Lagrangian is Σ τₙ (J + F(pₙ)) plus the cost at the end. So a row, and the `mass`, have the
factor τₙ, and pₙ is the adjoint of the continuous problem.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Values
from fd_bddc.common.events import event
from fd_bddc.newton.in_time.nullspace import NullspaceInTime
from fd_bddc.newton.in_time.stage import Groups, Stage, Trajectory
from fd_bddc.newton.in_time.step_forms import StepForms
from fd_bddc.newton.models.interface import Linearisation, Rows, Slopes, Solved, roughness_of
from fd_bddc.newton.models.nullspace import require_balance
from fd_bddc.newton.models.scales import Scales
from fd_bddc.newton.models.stated import StatedLinearisation, StatedModel
from fd_bddc.problems import verification
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.controls_in_time import ControlsInTime
from fd_bddc.problems.places import Place, VertexSpace
from fd_bddc.problems.step_expansion import ADJOINT, FIRST_CONTROL, RATE, STATE
from fd_bddc.problems.transient import StatementInTime
from fd_bddc.spacetime.matrices import HessianBlock

if TYPE_CHECKING:
    from fd_bddc.newton.in_time.solver import SolverInTime


class TransientModel(StatedModel["LinearisationInTime"]):
    """The model of a `TransientControlProblem`. Its `stages` sum the forms over the steps."""

    controls: ControlsInTime

    def __init__(self, statement: StatementInTime, forms: list[StepForms],
                 solver: "SolverInTime") -> None:
        """`forms` are those of a step, and then those of the cost at the end if there is one."""
        self.statement, self.solver, controls = statement, solver, statement.controls
        self.steps, self._expansions = len(controls.lengths), [one.expansion for one in forms]
        step = self._expansions[0]
        self.is_quadratic = all(expansion.exact for expansion in self._expansions)
        self.is_bilinear, self.has_affine_equation = step.bilinear, step.affine_equation
        self.has_affine_constraints, self.controls = step.affine_constraints, controls
        self.is_implicit = (
            controls.multipliers > 0 or any(expansion.implicit for expansion in self._expansions)
            or not all(isinstance(p, ControlSpace) and self.is_flat(p) for p in controls.places))
        data = statement.read()
        with statement.clock.borrowed():
            self.stages = [Stage(one, statement, is_final=i > 0) for i, one in enumerate(forms)]
        super().__init__(statement.step.V, controls, data, controls.lengths)
        self._start = np.array(data.first_state)
        self._groups = range(step.numbers + 1)
        self._of_controls = [*self._groups[FIRST_CONTROL:],
                             *([STATE, RATE] if statement.initial else [])]
        self._nullspace: NullspaceInTime | None = None
        self._begin()

    def rows(self, state: Floats, control: Floats, adjoint: Floats) -> Rows:
        slopes = self._gradient(self.point(state, adjoint, control), [STATE, RATE, ADJOINT])
        return [np.negative(row, out=row) for row in self._rows_of(slopes)]

    def means(self, state: Floats, control: Values, adjoint: Floats) -> Floats:
        slopes = self._gradient(self.point(state, adjoint, control), self._of_controls)
        return self._means_from(self._slopes_of(slopes), control)

    def objective(self, state: Floats, control: Floats) -> float:
        point = self.point(state, 0.0, control)
        return sum(stage.objective(point) for stage in self.stages)

    def pull_norms(self, row: Floats) -> Floats:
        """A cost at the end is concentrated at one time, as a sensor is at one place."""
        if len(self.stages) > 1 or self.statement.step.terms:
            return self._spread_norms(row)
        return super().pull_norms(row)

    def roughness(self) -> Floats:
        mass = self.by_step(self.mass)[0] / self.controls.lengths[0]
        return np.tile(roughness_of(self.volume / self.controls.lengths.sum() / mass,
                                    self.dimension), self.steps)

    def is_flat(self, place: Place) -> bool:
        return not (isinstance(place, VertexSpace) or any(
            expansion.is_curved_in(place, self.controls.fields) for expansion in self._expansions))

    def diagonal(self, linearisation: Linearisation, place: VertexSpace) -> Floats:
        assert isinstance(linearisation, LinearisationInTime)
        group, result = self._expansions[0].group_of(place), Trajectory()
        for stage, blocks in zip(self.stages, linearisation.blocks, strict=True):
            for block in blocks:
                if block.row == block.column == group:
                    stage.scatter({group: np.array([matrix.getDiagonal().array_r.copy()
                                                    for matrix in block.matrices])}, result)
        return self._slopes_of(result)[self.controls.entries[place]]

    def by_step(self, values: Floats) -> Floats:
        """A view of a state, an adjoint or a residual, with a row for each step."""
        return values.reshape(self.steps, -1)

    def change(self, state: Values, adjoint: Values, control: Values) -> Trajectory:
        """A change of state, adjoint and control, as a `Trajectory` in the user's units.

        Its y₀ is zero, unless that is a control.
        """
        def array(values: Values, size: int) -> Floats | None:
            return values if isinstance(values, np.ndarray) else (
                np.full(size, values, float) if values else None)

        y, p = (None if x is None else self.by_step(x)
                for x in (array(values, len(self.mass)) for values in (state, adjoint)))
        u = array(self.units.user_control(control), len(self.areas))
        initial = self.statement.initial
        return Trajectory(None if u is None or not initial else u[self.controls.entries[initial]],
                          y, p, u)

    def point(self, state: Values, adjoint: Values, control: Values) -> Trajectory:
        """A point as a `Trajectory`. Unlike a `change`, it has the given initial state as y₀."""
        point = self.change(state, adjoint, control)
        return point if self.statement.initial else replace(point, start=self._start)

    def product(self, linearisation: "LinearisationInTime", change: Trajectory,
                of_controls: bool) -> Trajectory:
        """The Lagrangian's Hessian times a change: its rows for the controls, or for y and p."""
        result = Trajectory()
        for stage, blocks in zip(self.stages, linearisation.blocks, strict=True):
            stage.scatter(stage.product(blocks, change, self._of_controls if of_controls else (
                STATE, RATE, ADJOINT)), result)
        return result

    def nullspace_of(self, linearisation: "LinearisationInTime") -> NullspaceInTime:
        """The nullspace. That of the first linearisation is kept for all later ones.

        It comes from fields that have no time derivative, such as a pressure, and F is seldom
        nonlinear in these.
        """
        if self._nullspace is None:
            self._nullspace = NullspaceInTime(linearisation, self.statement.step.nullspace,
                                              self.controls.lengths)
        return self._nullspace

    @event("NewtonVerify")
    def verify(self, state: Floats, control: Floats, adjoint: Floats) -> None:
        """Check our equations against the user's own forms, in the first and the last step.

        All steps share their forms, so a misreading would show in these two.
        """
        stage, statement = self.stages[0], self.statement
        point, checked = self.point(state, adjoint, control), sorted({0, self.steps - 1})
        values = stage.gather(point, self._groups)
        slopes = self._of_steps(point, self._groups, checked)
        fixed = self.fixed[:len(self.fixed) // self.steps]

        def line(groups: Groups, n: int, *names: int) -> Floats:
            return np.concatenate([groups[group][n] if group in groups
                                   else np.zeros(stage.forms.sizes[group]) for group in names])

        assert statement.step.verify
        with statement.clock.borrowed():
            for n in checked:
                statement.clock.move_to(stage.moments[n])
                _firedrake.set_values(statement.rate, line(values, n, RATE))
                equation, pull = line(slopes, n, ADJOINT), line(slopes, n, STATE)
                equation[fixed] = pull[fixed] = 0
                controls = self._groups[FIRST_CONTROL:]
                statement.step.verify(
                    line(values, n, STATE), line(values, n, ADJOINT), line(values, n, *controls),
                    fixed, verification.SolverResiduals(
                        equation, pull, line(slopes, n, *controls), is_affine=not self.is_implicit))

    def _linearisation(self, state: Values, control: Values) -> "LinearisationInTime":
        return LinearisationInTime(self._weak_self, state, control)

    def _begin(self) -> None:
        """Set the first guess, in which the state stays at y₀, and the units and scales there."""
        state = self.with_conditions(np.tile(self._start, self.steps))
        self.first_state = self._within_exact_bounds(state)
        self._guess_control(None if self.is_quadratic else self.data.first_control)
        rows = self._checked(self.rows(self.first_state, self.idle_control(), 0 * state))
        self._calibrate()
        first = self.linearise(self.first_state, self.idle_control())
        if any(first.nullspace.unnoticed):
            require_balance(first.nullspace.imbalances(
                rows, first.scales.references(self.first_state, 0 * state)))
        self._weigh_state_law(first.scales)

    def _of_steps(self, point: Trajectory, wanted: range | list[int],
                  steps: list[int] | None = None) -> Groups:
        """`Stage.gradient` for the sum over the steps, with the loads that no form holds."""
        slopes, load = self.stages[0].gradient(point, wanted, steps), self.data.load
        if ADJOINT in wanted and np.ndim(load):
            slopes[ADJOINT] += self.by_step(np.asarray(load))
        return slopes

    def _gradient(self, point: Trajectory, wanted: list[int]) -> Trajectory:
        """The whole Lagrangian's derivatives by the `wanted` groups."""
        result = Trajectory()
        self.stages[0].scatter(self._of_steps(point, wanted), result)
        for final in self.stages[1:]:
            final.scatter(final.gradient(point, wanted), result)
        return result

    def _rows_of(self, slopes: Trajectory) -> Rows:
        """The derivatives by state and adjoint, as rows with zeros at the Dirichlet unknowns."""
        rows = [np.zeros(len(self.mass)) if row is None else row.ravel()
                for row in (slopes.state, slopes.adjoint)]
        for row in rows:
            row[self.fixed] = 0
        return rows

    def _slopes_of(self, slopes: Trajectory) -> Floats:
        """The derivative by the controls, including that by y₀ if it is one of them."""
        result = np.zeros(len(self.areas)) if slopes.control is None else slopes.control
        if self.statement.initial and slopes.start is not None:
            result[self.controls.entries[self.statement.initial]] += slopes.start
        return result


@dataclass(frozen=True, eq=False)
class LinearisationInTime(StatedLinearisation):
    """A linearisation in time. It assembles sparse matrices for each step, and keeps them."""

    model: TransientModel

    @cached_property
    def blocks(self) -> list[list[HessianBlock]]:
        """For each stage, the blocks of its second derivatives."""
        model = self.model
        point = model.point(self.state, self.adjoint, self.control)
        return [stage.blocks(point, self.plain.blocks[i] if self.plain else None)
                for i, stage in enumerate(model.stages)]

    @cached_property
    def scales(self) -> Scales:
        return self.plain.scales if self.plain else self.model.scales_near(self,
                                                                           np.asarray(self.state))

    @property
    def nullspace(self) -> NullspaceInTime:
        return self.model.nullspace_of(self)

    def apply(self, state: Values, adjoint: Values, control: Values) -> Rows:
        model = self.model
        return model._rows_of(model.product(self, model.change(state, adjoint, control), False))

    def means(self, state: Values, adjoint: Values, control: Values = 0.0) -> Floats:
        model = self.model
        slopes = model.product(self, model.change(state, adjoint, control), True)
        return model._change_from(model._slopes_of(slopes), control)

    def _solve_pinned(self, rows: Rows, slopes: Slopes, rtol: float) -> Solved:
        return self.model.solver.solve(self, rows, slopes, rtol)
