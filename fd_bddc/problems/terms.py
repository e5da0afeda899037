"""Terms of the Lagrangian that are not integrals over the mesh. Each is a sum Σ φ(z), with z = Q x.

x stacks a rank's unknowns of the state, the adjoint and the controls. Each z is a short vector of
*readings*, such as the state's value at one sensor. Firedrake cannot assemble the second derivative
of an interpolation. So UFL differentiates only φ, and Q is a sparse matrix.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_type

from fd_bddc._firedrake import Expression
from fd_bddc.common.arrays import Floats, Indices


class Kind(Enum):
    """The kind of unknown that a reading is taken of."""

    STATE, ADJOINT, CONTROL, MULTIPLIER = range(4)


@dataclass(frozen=True)
class InCells:
    """The part of Q that reads continuous fields, if each z lies in one cell."""

    cells: Indices
    #: For the state (0), the adjoint (1) and each field control (2, …) that is read, a matrix
    #: for each z, from the cell's unknowns to the readings.
    matrices: dict[int, Floats]


class Gauge:
    """The matrix Q, which takes the readings from x. These come as an array with a row for each
    z."""

    def __init__(self, comm: MPI.Comm, size: int, shape: tuple[int, int], unknowns: Indices,
                 readings: Indices, values: Floats, in_cells: InCells | None = None) -> None:
        """Q has the `values` in the rows `readings` and the columns `unknowns`, by global index.

        `size` is the length of the rank's part of x, and `shape` is that of its readings.
        """
        self._shape, self.in_cells = shape, in_cells
        self._transpose = matrix = PETSc.Mat().create(comm)
        matrix.setSizes(((size, None), (shape[0] * shape[1], None)))
        matrix.setType("aij")
        matrix.setPreallocationCOO(unknowns.astype(PETSc.IntType), readings.astype(PETSc.IntType))
        matrix.setValuesCOO(values)
        self._z, self._x = matrix.createVecs()

    @property
    def transpose(self) -> PETSc.Mat:
        """Qᵀ."""
        return self._transpose

    def read(self, x: Floats) -> Floats:
        """Q x."""
        self._x.array_w[:] = x
        self._transpose.multTranspose(self._x, self._z)
        return self._z.array_r.reshape(self._shape).copy()

    def add_transpose(self, z: Floats, x: Floats) -> None:
        """x += Qᵀ z."""
        self._z.array_w[:] = z.ravel()
        self._transpose.mult(self._z, self._x)
        x += self._x.array_r


class Term(ABC):
    """One sum Σ φ(z), with the derivatives of φ.

    φ is the sum of J's part, F's part with the adjoint for the test function, and each G's part
    times its multipliers.
    """

    def __init__(self, readings: Sequence[tuple[Kind, ufl.classes.Variable]],
                 objective: Expression, lagrangian: Expression) -> None:
        """`lagrangian` is φ, and `objective` is J's part of it.

        Both hold the unknowns only through the variables of the `readings`.
        """
        self._kinds = {variable.label(): kind for kind, variable in readings}
        variables = [variable for _, variable in readings]
        self._objective = objective
        self._first = [expand_derivatives(ufl.diff(lagrangian, z)) for z in variables]
        #: The entries of φ″ on and below its diagonal that are not zero.
        self._second: dict[tuple[int, int], Expression] = {}
        for i, (first, held) in enumerate(zip(self._first, map(_labels, self._first), strict=True)):
            for j, z in enumerate(variables[:i + 1]):
                if z.label() in held and (entry := expand_derivatives(ufl.diff(first, z))) != 0:
                    self._second[i, j] = entry
        kinds = [kind for kind, _ in readings]
        third = [{kinds[i], kinds[j], kind} for (i, j), entry in self._second.items()
                 for kind in self._kinds_in(entry)]
        switches = any(map(self._kinds_in, extract_type(lagrangian, ufl.classes.Condition)))
        #: The kinds of unknown that stand in a part of φ which is not quadratic.
        self.nonlinear: set[Kind] = set(kinds) if switches else set().union(*third)
        #: Whether F's part has a second derivative in a control.
        self.is_bilinear = any({Kind.ADJOINT, Kind.CONTROL} <= found for found in third)
        self.is_curved_in_controls = any(kinds[i] is kinds[j] is Kind.CONTROL
                                         for i, j in self._second)

    @abstractmethod
    def gauge(self) -> Gauge:
        """Q, for the data as they are now. Collective."""

    def objective(self, z: Floats) -> float:
        """The sum of J's part of φ, over the rank's own z."""
        return float(self._evaluate("objective", [self._objective], z).sum())

    def derivatives(self, z: Floats) -> tuple[Floats, Floats]:
        """φ′ and φ″ for each z. Collective."""
        count, values = len(self._first), self._evaluate(
            "derivatives", [*self._first, *self._second.values()], z)
        hessian = np.zeros((len(z), count, count))
        for (i, j), entry in zip(self._second, values.T[count:], strict=True):
            hessian[:, i, j] = hessian[:, j, i] = entry
        return values[:, :count], hessian

    @abstractmethod
    def _evaluate(self, name: str, expressions: list[Expression], z: Floats) -> Floats:
        """The values of some expressions in a new array, with a row for each z.

        `name` is a key for caching: it always comes with the same expressions.
        """

    def _kinds_in(self, expression: Expression) -> set[Kind]:
        return {self._kinds[label] for label in _labels(expression) if label in self._kinds}


def _labels(expression: Expression) -> set[ufl.classes.Label]:
    return set(extract_type(expression, ufl.classes.Label))
