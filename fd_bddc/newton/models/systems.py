"""Hands a model's Newton systems to the linear solver, in the user's units."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fd_bddc.common.arrays import Floats, Values
from fd_bddc.common.collective import anywhere
from fd_bddc.newton import parameters
from fd_bddc.newton.linear.border import Border
from fd_bddc.newton.linear.solver import LinearSolver, Matrix
from fd_bddc.newton.models.interface import Rows, Slopes, Solved
from fd_bddc.problems.places import Place

if TYPE_CHECKING:
    from fd_bddc.newton.models.assembled import AssembledLinearisation, AssembledModel


class NewtonSystems:
    """Turns the Newton systems of a steady model into calls of the `LinearSolver`.

    Under an implicit law, each control is treated in one of three ways. A *flat* control, which is
    DG0 and has no second derivative, is eliminated by its law. Any other field is *kept* among the
    matrix's unknowns. The numbers form a `Border` around the matrix.
    """

    def __init__(self, model: "AssembledModel", linear: LinearSolver) -> None:
        self._model, self._linear = model, linear
        #: Returns the slopes of the matrix that the linear solver holds. Under an explicit law it
        #: is a weak reference, so that their arrays are freed with their step.
        self._factorised: Callable[[], Slopes | None] = lambda: None
        self._matrix: Matrix | None = None
        self._border: Border | None = None

    def solve(self, linearisation: "AssembledLinearisation", rows: Rows, slopes: Slopes,
              rtol: float) -> Solved:
        model = self._model
        matrix = self._matrix_for(linearisation, slopes)
        if not model.is_implicit:
            model.expand(linearisation)
            return self._linear.solve(matrix, rows, rtol)
        controls, law = model.statement.controls, model.control_law
        third = rows[2] if len(rows) > 2 else np.zeros(controls.size)
        load, pull = self._condensed(linearisation, slopes, [*rows[:2], third])
        rule = slopes.for_numbers or model.rule_of(slopes)
        if rule and self._border is None:
            self._border = self._border_of(linearisation, slopes)
        model.expand(linearisation)
        solved = self._linear.solve(matrix, load, rtol,
                                    (self._border, pull, rule) if rule and self._border else None)
        control = np.where(self._flat, 0, solved.control)
        control[:model.numbers.start] /= np.asarray(model.units.units)[:model.numbers.start]
        if anywhere(model.comm, self._flat * slopes.freedom):
            control += self._flat * law.response(slopes.freedom, slopes.radial, third + (
                linearisation.means(solved.state, solved.adjoint, control)))
        return replace(solved, control=control)

    def _matrix_for(self, linearisation: "AssembledLinearisation", slopes: Slopes) -> Matrix:
        """The `Matrix` for some slopes, which it puts into the forms. It reuses the last if it
        can."""
        model, last = self._model, self._factorised()
        if self._matrix and (last is slopes or last and self._only_numbers_differ(last, slopes)):
            return self._matrix
        nullspace, scales = linearisation.nullspace, linearisation.scales
        model.expand(linearisation)
        is_stiff = model.forms.set_slopes(model, slopes) or slopes.is_stiff
        remainder, anchor = linearisation.remainder, 0.0
        if model.is_implicit and nullspace.floating:
            # The anchor's error in a step grows with the stiffness of the state's bounds.
            stiffness = model.total(model.mass * slopes.stiffness) / model.volume / scales.stiffness
            anchor = max(parameters.ANCHOR / (1 + stiffness), parameters.LEAST_ANCHOR)
        # The exact Newton matrix may be hard because it is indefinite. The caller can then go back
        # to Gauss–Newton's, or damp it.
        self._matrix = Matrix(scales, self._costs(), nullspace.pins, anchor, is_stiff or anchor > 0,
                              is_avoidable=(bool(linearisation.plain) or slopes.is_stiff)
                              and not slopes.is_essential,
                              in_cells=remainder.in_cells() if remainder else [])
        self._border = None
        self._factorised = (lambda: slopes) if model.is_implicit else weakref.ref(slopes)
        return self._matrix

    def _costs(self) -> dict[Place, tuple[float, float]]:
        """Each field control's typical α and the size of its domain, in the user's units."""
        model, units, controls = self._model, self._model.units, self._model.statement.controls
        if not units.alphas:
            return dict.fromkeys(controls.fields, (model.typical_alpha, model.control_volume))
        costs = {}
        for place, alpha in zip(controls.places, units.alphas, strict=True):
            unit, weight = (model.largest(np.asarray(values)[controls.entries[place]])
                            for values in (units.units, units.weights))
            costs[place] = alpha * weight / unit ** 2, model.volume / weight
        return costs

    def _only_numbers_differ(self, last: Slopes, slopes: Slopes) -> bool:
        """Whether two slopes give the same matrix, and differ only in the border."""
        model, fields = self._model, slice(self._model.numbers.start)

        def parts(of: Slopes) -> list[Values]:
            freedom, radial = (np.broadcast_to(values, model.areas.shape)[fields] for values in (
                of.freedom, 0.0 if of.radial is None else of.radial))
            return [freedom, radial, of.stiffness, of.is_stiff]

        return model.is_implicit and model.is_quadratic and not anywhere(
            model.comm, not all(map(np.array_equal, parts(last), parts(slopes))))

    @cached_property
    def _flat(self) -> Floats:
        """1 for the entries of the flat controls, and 0 for the others."""
        model = self._model
        flat = np.zeros(len(model.areas))
        for field in model.forms.expansion.fields:
            flat[model.statement.controls.entries[field.place]] = field.is_flat
        return flat

    def _condensed(self, linearisation: "AssembledLinearisation", slopes: Slopes,
                   rows: Rows) -> tuple[Rows, Floats]:
        """Eliminate the flat controls from a right-hand side of three rows.

        Returns the rows for the matrix's unknowns, and the entries for the numbers.
        """
        model, (first, second, third) = self._model, rows
        step = self._flat * model.control_law.response(slopes.freedom, slopes.radial, third)
        if anywhere(model.comm, step):
            first, second = (row - change for row, change in zip(
                rows, linearisation.apply(0.0, 0.0, step), strict=False))
            if model.statement.controls.count:
                third = third + linearisation.means(0.0, 0.0, step)
        kept = (1 - self._flat) * (slopes.freedom != 0) * third * model.areas / model.units.units
        return [first, second, kept], model.statement.controls.numbers_of(third)

    def _border_of(self, linearisation: "AssembledLinearisation", slopes: Slopes) -> Border:
        """The `Border`, from the right-hand side that a unit change of each number gives."""
        model, law = self._model, self._model.control_law
        controls = model.statement.controls
        movable = np.flatnonzero(controls.numbers_of(np.less(law.lower, law.upper)))
        corner = np.zeros((controls.count, controls.count))

        def effect(number: int) -> Rows:
            unit = controls.with_numbers(0.0, np.eye(controls.count)[number])
            load, corner[:, number] = self._condensed(linearisation, slopes, [
                *(-row for row in linearisation.apply(0.0, 0.0, unit)),
                linearisation.means(0.0, 0.0, unit)])
            return load

        shift = controls.numbers_of(model.shift)
        effects = [Border.packed(effect(number)) for number in movable.tolist()]
        return Border(movable, effects, controls.numbers_of(model.units.signs / model.areas),
                      corner - np.diag(parameters.PROXIMAL * shift))
