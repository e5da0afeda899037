"""A Newton system in time, as an operator on vectors."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fd_bddc.common.arrays import Floats, Values
from fd_bddc.common.collective import anywhere
from fd_bddc.newton.in_time.model import LinearisationInTime
from fd_bddc.newton.models.interface import Rows, Slopes
from fd_bddc.problems.group_law import GroupLaw


class System:
    """The operator on vectors that hold δy, δp, and the δu of the *kept* controls.

    A *flat* control follows its law entry by entry, and is eliminated. Any other field is kept, and
    has the equation δu − D δm = D r, where D is the law's derivative and r the controls' row of the
    right-hand side. The numbers do not move in this system: `NumberSolver` adds them.
    """

    def __init__(self, linearisation: LinearisationInTime, slopes: Slopes) -> None:
        self.linearisation, self.slopes, self.model = linearisation, slopes, linearisation.model
        model, controls = self.model, self.model.controls
        self.freedom, self.radial = slopes.freedom, slopes.radial
        self.kept = np.empty(0, int)
        self.has_kept = False
        if model.is_implicit:
            self.freedom = controls.with_numbers(slopes.freedom, 0.0)
            if slopes.radial is not None:
                self.radial = controls.with_numbers(slopes.radial, 0.0)
            is_kept = np.zeros(controls.size, bool)
            for place in controls.fields:
                part = controls.entries[place]
                is_kept[part] = not model.is_flat(place) or anywhere(
                    model.comm, np.asarray(model.shift)[part])
            self.kept = np.flatnonzero(is_kept)
            self.has_kept = anywhere(model.comm, is_kept)
        self.size = 2 * len(model.mass) + len(self.kept)

    def parts(self, vector: Floats) -> list[Floats]:
        """Views of δy, δp and the kept δu in a vector."""
        return np.split(vector, [len(self.model.mass), 2 * len(self.model.mass)])

    def response(self, dmean: Floats) -> Floats:
        """D times a change of m. It may overwrite `dmean`."""
        if self.radial is not None:
            return self.model.control_law.response(self.freedom, self.radial, dmean)
        dmean *= self.freedom
        return np.divide(dmean, self.model.control_law.alpha, out=dmean)

    @cached_property
    def derivative(self) -> sparse.csr_array:
        """D as a matrix."""
        law, size = self.model.control_law, len(self.model.areas)
        matrix = sparse.diags_array(np.broadcast_to(self.freedom / law.alpha, size)).tocsr()
        if self.radial is not None and size:
            assert isinstance(law, GroupLaw)
            radial = sparse.csr_array((self.radial, np.cumsum(law.leads) - 1, np.arange(size + 1)),
                                      copy=True)
            radial.eliminate_zeros()
            matrix += radial @ (radial.T * np.broadcast_to(law.weights, size))
        return matrix

    def load(self, rows: Rows) -> Floats:
        """The right-hand side as a vector, with the flat controls' rows eliminated."""
        if len(rows) < 3:
            return np.concatenate([*rows, np.zeros(len(self.kept))])
        step = self.response(rows[2].copy())
        load = np.concatenate([*rows[:2], step[self.kept]])
        step[self.kept] = 0
        if anywhere(self.model.comm, step):
            for part, row in zip(self.parts(load), self.linearisation.apply(0.0, 0.0, step),
                                 strict=False):
                part -= row
        return load

    def control(self, vector: Floats, third: Values = 0.0) -> tuple[Floats, Floats]:
        """δu of all field controls for a vector, and D (δm + r) for the kept ones. `third` is r."""
        state, adjoint, kept = self.parts(vector)
        control: Values = 0.0
        if self.has_kept:
            control = np.zeros(len(self.model.areas))
            control[self.kept] = kept
        means = self.linearisation.means(state, adjoint, control)
        if np.ndim(third):
            means += third
        step = self.response(means)
        asked = step[self.kept]
        step[self.kept] = kept
        return step, asked

    def multiply(self, vector: Floats, result: Floats) -> None:
        (state, adjoint, kept), (control, asked) = self.parts(vector), self.control(vector)
        first, second, third = self.parts(result)
        first[:], second[:] = self.linearisation.apply(state, adjoint, control)
        if np.any(self.slopes.stiffness):
            first += self.model.mass * self.slopes.stiffness * state
            first[self.model.fixed] = 0
        third[:] = kept - asked

    @cached_property
    def weights(self) -> Floats:
        """A weight for each row, such that its weighted square has the units of the objective.

        So the norm of a weighted residual does not depend on the units of any field.
        """
        model, scales = self.model, self.linearisation.scales
        state_units, adjoint_units, unit = scales.units
        weights, root = np.empty(self.size), np.sqrt(scales.stiffness)
        first, second, third = self.parts(weights)
        np.sqrt(model.mass, out=first)
        for field, for_state, for_adjoint in zip(model.fields, state_units, adjoint_units,
                                                 strict=True):
            second[field] = for_adjoint * root / unit / first[field]
            first[field] = for_state / root / first[field]
        if self.has_kept:
            third[:] = (model.control_law.alpha
                        * np.sqrt(model.areas / model.typical_alpha))[self.kept]
        return weights
