"""The base of the steady models, whose operators Firedrake assembles from `OptimalityForms`."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Values
from fd_bddc.newton.linear.solver import LinearSolver
from fd_bddc.newton.models.forms import OptimalityForms
from fd_bddc.newton.models.interface import Linearisation, Rows, Slopes, Solved
from fd_bddc.newton.models.nullspace import Candidate, Nullspace, candidates
from fd_bddc.newton.models.remainder import Remainder
from fd_bddc.newton.models.scales import Scales
from fd_bddc.newton.models.stated import StatedLinearisation, StatedModel
from fd_bddc.newton.models.systems import NewtonSystems
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.places import Place, VertexSpace
from fd_bddc.problems.statement import Data


class AssembledModel(StatedModel["AssembledLinearisation"]):
    """A steady model. The coefficients of its forms are scratch space.

    Each call first fills in those that it needs. The *point that the forms hold* is the one that
    was last put into the coefficients of their `Expansion`, as by `expand`.
    """

    def __init__(self, forms: OptimalityForms, data: Data, linear: LinearSolver) -> None:
        self.forms, self.statement, expansion = forms, forms.statement, forms.expansion
        self.is_implicit, self.is_quadratic = expansion.implicit, expansion.exact
        self.is_bilinear, self.has_affine_equation = expansion.bilinear, expansion.affine_equation
        self.has_affine_constraints = expansion.affine_constraints
        super().__init__(self.statement.V, self.statement.controls, data)
        self.systems = NewtonSystems(self._weak_self, linear)
        self._tensor = fd.Cofunction(forms.pair.space.dual())
        self._assemble_action = _firedrake.shared_assembler(forms.action, self._tensor)

    @abstractmethod
    def scales_of(self, linearisation: "AssembledLinearisation") -> Scales:
        """Find the `Scales` of a linearisation."""

    @abstractmethod
    def change_of_means(self, state: Values, adjoint: Values, control: Values) -> Floats:
        """`Linearisation.means`, about the point that the forms hold."""

    def remainder(self) -> Remainder | None:
        """The derivatives that the forms lack, at the point that they hold. None if there are
        none."""
        return None

    def expand(self, linearisation: "AssembledLinearisation") -> None:
        """Make the forms hold a linearisation's point. A quadratic problem's always hold zero."""

    def means(self, state: Floats, control: Values, adjoint: Floats) -> Floats:
        return self._with_target(self.change_of_means(0.0, adjoint, 0.0))

    def action(self, state: Values, adjoint: Values, control: Values) -> Rows:
        """`Linearisation.apply`, about the point that the forms hold."""
        forms = self.forms
        _firedrake.set_values(forms.state, state)
        _firedrake.set_values(forms.adjoint, adjoint)
        forms.controls.set_fields(control)
        for place, function in zip(self.statement.controls.fields, forms.controls.fields,
                                   strict=True):
            if isinstance(place, ControlSpace) and not (place.on_boundary or self.is_implicit):
                _firedrake.ignore_ghosts(function)
        return self._split(self._assemble_action())

    @cached_property
    def null_candidates(self) -> list[Candidate]:
        """The vectors that each linearisation tests for being in the nullspace of A."""
        return candidates(self, self.statement.nullspace)

    def is_flat(self, place: Place) -> bool:
        return self.forms.expansion.fields[self.controls.fields.index(place)].is_flat

    def diagonal(self, linearisation: Linearisation, place: VertexSpace) -> Floats:
        assert isinstance(linearisation, AssembledLinearisation)
        self.expand(linearisation)
        return self.forms.diagonal(place)

    def _linearisation(self, state: Values, control: Values) -> "AssembledLinearisation":
        return AssembledLinearisation(self._weak_self, state, control)

    def _split(self, assembled: fd.Cofunction) -> Rows:
        """The two rows in an assembled vector, with zeros at the Dirichlet unknowns."""
        rows = self.forms.pair.halves(_firedrake.values_of(assembled))
        for row in rows:
            row[self.fixed] = 0
        return rows


@dataclass(frozen=True, eq=False)
class AssembledLinearisation(StatedLinearisation):
    """A steady linearisation. It stores no matrix: each product is an assembly of the forms."""

    model: AssembledModel

    @cached_property
    def remainder(self) -> Remainder | None:
        """The derivatives that the forms lack. The forms must hold this point at the first use."""
        return self.model.remainder()

    @cached_property
    def scales(self) -> Scales:
        return self.plain.scales if self.plain else self.model.scales_of(self)

    @cached_property
    def nullspace(self) -> Nullspace:
        return self.plain.nullspace if self.plain else Nullspace(self, self.model.null_candidates)

    def apply(self, state: Values, adjoint: Values, control: Values) -> Rows:
        self.model.expand(self)
        return self.model.action(state, adjoint, control)

    def means(self, state: Values, adjoint: Values, control: Values = 0.0) -> Floats:
        self.model.expand(self)
        return self.model.change_of_means(state, adjoint, control)

    def _solve_pinned(self, rows: Rows, slopes: Slopes, rtol: float) -> Solved:
        return self.model.systems.solve(self, rows, slopes, rtol)
