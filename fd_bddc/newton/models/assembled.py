"""What the models share whose operators Firedrake assembles from `OptimalityForms`."""

import weakref
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Floats, Values, offsets
from fd_bddc.common.collective import anywhere
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import NoSolution
from fd_bddc.newton.linear.solver import LinearSolver
from fd_bddc.newton.models.control_units import ControlUnits
from fd_bddc.newton.models.forms import OptimalityForms
from fd_bddc.newton.models.interface import Linearisation, Model, Rows, Slopes, Solved
from fd_bddc.newton.models.nullspace import Candidate, Nullspace, candidates
from fd_bddc.newton.models.remainder import Remainder
from fd_bddc.newton.models.scales import Scales
from fd_bddc.newton.models.systems import NewtonSystems
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.places import VertexSpace
from fd_bddc.problems.sampling import is_scalar_p1, lumped
from fd_bddc.problems.statement import Data


class AssembledModel(Model):
    """The forms' coefficients are scratch space: each call fills in those that it needs."""

    def __init__(self, forms: OptimalityForms, data: Data, linear: LinearSolver) -> None:
        self.forms, self.data, self.statement = forms, data, forms.statement
        #: For the linearisations that the model keeps. A cycle would hold on to its memory.
        self._weak_self = weakref.proxy(self)
        V = self.statement.V
        self.comm, self.dimension = V.comm, forms.mesh.topological_dimension
        masses = [_masses(field) for field in V]
        self.mass = masses[0] if len(V) == 1 else np.concatenate(masses)
        starts = offsets(np.array([len(part) for part in masses]))
        self.fields = [slice(*starts[i:i + 2]) for i in range(len(V))]
        self.components = [slice(field.start + i, field.stop, space.block_size)
                           for space, field in zip(V, self.fields, strict=True)
                           for i in range(space.block_size)]
        controls, expansion = self.statement.controls, forms.expansion
        self.user_areas, self.fixed, self.first_control = controls.areas(), data.fixed, None
        self.numbers, self.multipliers = controls.number_entries, controls.multiplier_entries
        self.is_implicit, self.has_constraints = expansion.implicit, controls.multipliers > 0
        self.has_numbers = controls.count > 0
        self.has_affine_equation = expansion.affine_equation
        self.has_affine_constraints = expansion.affine_constraints
        self._measure_in(ControlUnits.provisional(self) if self.is_implicit else ControlUnits())
        self.has_state_bounds = anywhere(self.comm, not data.state_law.unbounded)
        self.has_exact_bounds = self.has_state_bounds and anywhere(self.comm,
                                                                   data.state_law.gamma == 0)
        self.is_quadratic, self.is_bilinear = expansion.exact, expansion.bilinear
        is_cheap = self.is_quadratic and not self.has_state_bounds
        self.patience = parameters.CHEAP_PATIENCE if is_cheap else parameters.PATIENCE
        self.first_state = self.with_conditions(0.0)
        self.systems = NewtonSystems(self._weak_self, linear)
        self._tensor = fd.Cofunction(forms.pair.space.dual())
        self._assemble_action = _firedrake.shared_assembler(forms.action, self._tensor)

    @abstractmethod
    def scales_of(self, linearisation: "AssembledLinearisation") -> Scales:
        """The sizes of its operators."""

    @abstractmethod
    def change_of_means(self, state: Values, adjoint: Values, control: Values) -> Floats:
        """`Linearisation.means`, about the point that the forms hold."""

    def remainder(self) -> Remainder | None:
        """What the forms lack, about the point that they hold."""
        return None

    def expand(self, linearisation: "AssembledLinearisation") -> None:
        """Make the forms those of a linearisation. A quadratic problem has only one."""

    def with_conditions(self, state: Values) -> Floats:
        """A copy of a state, with the values that the Dirichlet conditions give."""
        result = np.full(len(self.mass), state, float)
        result[self.fixed] = self.data.fixed_values
        return result

    def linearise(self, state: Floats, control: Floats) -> "AssembledLinearisation":
        return self._about_zero

    def means(self, state: Floats, control: Values, adjoint: Floats) -> Floats:
        means, law = self.change_of_means(0.0, adjoint, 0.0), self.control_law
        return means + law.alpha * law.target if np.any(law.target) else means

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
        return candidates(self, self.statement.nullspace)

    @cached_property
    def _about_zero(self) -> "AssembledLinearisation":
        return AssembledLinearisation(self._weak_self, 0.0, 0.0)

    def _measure_in(self, units: ControlUnits) -> None:
        """Take other units for the controls. No array or linearisation in the old ones is valid."""
        controls, self.units, self.shift = self.statement.controls, units, units.shift
        self.areas = self.user_areas * units.weights if np.ndim(units.weights) else self.user_areas
        self.control_law = law = units.law(self.data.control_law)
        self.control_volume = self.total(self.areas)
        self.typical_alpha = (1 / float(np.mean(np.reciprocal(units.alphas))) if units.alphas
                              else self.total(law.alpha) / self.total(np.size(law.alpha)))
        self.pointwise, self.ties, self.bent = 1.0, 0.0, 0.0
        if self.is_implicit:
            self.pointwise = 1.0 * (np.asarray(units.shift) == 0)
            self.bent = (1 - self.pointwise) * controls.joined(
                [float(isinstance(place, ControlSpace)) for place in controls.places])
            self.ties = units.shift * np.less(law.lower, law.upper) * controls.joined(
                [float(isinstance(place, VertexSpace)) for place in controls.places])
        vars(self).pop("_about_zero", None)

    def _weigh_state_law(self, scales: Scales) -> None:
        """Choose c, and with it the state's law. Raise if the bcs break an exact bound."""
        law, c = self.data.state_law, scales.curvature or scales.stiffness
        self.curvature = c
        self.state_law = replace(law, gamma=law.gamma if c == 1 else c * law.gamma,
                                 least_gamma=c * max(parameters.LEAST_GAMMA / scales.stiffness,
                                                     parameters.LEAST_GRID_GAMMA
                                                     / scales.grid_stiffness))
        if self.has_exact_bounds:
            state = self.with_conditions(0.0)
            worst = self.largest((abs(law.excess(state)) * (law.gamma == 0))[self.fixed])
            sizes = abs(np.hstack([law.lower, law.upper, state]))
            if worst > parameters.NULL_FOUND * self.largest(sizes[np.isfinite(sizes)]):
                raise NoSolution(
                    f"No control can meet state_bounds: bcs hold the state {worst:.3g} beyond "
                    "them. Widen the bounds there, or make them a penalty with gamma > 0.")

    def _split(self, assembled: fd.Cofunction) -> Rows:
        rows = self.forms.pair.halves(_firedrake.values_of(assembled))
        for row in rows:
            row[self.fixed] = 0
        return rows


