"""The integrals of F, J and the constraints over one ``VertexOnlyMesh``."""

from collections.abc import Callable, Iterator
from math import prod

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Mesh
from fd_bddc.common.arrays import Floats
from fd_bddc.problems.controls import Symbols
from fd_bddc.problems.form_analysis import substitute_in
from fd_bddc.problems.interpolations import Interpolations
from fd_bddc.problems.stacking import Stacking
from fd_bddc.problems.terms import Gauge, InCells, Kind, Term


class PointTerm(Term):
    """A `Term` with a z for each point: the values and gradients there that φ depends on."""

    def __init__(self, points: Mesh, objective: Expression, others: Expression, state: fd.Function,
                 symbols: Symbols, stacking: Stacking, interpolations: Interpolations) -> None:
        """`objective` is J's integrand, and `others` is the rest of φ.

        Both come from `Interpolations.at_points`. Each datum in them that lives on the state's mesh
        is interpolated to the points by `interpolations`.
        """
        self._points, self._stacking = points, stacking
        objective, lagrangian = map(expand_derivatives, (objective, objective + others))
        fields = [state, fd.TestFunction(state.function_space()), *symbols.fields]
        leaves = sorted(dict.fromkeys([*_leaves(lagrangian), *_leaves(objective)]),
                        key=lambda leaf: isinstance(leaf, ufl.classes.Grad))
        #: What each run of readings is taken of. For a field it has the field's index, and whether
        #: its gradient is read. For a number it has the number's index, and None.
        self._runs: list[tuple[int, bool | None]] = []
        unknowns, mapping = [], {}
        for leaf in leaves:
            inner, order = _underived(leaf)
            if inner in fields or inner in symbols.numbers:
                if order > 1:
                    raise ValueError("A second derivative of the state or a control is "
                                     "interpolated at points. Use values and gradients only.")
                self._runs.append((fields.index(inner), bool(order)) if inner in fields
                                  else (symbols.numbers.index(inner), None))
                unknowns.append((leaf, Kind.STATE if inner is state else Kind.ADJOINT
                                 if inner == fields[1] else Kind.MULTIPLIER
                                 if inner in symbols.multipliers else Kind.CONTROL))
            elif any(domain is not points for domain in ufl.domain.extract_domains(leaf)):
                mapping[leaf] = interpolations.replace(
                    fd.interpolate(leaf, _space(points, leaf.ufl_shape)))
        self._width = sum(prod(leaf.ufl_shape) for leaf, _ in unknowns)
        # z has a spare component, since there may be no readings and a space cannot be empty.
        self._z = fd.Function(_space(points, (self._width + 1,)))
        readings: list[tuple[Kind, ufl.classes.Variable]] = []
        for leaf, kind in unknowns:
            variables = np.empty(leaf.ufl_shape, object)
            for component in np.ndindex(leaf.ufl_shape):
                variables[component] = ufl.variable(self._z[len(readings)])
                readings.append((kind, variables[component]))
            mapping[leaf] = ufl.as_tensor(variables.tolist()) if leaf.ufl_shape else variables[()]
        objective, lagrangian = (substitute_in(e, mapping) for e in (objective, lagrangian))
        super().__init__(readings, objective, lagrangian)
        #: Σ φ as a form, and the Function in it that holds each point's z and one more number.
        self.integral, self.readings = lagrangian * fd.dx(points), self._z
        self._interpolators: dict[str, Callable[[], fd.Function]] = {}

    def gauge(self) -> Gauge:
        stacking, points = self._stacking, self._points
        cells = _firedrake.cells_of_points(points)
        count, width = len(cells), self._width
        first = (stacking.comm.exscan(count) or 0) * width
        numbers = first + np.arange(count * width).reshape(count, width)
        entries, matrices, start = [np.empty((3, 0))], dict[int, Floats](), 0
        for index, gradients in self._runs:
            if gradients is None:
                matrix: Floats = np.ones((count, 1, 1))
                unknowns = np.full((count, 1), stacking.first_number + index)
            else:
                matrix = _firedrake.basis_at_points(stacking.spaces[index], points, gradients)
                unknowns = stacking.in_cells(index, cells)
            rows = slice(start, start := start + matrix.shape[1])
            if gradients is not None:
                whole = matrices.setdefault(index, np.zeros((count, width, matrix.shape[2])))
                whole[:, rows] = matrix
            entries.append(np.reshape(np.broadcast_arrays(
                unknowns[:, None], numbers[:, rows, None], matrix), (3, -1)))
        unknowns, readings, values = np.hstack(entries)
        return Gauge(stacking.comm, stacking.size, (count, width), unknowns, readings, values,
                     InCells(cells, matrices))

    def _evaluate(self, name: str, expressions: list[Expression], z: Floats) -> Floats:
        if name not in self._interpolators:
            # The last entry gives the expression a mesh, even if the others are constant.
            self._interpolators[name] = _firedrake.reinterpolator(
                ufl.as_vector([*expressions, self._z[self._width]]),
                _space(self._points, (len(expressions) + 1,)))
        _firedrake.set_values(self._z, np.column_stack([z, np.zeros(len(z))]).ravel())
        values = _firedrake.values_of(self._interpolators[name]())
        return values.reshape(len(z), len(expressions) + 1)[:, :-1].copy()


def _space(points: Mesh, shape: tuple[int, ...]) -> _firedrake.Space:
    return (fd.TensorFunctionSpace(points, "DG", 0, shape=shape) if shape
            else fd.FunctionSpace(points, "DG", 0))


def _leaves(expression: Expression) -> Iterator[Expression]:
    """The terminals that can live on a mesh, and their gradients."""
    waiting, seen = [expression], set()
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            if isinstance(node, ufl.classes.Grad | ufl.classes.FormArgument
                          | ufl.classes.GeometricQuantity):
                yield node
            else:
                waiting += node.ufl_operands


def _underived(leaf: Expression) -> tuple[Expression, int]:
    """The terminal in a leaf, and how many gradients are taken of it."""
    order = 0
    while isinstance(leaf, ufl.classes.Grad):
        leaf, order = leaf.ufl_operands[0], order + 1
    return leaf, order
