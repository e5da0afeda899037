"""The spaces of Newton's linear systems, and where state and adjoint stand in them."""

import firedrake as fd
import numpy as np

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Space
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.collective import anywhere
from fd_bddc.newton.models.scales import Scales
from fd_bddc.problems.conditions import Path


class Layout:
    """The space of (y, p), or if the control's space U is given, of the paper's (y, p, u, μ).

    Without U, and unless the state is mixed, it is one vector space. The first half of the
    components at a node are then the state's, and the second half the adjoint's.
    """

    def __init__(self, V: Space, U: Space | None = None) -> None:
        self._V, self._shapes = V, [V.value_shape] * 2 + ([] if U is None else [U.value_shape] * 2)
        self._interleaved = U is None and len(V) == 1
        self._unknowns = sum(_firedrake.owned_nodes(field) * field.block_size for field in V)
        if self._interleaved:
            element = V.ufl_element()
            self.space = fd.VectorFunctionSpace(V.mesh(), (element.sub_elements or [element])[0],
                                                dim=2 * V.block_size)
        else:
            self.space = _firedrake.mixed_space([*V, *V] + ([] if U is None else [U, U]))
        #: For each field of y and then of p, and for u and μ, what an unknown of 1 stands for.
        self.units = fd.Constant(np.ones(2 * len(V) + 2))
        #: What multiplies the whole system.
        self.factor = fd.Constant(1.0)
        #: The same for the blocks A, L and N on their own: the units of y's and of p's fields
        #: over those of their first ones, and what then multiplies each block.
        self._relative_units = [fd.Constant(np.ones(len(V))) for _ in range(2)]
        self.block_factors = [fd.Constant(1.0) for _ in range(3)]
        sizes = [field.value_size for field in V] * 2 + ([] if U is None else [U.value_size] * 2)
        self._unit_of_component = np.repeat(np.arange(len(sizes)), sizes).tolist()
        self._field_sizes = [_firedrake.owned_nodes(field) * field.block_size for field in V]

    def set_units(self, scales: Scales) -> None:
        """Choose the units in which the system's blocks are as near to one as they can be."""
        state, adjoint, lagrangian = scales.units
        alpha = scales.model.typical_alpha
        control = np.sqrt(lagrangian / alpha * scales.model.volume / scales.model.control_volume)
        self.units.assign(np.array([*state, *adjoint, control, alpha * control]))
        # A's factor is a power of two, so that its local factors outlive a change of α.
        factor = 2 ** np.round(np.log2(state[0] * adjoint[0] / (lagrangian * scales.model.volume)))
        self.factor.assign(factor / (state[0] * adjoint[0]))
        ratio = state[0] / adjoint[0]
        values = [state / state[0], adjoint / adjoint[0], factor, factor * ratio, factor / ratio]
        for constant, value in zip(self._relative_units + self.block_factors, values, strict=True):
            constant.assign(value)

    def in_relative_units(self, argument: fd.Argument) -> list[Expression]:
        """An argument of the state's space, as y and as p in a block."""
        return [argument if len(self._V) == 1 else fd.as_vector([
            units[self._unit_of_component[i]] * argument[i] for i in range(self._V.value_size)])
            for units in self._relative_units]

    def in_units(self, argument: fd.Argument) -> list[Expression]:
        """`parts`, each field times its unit."""
        return self.parts(fd.as_vector([self.units[unit] * argument[i]
                                        for i, unit in enumerate(self._unit_of_component)]))

    def load(self, vector: Floats, rows: list[Floats]) -> None:
        """Fill a right-hand side in the system's units, from the rows for y and for p."""
        vector[2 * self._unknowns:] = 0
        for view, row, unit in zip(self._views(vector), rows, self._half_units(), strict=True):
            np.multiply(row.reshape(view.shape), float(self.factor) * unit, out=view)

    def steps(self, solution: Floats) -> list[Floats]:
        """Those of y and of p in the user's units, from a solution in the system's."""
        return [np.multiply(view, unit, order="C").reshape(-1)
                for view, unit in zip(self._views(solution), self._half_units(), strict=True)]

    def parts(self, argument: Expression) -> list[Expression]:
        """A test or trial function of `space` as y and p, and u and μ if it has them."""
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
                    nodes = _firedrake.Nodes(np.flatnonzero(marked).astype(fd.PETSc.IntType))
                    conditions.append(_firedrake.NodalBC(
                        space.sub(i) if space.value_shape else space, 0, (nodes,)))
        return conditions

    def _half_units(self) -> list[Floats]:
        return [unit[0] if len(unit) == 1 else unit.repeat(self._field_sizes)
                for unit in self.units.values()[:-2].reshape(2, -1)]

    def _views(self, vector: Floats) -> Floats:
        if self._interleaved:
            return vector.reshape(-1, 2, self._V.block_size).swapaxes(0, 1)
        return vector[:2 * self._unknowns].reshape(2, self._unknowns)