@dataclass(frozen=True, eq=False)
class AssembledLinearisation(Linearisation):
    """The forms about a state and a control. `adjoint` weighs the second derivatives of F."""

    model: AssembledModel
    state: Values
    control: Values
    adjoint: Values = 0.0
    plain: "AssembledLinearisation | None" = None
    """Gauss–Newton's at the same point, if this is not it."""

    @cached_property
    def remainder(self) -> Remainder | None:
        """It is first asked for while the forms hold this point."""
        return self.model.remainder()

    @cached_property
    def scales(self) -> Scales:
        return self.plain.scales if self.plain else self.model.scales_of(self)

    @cached_property
    def nullspace(self) -> Nullspace:
        return self.plain.nullspace if self.plain else Nullspace(self, self.model.null_candidates)

    def curved(self, adjoint: Floats) -> "AssembledLinearisation":
        return self if self.model.is_quadratic else replace(self, adjoint=adjoint, plain=self)

    def apply(self, state: Values, adjoint: Values, control: Values) -> Rows:
        self.model.expand(self)
        return self.model.action(state, adjoint, control)

    def means(self, state: Values, adjoint: Values, control: Values = 0.0) -> Floats:
        self.model.expand(self)
        return self.model.change_of_means(state, adjoint, control)

    def solve(self, rows: Rows, slopes: Slopes, rtol: float) -> Solved:
        solved = self.model.systems.solve(self, rows, slopes, rtol)
        state, adjoint = self.nullspace.orthogonalised(solved.state, solved.adjoint)
        return replace(solved, state=state, adjoint=adjoint)


def _masses(V: Space) -> Floats:
    """The lumped mass for P1. For other elements, the mass matrix's diagonal scaled to that sum."""
    element = V.ufl_element()
    scalars = fd.FunctionSpace(V.mesh(), (element.sub_elements or [element])[0])
    v = fd.TestFunction(scalars)
    if is_scalar_p1(scalars):
        masses = fd.assemble(v * lumped(V.mesh())).dat.data_ro
    else:
        masses = fd.assemble(fd.TrialFunction(scalars) * v * fd.dx, diagonal=True).dat.data_ro
        masses = masses * fd.assemble(1 * fd.dx(V.mesh())) / V.comm.allreduce(masses.sum())
    return masses.repeat(V.block_size) if V.value_shape else masses
