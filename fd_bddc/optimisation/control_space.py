"""Where the control acts: its piecewise constant space, and its measure."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from fd_bddc import _firedrake
from fd_bddc.common import Floats, Mask


def check_markers(name: str, mesh: Any, integral_type: str, markers: Any) -> tuple[int, ...]:
    """The markers as a tuple, all of which the mesh must have."""
    wanted = (markers,) if isinstance(markers, Integral | str) else tuple(markers)
    known = _firedrake.markers(mesh, integral_type)
    for marker in wanted:
        if marker not in known:
            kind = "region" if integral_type == "cell" else "boundary"
            raise ValueError(f"{name} names the {kind} marker {marker!r}, which the mesh lacks. "
                             f"Its {kind} markers are {known}.")
    return tuple(int(marker) for marker in wanted)


class ControlSpace:
    """P0 on the mesh of V, or on the controlled part of its boundary.

    A control on marked cells lives on the whole mesh, and is held at zero outside `region`.
    """

    def __init__(self, V: Any, control_on: Any) -> None:
        self._parent = mesh = V.mesh()
        if (not isinstance(control_on, ufl.Measure)
                or control_on.integral_type() not in ("cell", "exterior_facet")):
            raise ValueError(f"control_on = {control_on} is not a measure of cells or of the "
                             "boundary. Give dx or ds, with or without markers.")
        if control_on.ufl_domain() not in (None, mesh):
            raise ValueError(f"control_on = {control_on} lives on another mesh than V. Use a "
                             "measure of the mesh of V.")
        markers = () if control_on.subdomain_id() == "everywhere" else check_markers(
            "control_on", mesh, control_on.integral_type(), control_on.subdomain_id())

        self.on_boundary = control_on.integral_type() == "exterior_facet"
        self.mesh = self._boundary(mesh, markers) if self.on_boundary else mesh
        self.space = _firedrake.piecewise_constants(self.mesh)
        #: Whether the cells are flat, so that a P1 function's mean is its value at the centre.
        self.affine = mesh.coordinates.ufl_element().degree() == 1
        # Integrals run over the parent's facets, whose geometry is right if curved or periodic.
        self.measure = fd.dx(mesh) if not self.on_boundary else fd.Measure(
            "ds", mesh, markers or "everywhere", intersect_measures=(fd.dx(self.mesh),))
        self.region: Mask | None = None
        if markers and not self.on_boundary:
            self.region = np.zeros(self.space.node_set.size, bool)
            for marker in markers:
                cells = mesh.cell_subset(marker).owned_indices
                self.region[self.space.cell_node_map().values[cells]] = True

    def follow_coordinates(self) -> None:
        """Move the boundary mesh to where its parent is now. A Submesh does not follow it."""
        if self.on_boundary:
            _firedrake.copy_boundary_coordinates(self._parent, self.mesh)

    def areas(self) -> Floats:
        if self.affine and not self.on_boundary:
            return fd.Function(self.space).interpolate(fd.CellVolume(self.mesh)).dat.data_ro
        return fd.assemble(fd.TestFunction(self.space) * self.measure).dat.data_ro

    def means_of(self, function: Any, areas: Floats) -> Callable[[], Floats]:
        """Something that finds the cell means of a P1 Function's present values."""
        if self.affine and not self.on_boundary:
            interpolate = _firedrake.interpolator(function, self.space)
            return lambda: interpolate().dat.data
        integrate = _firedrake.assembler(function * fd.TestFunction(self.space) * self.measure)
        return lambda: integrate().dat.data_ro / areas

    def at_centres(self, expression: Any) -> Floats:
        """An expression's values at the centres of the control's cells."""
        if isinstance(expression, fd.Function) and expression.function_space() == self.space:
            values = expression.dat.data_ro.copy()
        elif self.on_boundary:
            w, midpoint = fd.TestFunction(self.space), self.measure(degree=1)
            values = (fd.assemble(expression * w * midpoint).dat.data_ro
                      / fd.assemble(w * midpoint).dat.data_ro)
        else:
            values = fd.Function(self.space).interpolate(expression).dat.data_ro.copy()
        if self.region is not None:
            values[~self.region] = 1  # Never used, and never at fault.
        return values

    @staticmethod
    def _boundary(mesh: Any, markers: tuple[int, ...]) -> Any:
        if mesh.topological_dimension < 2:
            raise ValueError("control_on = ds needs a mesh of two or three dimensions. On an "
                             "interval, put the control on marked cells.")
        if not mesh.comm.allreduce(mesh.exterior_facets.set.size):
            raise ValueError("control_on = ds, but the mesh has no boundary. Use dx.")
        return _firedrake.boundary_submesh(mesh, markers or "on_boundary")
