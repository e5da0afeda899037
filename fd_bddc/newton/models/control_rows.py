"""What the law of one field control puts into Newton's matrix, in the user's units."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression
from fd_bddc.common.arrays import Floats, Values
from fd_bddc.common.collective import anywhere
from fd_bddc.newton import parameters
from fd_bddc.newton.models.interface import Slopes
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.expansion import FieldExpansion, Pair
from fd_bddc.problems.places import VertexSpace
from fd_bddc.problems.sampling import lumped

if TYPE_CHECKING:
    from fd_bddc.newton.models.assembled import AssembledModel


class ControlRows(ABC):
    """The block of one field control in Newton's matrix: α/freedom − c − s sᵀ.

    That is the inverse of the law's derivative du/dm, less the model's shift c. The term s sᵀ comes
    from the radial part, which only a vector control with a `GroupLaw` has.
    """

    def __init__(self, field: FieldExpansion, has_groups: bool) -> None:
        self.field, self._components = field, field.place.components
        is_group = has_groups and self._components > 1
        self._radial = fd.Function(field.place.space) if is_group else None

    @abstractmethod
    def set(self, model: "AssembledModel", slopes: Slopes) -> bool:
        """Fill in the coefficients. Returns whether they make the matrix stiff. Collective."""

    @abstractmethod
    def form(self, trial: list[Expression], test: list[Expression]) -> ufl.Form:
        """The block as a form, for the trial and test functions of the control's fields.

        A `Layout` has one field for a continuous control, and u and μ for a DG0 one.
        """

    def _own(self, model: "AssembledModel", slopes: Slopes) -> list[Values]:
        """This control's α, c, freedom and radial part, in the user's units."""
        part, units = model.statement.controls.entries[self.field.place], model.units

        def own(values: Values) -> Values:
            return values[part] if isinstance(values, np.ndarray) else values

        alpha, freedom = own(model.control_law.alpha), own(slopes.freedom)
        radial = 0.0 if slopes.radial is None else own(slopes.radial)
        if not np.ndim(units.units):
            return [alpha, 0.0, freedom, radial]
        factor = self._natural_alpha(model)
        return [factor * alpha, factor * own(units.shift), freedom, radial / np.sqrt(factor)]

    def _natural_alpha(self, model: "AssembledModel") -> Floats:
        """For each entry, the user's α that is an α of one in the model's `ControlUnits`."""
        part, units = model.statement.controls.entries[self.field.place], model.units
        return np.asarray(units.weights)[part] / np.asarray(units.units)[part] ** 2

    def _by_component(self, *expressions: Expression) -> list[list[Expression]]:
        """For each component of the control, that of each expression. A scalar serves for all."""
        return [[e[k] if e.ufl_shape else e for e in expressions] for k in range(self._components)]

    def _inverted(self, stiffness: Floats, radial: Values) -> Floats:
        """s, such that diag(stiffness) − s sᵀ inverts diag(1/stiffness) + radial radialᵀ."""
        scaled = (stiffness * radial).reshape(-1, self._components)
        squares = (stiffness * radial ** 2).reshape(scaled.shape).sum(axis=1, keepdims=True)
        return (scaled / np.sqrt(1 + squares)).ravel()


class CellRows(ControlRows):
    """A DG0 control has the paper's two fields u and μ, or else is eliminated."""

    def __init__(self, field: FieldExpansion, uniform_alpha: bool, has_groups: bool) -> None:
        super().__init__(field, has_groups)
        U = field.place.space
        self._alpha = fd.Constant(1.0) if uniform_alpha else fd.Function(U)
        self._freedom = fd.Function(U)
        self._shift = None if field.is_flat else fd.Function(U)
        self._softening = None if self._radial is None else fd.Function(U)

    def set(self, model: "AssembledModel", slopes: Slopes) -> bool:
        alpha, shift, freedom, radial = self._own(model, slopes)
        if isinstance(self._alpha, fd.Constant):
            self._alpha.assign(alpha)
        else:
            _firedrake.set_values(self._alpha, alpha)
        _firedrake.set_values(self._freedom, freedom)
        if self._shift is not None:
            _firedrake.set_values(self._shift, shift)
        if self._radial is not None:
            _firedrake.set_values(self._radial, radial)
            stiffness = alpha / (freedom + (freedom == 0)) + np.zeros(self.field.place.size)
            _firedrake.set_values(self._softening, self._inverted(stiffness, radial))
        return False

    def form(self, trial: list[Expression], test: list[Expression]) -> ufl.Form:
        (u, mu), (w, eta) = trial, test
        # √(1 − freedom) is the indicator of the active set, on which μ holds u. The space of μ
        # covers all cells, so off that set μ needs a diagonal entry, or the matrix would be
        # singular.
        integrand = sum(
            alpha * u_k * w_k + fd.sqrt(1 - free) * (mu_k * w_k + u_k * eta_k)
            - free / alpha * mu_k * eta_k for alpha, free, u_k, mu_k, w_k, eta_k
            in self._by_component(self._alpha, self._freedom, u, mu, w, eta))
        if self._shift is not None:
            integrand -= sum(c * u_k * w_k for c, u_k, w_k in self._by_component(self._shift, u, w))
        if self._radial is not None:
            integrand -= fd.dot(self._softening, u) * fd.dot(self._softening, w)
        assert isinstance(self.field.place, ControlSpace)
        return self.field.place.integral(integrand)

    def reduced(self, trial: Pair, test: Pair) -> ufl.Form:
        """The Schur complement term that eliminating the control subtracts from the other blocks.

        The control's `FieldExpansion` must be `reducible`.
        """
        shape = self.field.place.shape
        units = ufl.unit_vectors(*shape) if shape else [ufl.as_ufl(1.0)]
        slopes = [(free / alpha, unit) for (alpha, free), unit
                  in zip(self._by_component(self._alpha, self._freedom), units, strict=True)]
        return self.field.reduced(
            slopes if self._radial is None else [*slopes, (1, self._radial)], trial, test)


class VertexRows(ControlRows):
    """A continuous control is a field of the matrix. A large diagonal holds it at its bounds."""

    def __init__(self, field: FieldExpansion, has_groups: bool) -> None:
        super().__init__(field, has_groups)
        self._diagonal = fd.Function(field.place.space)

    def set(self, model: "AssembledModel", slopes: Slopes) -> bool:
        place = self.field.place
        alpha, shift, freedom, radial = self._own(model, slopes)
        # The form lumps over the whole mesh, while the control's cost has the weights of the place
        # where it acts. `density` is the ratio of the two.
        assert isinstance(place, VertexSpace)
        density = model.user_areas[model.statement.controls.entries[place]] / place.masses()
        firm = (alpha + self._natural_alpha(model)) / parameters.LEAST_FREEDOM
        stiffness = alpha / np.maximum(freedom, alpha / firm)
        _firedrake.set_values(self._diagonal,
                              density * (stiffness - (1 - parameters.PROXIMAL) * shift))
        if self._radial is not None:
            _firedrake.set_values(self._radial, density ** 0.5 * self._inverted(stiffness, radial))
        acts = True if place.region is None else place.region
        return anywhere(model.comm,
                        acts & ((freedom < parameters.STIFF_FREEDOM) | (alpha == shift)))

    def form(self, trial: list[Expression], test: list[Expression]) -> ufl.Form:
        (u,), (w,) = trial, test
        integrand = sum(d * u_k * w_k for d, u_k, w_k in self._by_component(self._diagonal, u, w))
        if self._radial is not None:
            integrand -= fd.dot(self._radial, u) * fd.dot(self._radial, w)
        return integrand * lumped(self.field.place.mesh)
