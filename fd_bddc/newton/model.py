"""The linear parts of the optimality system, as maps between arrays."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Floats, offsets
from fd_bddc.common.collective import anywhere
from fd_bddc.newton.forms import OptimalityForms
from fd_bddc.problems.datum import Values
from fd_bddc.problems.sampling import is_scalar_p1, lumped
from fd_bddc.problems.statement import Data


class Model:
    """The model of `OptimalityForms` for one solve.

    Arrays hold the rank's own unknowns of the state, or of the control. The rows of the adjoint
    and of the state equation come as a list of two arrays, which are zero at Dirichlet unknowns.
    """

    def __init__(self, forms: OptimalityForms, data: Data) -> None:
        self.forms, self.data, self.statement = forms, data, forms.statement
        V = self.statement.V
        self.comm, self.dimension = V.comm, forms.mesh.topological_dimension
        masses = [_masses(field) for field in V]
        #: The share of the domain's volume that belongs to each unknown.
        self.mass = masses[0] if len(V) == 1 else np.concatenate(masses)
        starts = offsets(np.array([len(part) for part in masses]))
        #: The unknowns of each field of a mixed state.
        self.fields = [slice(*starts[i:i + 2]) for i in range(len(V))]
        self.volume = self.total(masses[0]) / V[0].block_size
        self.areas = self.statement.control_space.areas()
        #: The point of the expansion. None stands for zero.
        self.state: Floats | None = None
        self.control: Floats | None = None
        #: Minus J′ and minus F at the point, unless the data have `tracking`.
        self.constant: list[Floats] = []
        self._ignored: list[Values] = [0.0, 0.0]
        self._assemble_action = _firedrake.assembler(forms.action)

    def total(self, values: ArrayLike) -> float:
        return self.comm.allreduce(float(np.asarray(values).sum()))

    def norms(self, values: Floats) -> Floats:
        """The discrete L² norm of each field of a state or an adjoint."""
        return np.sqrt(self.comm.allreduce(np.array(
            [values[field] @ (self.mass[field] * values[field]) for field in self.fields])))

    @np.errstate(over="ignore", invalid="ignore")  # A line search may try a wild state.
    def dual_norms(self, *rows: Floats) -> Floats:
        """The same for residuals: a line for each array, with an entry for each field."""
        return np.sqrt(self.comm.allreduce(np.array(
            [[row[field] @ (row[field] / self.mass[field]) for field in self.fields]
             for row in rows])))

    def expand(self, state: Floats | None = None, control: Floats | None = None,
               adjoint: Values = 0.0, damping: float = 0.0) -> None:
        """Move the point of the expansion."""
        self.state, self.control, expansion = state, control, self.forms.expansion
        if state is not None and control is not None:
            _firedrake.set_values(expansion.state, state)
            _firedrake.set_values(expansion.control, control)
            _firedrake.set_values(expansion.adjoint, adjoint)
            self.forms.damping.assign(damping)
        self.constant = [-row - ignored for row, ignored in zip(
            self._rows(self._assemble_constant()), self._ignored, strict=True)]
        self.constant[1] -= self.data.load
        self.constant[1][self.data.fixed] = 0

    def ignore(self, row: int, load: Floats) -> None:
        """Leave a load out of a row of `constant`, also about later points."""
        self.constant[row] -= load
        self._ignored[row] = self._ignored[row] + load

    def ignore_nothing(self) -> None:
        for constant, ignored in zip(self.constant, self._ignored, strict=True):
            constant += ignored
        self._ignored = [0.0, 0.0]

    def apply(self, state: Values, adjoint: Values, control: Values | None,
              tensor: fd.Cofunction | None = None) -> list[Floats]:
        """The rows of the forms' `action`. If `control` is None, the forms already hold it."""
        forms = self.forms
        _firedrake.set_values(forms.state, state)
        _firedrake.set_values(forms.adjoint, adjoint)
        if control is not None:
            _firedrake.set_values(forms.control, control)
        if not self.statement.control_space.on_boundary:
            _firedrake.ignore_ghosts(forms.control)
        return self._rows(self._assemble_action(tensor=tensor))

    def means(self, state: Values, adjoint: Values) -> Floats:
        """The cell means of −F_u(y; p), for an adjoint and a state's distance from the point."""
        if self.forms.expansion.bilinear:
            _firedrake.set_values(self.forms.state, state)
        elif not anywhere(self.comm, adjoint):
            return np.zeros(len(self.areas))
        _firedrake.set_values(self.forms.adjoint, adjoint)
        return self._means()

    def objective(self, state: Floats) -> float:
        """J itself, and not its model."""
        if tracking := self.data.tracking:
            misfit = state - tracking.target
            return self.total(np.square(misfit, out=misfit) @ self.mass) / 2
        _firedrake.set_values(self.forms.state, state)
        return float(fd.assemble(self.forms.objective))

    @cached_property
    def _assemble_constant(self) -> Callable[[], fd.Cofunction]:
        return _firedrake.assembler(self.forms.constant)

    @cached_property
    def _means(self) -> Callable[[], Floats]:
        if self.data.tracking:
            return self.statement.control_space.means_of(self.forms.adjoint, self.areas)
        integrate, areas = _firedrake.assembler(self.forms.means), self.areas
        return lambda: _firedrake.values_of(integrate()) / areas

    def _rows(self, assembled: fd.Cofunction) -> list[Floats]:
        vector = (assembled.dat.data.reshape(-1) if len(self.fields) == 1
                  else _firedrake.values_of(assembled))
        rows = self.forms.pair.halves(vector)
        for row in rows:
            row[self.data.fixed] = 0
        return rows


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
