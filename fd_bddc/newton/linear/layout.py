"""The spaces of Newton's linear systems, and where state and adjoint stand in them."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Space
from fd_bddc.common.arrays import Floats, Indices, offsets
from fd_bddc.common.collective import anywhere
from fd_bddc.common.structure import PointMatrices
from fd_bddc.newton.models.scales import Scales
from fd_bddc.problems.conditions import Path
from fd_bddc.problems.controls import Controls
from fd_bddc.problems.places import Place


class Layout:
    """The function space of a Newton system, and the maps between its vectors and a model's rows.

    Its fields are y, p, the `continuous` controls, and the paper's u and μ for each `cellwise` one.
    If it has no control and the state is not mixed, it is one vector space, and *interleaved*: the
    first half of the components at a node are the state's, and the second half the adjoint's.
    """

    def __init__(self, V: Space, controls: Controls, continuous: Sequence[Place] = (),
                 cellwise: Sequence[Place] = ()) -> None:
        self._V, self._controls, self._continuous = V, controls, list(continuous)
        #: For each field after those of y and p, the control that it belongs to.
        self._places = [*continuous, *(place for place in cellwise for _ in range(2))]
        others = [place.space for place in self._places]
        self._shapes = [V.value_shape] * 2 + [U.value_shape for U in others]
        self._interleaved = not others and len(V) == 1
        self._unknowns = sum(_firedrake.owned_nodes(field) * field.block_size for field in V)
        if self._interleaved:
            element = V.ufl_element()
            self.space = fd.VectorFunctionSpace(V.mesh(), (element.sub_elements or [element])[0],
                                                dim=2 * V.block_size)
        else:
            self.space = _firedrake.mixed_space([*V, *V, *others])
        #: For each field of the space, the user's value that an unknown of 1 stands for.
        self.units = fd.Constant(np.ones(2 * len(V) + len(others)))
        self._anchors = fd.Constant(np.ones(len(V)))
        #: The scalar by which the whole system is multiplied.
        self.factor = fd.Constant(1.0)
        #: The same scaling for the blocks A, L and N as separate forms: the units of the fields of
        #: y and of p, each over that of its first field, and then a scalar for each block.
        self._relative_units = [fd.Constant(np.ones(len(V))) for _ in range(2)]
        self.block_scales = [fd.Constant(1.0) for _ in range(3)]
        sizes = [field.value_size for field in (*V, *V, *others)]
        self._unit_of_component = np.repeat(np.arange(len(sizes)), sizes).tolist()
        self._field_sizes = [_firedrake.owned_nodes(field) * field.block_size for field in V]
        starts = 2 * self._unknowns + offsets(np.array([place.size for place in self._places], int))
        #: For each control, the number of its first field, and that field's part of a vector.
        self._first = {place: (2 * len(V) + i, slice(*starts[i:i + 2]))
                       for i, place in reversed(list(enumerate(self._places)))}

    def set_units(self, scales: Scales, costs: dict[Place, tuple[float, float]]) -> None:
        """Choose the units in which the system's blocks are as near to one as they can be.

        `costs` has each control's typical α, and the size of its domain.
        """
        state, adjoint, lagrangian = scales.units
        units = [*state, *adjoint]
        for place in self._places:
            alpha, volume = costs[place]
            unit = np.sqrt(lagrangian / alpha * scales.model.volume / volume)
            units.append(unit if len(units) == self._first[place][0] else alpha * unit)
        self.units.assign(np.array(units))
        # A is scaled by a power of two, so that its local factors can outlive a change of α.
        factor = 2 ** np.round(np.log2(state[0] * adjoint[0] / (lagrangian * scales.model.volume)))
        self.factor.assign(factor / (state[0] * adjoint[0]))
        ratio = state[0] / adjoint[0]
        values = [state / state[0], adjoint / adjoint[0], factor, factor * ratio, factor / ratio]
        for constant, value in zip(self._relative_units + self.block_scales, values, strict=True):
            constant.assign(value)

    def set_anchor(self, scales: Scales, weight: float) -> None:
        """Set the coefficients of `anchor`, so that in natural units its block has this
        `weight`."""
        _, adjoint, lagrangian = scales.units
        self._anchors.assign(weight * lagrangian / adjoint ** 2)

    def in_relative_units(self, argument: fd.Argument) -> list[Expression]:
        """A trial or test function of the state's space, scaled as y and as p in a block."""
        return [argument if len(self._V) == 1 else fd.as_vector([
            units[self._unit_of_component[i]] * argument[i] for i in range(self._V.value_size)])
            for units in self._relative_units]

    def in_units(self, argument: fd.Argument) -> list[Expression]:
        """The `parts` of a trial or test function, each field multiplied by its unit."""
        return self.parts(fd.as_vector([self.units[unit] * argument[i]
                                        for i, unit in enumerate(self._unit_of_component)]))

    def by_control(self, parts: list[Expression]) -> dict[Place, list[Expression]]:
        """Sort the `parts` that follow y and p by their control."""
        return {place: [part for part, other in zip(parts, self._places, strict=True)
                        if other is place] for place in self._first}

    def anchor(self, p: Expression, q: Expression) -> Expression:
        """p·q, with a weight for each field that makes it tiny beside the other blocks."""
        if len(self._V) == 1:
            return self._anchors[0] * fd.inner(p, q)
        return sum(self._anchors[self._unit_of_component[i]] * p[i] * q[i]
                   for i in range(self._V.value_size))

    def load(self, vector: Floats, rows: list[Floats]) -> None:
        """Fill a right-hand side in the system's units, from the rows for y, p and maybe u."""
        vector[2 * self._unknowns:] = 0
        for view, row, unit in zip(self._views(vector), rows, self._half_units(), strict=False):
            np.multiply(row.reshape(view.shape), float(self.factor) * unit, out=view)
        for place, (field, part) in self._first.items() if len(rows) > 2 else ():
            vector[part] = (float(self.factor) * self.units.values()[field]
                            * rows[2][self._controls.entries[place]])

    def control_step(self, solution: Floats) -> Floats:
        """δu from a solution, in the user's units. It is zero for controls that the system
        lacks."""
        step = np.zeros(self._controls.size)
        for place, (field, part) in self._first.items():
            step[self._controls.entries[place]] = self.units.values()[field] * solution[part]
        return step

    def point_matrices(self, cells: Indices, readings: dict[int, Floats],
                       second: Floats) -> PointMatrices:
        """The element matrices Qᵀφ″Q of a term at points, in the system's units.

        `cells` and `readings` are the cells and the matrices of its `InCells`, and `second` is φ″.
        """
        V, units = self._V, self.units.values()
        spaces = [*V, *V, *(place.space for place in self._continuous)]
        sizes = np.array([_firedrake.cell_nodes(U).shape[1] * U.block_size for U in spaces])
        rows = np.split(np.arange(sizes.sum()), np.cumsum(sizes)[:-1])
        if self._interleaved:
            rows = list(np.arange(sizes.sum()).reshape(-1, 2, V.block_size).swapaxes(0, 1))
        fields = [field for index in readings for field in (
            range(index * len(V), (index + 1) * len(V)) if index < 2
            else [self._first[self._controls.fields[index - 2]][0]])]
        Q = np.concatenate(list(readings.values()), axis=2) * units[fields].repeat(sizes[fields])
        return PointMatrices(cells, np.concatenate([rows[field].ravel() for field in fields]),
                             float(self.factor) * Q.swapaxes(1, 2) @ second @ Q)

    @property
    def continuous_fields(self) -> int:
        """How many of the space's fields are continuous. These come first."""
        return 1 if self._interleaved else 2 * len(self._V) + len(self._continuous)

    def beyond_regions(self) -> list[fd.DirichletBC]:
        """Zero conditions on the continuous controls, where they do not act. Collective."""
        conditions = []
        for place in self._continuous:
            if place.region is not None:
                marks = fd.Function(place.space)
                _firedrake.set_values(marks, ~place.region)
                marked = marks.dat.data_ro_with_halos.reshape(-1, place.components)[:, 0]
                conditions.append(_firedrake.NodalBC(self.space.sub(self._first[place][0]), 0, (
                    _firedrake.NodeList(np.flatnonzero(marked).astype(fd.PETSc.IntType)),)))
        return conditions

    def steps(self, solution: Floats) -> list[Floats]:
        """δy and δp in the user's units, from a solution in the system's."""
        return [np.multiply(view, unit, order="C").reshape(-1)
                for view, unit in zip(self._views(solution), self._half_units(), strict=True)]

    def parts(self, argument: Expression) -> list[Expression]:
        """Split a test or trial function of `space` into y, p and the fields of the controls."""
        components = iter(argument[i] for i in range(argument.ufl_shape[0]))

        def shaped(shape: tuple[int, ...]) -> Expression:
            return fd.as_tensor([shaped(shape[1:]) for _ in range(shape[0])]) if shape else next(
                components)

        return [shaped(shape) for shape in self._shapes]

    def halves(self, vector: Floats) -> list[Floats]:
        """The unknowns of y and of p in a rank's part of a vector, in new arrays."""
        return [view.flatten() for view in self._views(vector)]

    def copies(self, path: Path) -> list[Space]:
        """The subspaces of y and of p that match a subspace of the state's space."""
        V, W = self._V, self.space
        if self._interleaved and path and V.value_shape:
            return [W.sub(path[0]), W.sub(V.block_size + path[0])]
        if self._interleaved:
            return [W]
        field, *component = path if len(V) > 1 else (0, *(path if V.value_shape else ()))
        fields = W.sub(field), W.sub(len(V) + field)
        return [space.sub(*component) if component else space for space in fields]

    def pinned(self, state: Indices, adjoint: Indices) -> list[fd.DirichletBC]:
        """Zero conditions on some of the rank's own unknowns of y and of p. Collective."""
        if not anywhere(self._V.comm, len(state) + len(adjoint)):
            return []
        marks, halves = fd.Function(self.space), np.zeros((2, self._unknowns))
        halves[0, state] = halves[1, adjoint] = 1
        views = self._views(vector := _firedrake.values_of(marks).copy())
        views[...] = halves.reshape(views.shape)
        _firedrake.set_values(marks, vector)
        conditions = []
        for index, field in enumerate(marks.subfunctions[:2 * len(self._V)]):
            space = self.space if self._interleaved else self.space.sub(index)
            components = field.dat.data_ro_with_halos.reshape(-1, space.block_size).T
            for i, marked in enumerate(components):
                if anywhere(self._V.comm, marked):
                    nodes = _firedrake.NodeList(np.flatnonzero(marked).astype(fd.PETSc.IntType))
                    conditions.append(_firedrake.NodalBC(
                        space.sub(i) if space.value_shape else space, 0, (nodes,)))
        return conditions

    def _half_units(self) -> list[Floats]:
        """The unit of each unknown of y and of p, or one number if they all have the same."""
        return [unit[0] if len(unit) == 1 else unit.repeat(self._field_sizes)
                for unit in self.units.values()[:2 * len(self._V)].reshape(2, -1)]

    def _views(self, vector: Floats) -> Floats:
        """A view of a vector whose first index chooses y or p."""
        if self._interleaved:
            return vector.reshape(-1, 2, self._V.block_size).swapaxes(0, 1)
        return vector[:2 * self._unknowns].reshape(2, self._unknowns)
