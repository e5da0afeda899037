"""Where a control has its values: at vertices, or as a few numbers. See `ControlSpace` for DG0."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import prod

import firedrake as fd
import numpy as np
import ufl

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Mesh, Space
from fd_bddc.common.arrays import Floats, Mask
from fd_bddc.problems.sampling import at_vertices, is_scalar_p1, lumped, number_values

# A weight below this share of its natural size is round-off, or stands in for zero.
_NEGLIGIBLE = 1e-8


class Place(ABC):
    """Where one control has its values, and where it acts.

    Arrays have an entry for each component at each of the rank's own cells or vertices.
    """

    space: Space
    mesh: Mesh
    shape: tuple[int, ...]
    on_boundary = False
    region: Mask | None = None
    """The entries at which the control acts, or None if it acts at all of them. At the others it is
    held at zero."""

    @property
    def components(self) -> int:
        return prod(self.shape)

    @property
    def size(self) -> int:
        """How many entries the rank has."""
        return _firedrake.owned_nodes(self.space) * self.components

    @abstractmethod
    def areas(self) -> Floats:
        """Each entry's weight in the control's cost. It is positive outside `region` too."""

    @abstractmethod
    def sample(self, expression: Expression) -> Floats:
        """An expression's value for each entry. It is a scalar, or has the control's shape."""

    def follow_coordinates(self) -> None:  # noqa: B027
        """Take note that the mesh may have moved."""

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """Give each component its cell's or vertex's value."""
        return values.repeat(self.components) if self.shape else values


class VertexSpace(Place):
    """A continuous control of degree 1. It acts at the vertices that some `integrals` touch."""

    def __init__(self, space: Space, integrals: Sequence[ufl.Integral]) -> None:
        self.space, self.mesh, self.shape = space, space.mesh(), space.value_shape
        element = space.ufl_element()
        self.scalars = fd.FunctionSpace(self.mesh, (element.sub_elements or [element])[0])
        kind = integrals[0].integral_type()
        self.on_boundary = kind != "cell"
        self.dimension = self.mesh.topological_dimension - self.on_boundary
        places = [i.subdomain_id() if i.subdomain_data() is None else i.subdomain_data()
                  for i in integrals]
        self._weights = fd.TestFunction(self.scalars) * fd.Measure(kind, self.mesh)
        everywhere = any(isinstance(place, str) for place in places)
        if not everywhere:
            inside = np.any([_firedrake.covered(self.mesh, kind, place) for place in places], 0)
            self._weights = (_firedrake.entity_values(self.mesh, kind, inside)
                             * fd.TestFunction(self.scalars) * fd.Measure(kind, self.mesh))
        if self.on_boundary or not everywhere:
            self.region = self._spread(fd.assemble(self._weights).dat.data_ro) > self._least()

    def __str__(self) -> str:
        if self.region is None:
            return "the vertices"
        return f"the vertices of some {'facets' if self.on_boundary else 'cells'}"

    def areas(self) -> Floats:
        areas = self._spread(fd.assemble(self._weights).dat.data_ro)
        return areas if self.region is None else np.where(self.region, areas, self._least())

    def masses(self) -> Floats:
        """The weights of the rule `lumped` over the whole mesh."""
        return self._spread(
            fd.assemble(fd.TestFunction(self.scalars) * lumped(self.mesh)).dat.data_ro)

    def sample(self, expression: Expression) -> Floats:
        parts = [at_vertices(self.scalars, part) if is_scalar_p1(self.scalars) else
                 fd.Function(self.scalars).interpolate(part).dat.data_ro
                 for part in (expression if expression.ufl_shape else [expression])]
        values = np.column_stack(parts).ravel() if expression.ufl_shape else self._spread(parts[0])
        return values if self.region is None else np.where(self.region, values, 1)

    def _least(self) -> Floats:
        """For each entry, a weight so small that it counts as zero."""
        return _NEGLIGIBLE * self.masses() ** (self.dimension / self.mesh.topological_dimension)


class NumberSpace(Place):
    """The components of a ``Real`` control. The first rank has their entries."""

    def __init__(self, space: Space) -> None:
        self.space, self.mesh, self.shape = space, space.mesh(), space.value_shape

    def __str__(self) -> str:
        return f"{self.components} numbers" if self.shape else "a number"

    @property
    def size(self) -> int:
        return 0 if self.mesh.comm.rank else self.components

    def areas(self) -> Floats:
        return np.ones(self.size)

    def sample(self, expression: Expression) -> Floats:
        return np.resize(number_values(expression), self.size)
