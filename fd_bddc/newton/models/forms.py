"""The optimality system in UFL."""

from functools import cached_property
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression
from fd_bddc.common.arrays import Floats
from fd_bddc.newton.linear.layout import Layout
from fd_bddc.newton.models.control_rows import CellRows, VertexRows
from fd_bddc.newton.models.interface import Slopes
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.controls import Symbols
from fd_bddc.problems.expansion import Expansion, Pair
from fd_bddc.problems.form_analysis import substitute, total
from fd_bddc.problems.places import VertexSpace
from fd_bddc.problems.sampling import lumped
from fd_bddc.problems.statement import Statement

if TYPE_CHECKING:
    from fd_bddc.newton.models.assembled import AssembledModel


class OptimalityForms:
    """The forms of a steady problem's residual and Newton matrix, which are compiled once.

    They expand F to first order and the Lagrangian to second, about the point that `expansion`
    holds. If F is affine and J is quadratic, that is the problem itself. They lack the derivatives
    by numbers and the statement's `terms`, which a `Remainder` supplies.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.expansion = statement, Expansion(statement)
        V, fields = statement.V, self.expansion.fields
        self.mesh = V[0].mesh()
        self.pair = Layout(V, statement.controls)
        uniform = statement.uniform_alpha and not self.expansion.implicit
        self._rows = [CellRows(field, uniform, statement.has_groups)
                      if isinstance(field.place, ControlSpace)
                      else VertexRows(field, statement.has_groups) for field in fields]
        self._stiffness = fd.Function(V)
        #: Scratch space for the vectors to which `action`, `slopes` and `objective` are applied.
        self.state, self.adjoint = fd.Function(V), fd.Function(V)
        self.controls = Symbols(statement.controls)

    def set_slopes(self, model: "AssembledModel", slopes: Slopes) -> bool:
        """Put the slopes into the Jacobian's coefficients. Returns whether they make it stiff."""
        if self.statement.uniform_gamma is not None:
            _firedrake.set_values(self._stiffness, slopes.stiffness)
        return any([rows.set(model, slopes) for rows in self._rows])

    def layout(self, reduced: bool) -> Layout:
        """The unknowns of Newton's matrix. Unless it is `reduced`, each DG0 control has u and μ."""
        places = [field.place for field in self.expansion.fields]
        vertices = [place for place in places if isinstance(place, VertexSpace)]
        cells = [] if reduced else [place for place in places if isinstance(place, ControlSpace)]
        if not (vertices or cells):
            return self.pair
        return Layout(self.statement.V, self.statement.controls, vertices, cells)

    @property
    def reducible(self) -> bool:
        """Whether all DG0 controls can be eliminated within the form."""
        return all(rows.field.reducible for rows in self._rows if isinstance(rows, CellRows))

    @cached_property
    def constant(self) -> ufl.Form:
        """J′ and F at the point of the expansion."""
        v, q = self.pair.parts(fd.TestFunction(self.pair.space))
        return self.expansion.gradient(v) + self.expansion.equation(q)

    @cached_property
    def action(self) -> ufl.Form:
        """The linear part of the adjoint and the state equation, which is added to `constant`.

        It is linear in `adjoint`, and in `state` and `controls`, which hold the distances from the
        point. The state's multiplier is left out, and so is the lumped misfit of a `TrackingModel`.
        """
        v, q = self.pair.parts(fd.TestFunction(self.pair.space))
        form = self._operators(self.state, self.adjoint, v, q) + total(
            field.coupling(u, v, q)
            for field, u in zip(self.expansion.fields, self.controls.fields, strict=True))
        return form if self.statement.tracks else form + self.expansion.hessian(self.state, v)

    @cached_property
    def pulls(self) -> list[ufl.Form]:
        """For each field control, the derivative of J + Σ λ G by it, at the point of the
        expansion."""
        return [field.pull(fd.TestFunction(field.place.space)) for field in self.expansion.fields]

    @cached_property
    def slopes(self) -> list[ufl.Form]:
        """For each field control, the linear part of the Lagrangian's derivative by it.

        It is added to `pulls`, as `action` is to `constant`.
        """
        return [field.coupling(w := fd.TestFunction(field.place.space), self.state, self.adjoint)
                + field.curvature(w, self.controls.fields) for field in self.expansion.fields]

    @cached_property
    def objective(self) -> ufl.Form:
        """J's integrals, for `state` and `controls`."""
        expansion = self.expansion
        return substitute(expansion.objective, {expansion.state: self.state} | dict(
            zip(expansion.controls.functions, self.controls.functions, strict=True)))

    def diagonal(self, place: VertexSpace) -> Floats:
        """The diagonal of the Lagrangian's second derivative by a continuous control."""
        fields = self.expansion.fields
        form = fields[self.statement.controls.fields.index(place)].curvature(
            fd.TestFunction(place.space),
            [fd.TrialFunction(place.space) if field.place is place else None for field in fields])
        return (_firedrake.values_of(fd.assemble(form, diagonal=True)) if form.integrals()
                else np.zeros(place.size))

    def jacobian(self, layout: Layout, floats: bool) -> ufl.Form:
        """The paper's symmetrised Jacobian, in the layout's units.

        The controls that the layout lacks are eliminated. If the state `floats`, it has an anchor.
        """
        (y, p, *trial), (v, q, *test) = (layout.in_units(argument(layout.space))
                                         for argument in (fd.TrialFunction, fd.TestFunction))
        us, ws = layout.by_control(trial), layout.by_control(test)
        forms = [self._misfit(y, v), self._operators(y, p, v, q),
                 self._anchor(layout, p, q, floats)]
        for rows in self._rows:
            field, place = rows.field, rows.field.place
            if place in us:
                u, w = us[place], ws[place]
                forms += [field.coupling(u[0], v, q), field.coupling(w[0], y, p), rows.form(u, w),
                          field.curvature(w[0], [us.get(other.field.place, [None])[0]
                                                 for other in self._rows])]
            else:
                assert isinstance(rows, CellRows)
                forms.append(-rows.reduced((y, p), (v, q)))
        return layout.factor * total(forms)

    def blocks(self, layout: Layout, floats: bool) -> tuple[ufl.Form, ufl.Form, ufl.Form]:
        """A, L and N of a `jacobian` that is [[L, Aᵀ], [A, N]], as forms on the state's space."""
        y, p = layout.in_relative_units(fd.TrialFunction(self.statement.V))
        v, q = layout.in_relative_units(fd.TestFunction(self.statement.V))
        A, L, N = layout.block_scales
        return (A * (self.expansion.operator(y, q) - self._reduced((y, None), (None, q))),
                L * (self._misfit(y, v) - self._reduced((y, None), (v, None))),
                N * (self._anchor(layout, p, q, floats) - self._reduced((None, p), (None, q))))

    def _reduced(self, trial: Pair, test: Pair) -> ufl.Form:
        return total(rows.reduced(trial, test) for rows in self._rows if isinstance(rows, CellRows))

    def _anchor(self, layout: Layout, p: Expression, q: Expression, floats: bool) -> ufl.Form:
        """The block of a very costly artificial control in each cell, to hold a floating state.

        Numbers alone cannot hold it in the matrix, since they stand in the border.
        """
        return -layout.anchor(p, q) * fd.dx(self.mesh) if floats else ufl.Form([])

    def _operators(self, y: Expression, p: Expression, v: Expression, q: Expression) -> ufl.Form:
        """The blocks Aᵀ and A."""
        return self.expansion.operator(v, p) + self.expansion.operator(y, q)

    def _misfit(self, y: Expression, v: Expression) -> ufl.Form:
        """The block of y with itself: the Lagrangian's Hessian, plus dλ/dy of the state's
        bounds."""
        form = self.expansion.hessian(y, v)
        return form if self.statement.uniform_gamma is None else (
            form + self._stiffness * y * v * lumped(self.mesh))
