"""The `Place` of a DG0 control: its space, where it acts, and integrals over its cells."""

from collections.abc import Callable, Sequence

import firedrake as fd
import ufl

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Mesh
from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.problems.form_analysis import is_affine
from fd_bddc.problems.markers import check_markers, check_subdomain_data
from fd_bddc.problems.places import Place


class ControlSpace(Place):
    """P0 on the mesh, or on a Submesh of the controlled part of its boundary.

    The control acts on the union of `places`, which are either all of cells or all of the boundary.
    A control that acts in some cells lives on the whole mesh, and is held at zero outside `region`.

    Several controls on the boundary must live on one Submesh, that of `shared`. Each of them is
    likewise held at zero outside its own part.
    """

    def __init__(self, name: str, mesh: Mesh, places: Sequence[ufl.Measure | ufl.Integral],
                 shape: tuple[int, ...] = (), shared: "ControlSpace | None" = None) -> None:
        self._parent, self.shape = mesh, shape
        kind = places[0].integral_type()
        markers, subsets, everywhere = set[int](), [], False
        for place in places:
            check_subdomain_data(name, mesh, place)
            if place.subdomain_data() is not None:
                subsets.append(place.subdomain_data())
            elif place.subdomain_id() == "everywhere":
                everywhere = True
            elif named := check_markers(name, mesh, kind, place.subdomain_id()):
                markers.update(named)
            else:
                raise ValueError(f"{name} has an empty list of markers. Name at least one.")
        #: The markers of the places, or none if one of them has none.
        self.markers = () if everywhere else tuple(sorted(markers))

        self.on_boundary = kind == "exterior_facet"
        self.mesh = shared.mesh if shared else self._boundary(name) if self.on_boundary else mesh
        self.scalars = _firedrake.piecewise_constants(self.mesh)
        self.space = fd.VectorFunctionSpace(self.mesh, "DG", 0, dim=shape[0]) if shape else (
            self.scalars)
        #: Whether the cells are flat simplices, so that a P1 function's mean is its centre value.
        self.affine = is_affine(mesh)
        #: How many of the markers each cell or facet has, if that is ever more than one.
        self._visits: fd.Function | None = self._count_visits() if len(self.markers) > 1 else None
        if not (everywhere or self.on_boundary):
            self.region = self._spread(
                _firedrake.in_cell_subsets(self.scalars, [*self.markers, *subsets]))
        #: Whether places that have different markers, or none, may share a cell.
        self.overlapping = self._visits is not None or bool(markers and (everywhere or subsets))
        #: The markers that describe the whole of `mesh`. On a shared boundary they exceed
        #: `markers`.
        self._extent: tuple[int, ...] = self.markers
        if shared and shared.markers != self.markers:
            self.region = self._spread(fd.assemble(
                fd.TestFunction(self.scalars) * self._measure(self.markers)).dat.data_ro > 0)
            self._extent, self._visits = shared.markers, shared._visits

    def __str__(self) -> str:
        where = "the boundary" if self.on_boundary else "the cells"
        return (f"{where} marked {', '.join(map(str, self.markers))}" if self.markers else
                where if self.region is None else "some cells")

    def integral(self, integrand: Expression, degree: int | None = None) -> ufl.Form:
        """The integral over the cells of `mesh`, each taken once."""
        if self.on_boundary and self._visits is not None:
            integrand = integrand / self._visits  # Firedrake visits a facet for each marker.
        return _firedrake.with_own_rules(integrand * self._measure(self._extent, degree))

    def on_own_cells(self, form: ufl.Form) -> ufl.Form:
        """A form over the parent mesh, with its ds integrals tied to the boundary's Submesh.

        Only then can they hold a Function of `space`.
        """
        if not self.on_boundary:
            return form
        return ufl.Form([integral.reconstruct(extra_domain_integral_type_map={self.mesh: "cell"})
                         if integral.integral_type() == "exterior_facet" else integral
                         for integral in form.integrals()])

    def follow_coordinates(self) -> None:
        """Move the boundary mesh to where its parent is now. A Submesh does not follow it."""
        if self.on_boundary:
            _firedrake.copy_boundary_coordinates(self._parent, self.mesh)

    def areas(self) -> Floats:
        if self.affine and not self.on_boundary:
            areas = fd.Function(self.scalars).interpolate(fd.CellVolume(self.mesh))
        else:
            areas = fd.assemble(self.integral(fd.TestFunction(self.scalars)))
        return self._spread(areas.dat.data_ro)

    def means_of(self, function: fd.Function, areas: Floats) -> Callable[[], Floats]:
        """A callable that returns the cell means of a P1 Function, for its values at that time."""
        if self.affine and not self.on_boundary:
            interpolate = _firedrake.interpolator(function, self.space)
            return lambda: interpolate().dat.data
        integrate = _firedrake.assembler(self.integral(function * fd.TestFunction(self.space)))
        return lambda: integrate().dat.data_ro / areas

    def sample(self, expression: Expression) -> Floats:
        """The values of an expression at the centres of the cells."""
        space = self.space if expression.ufl_shape else self.scalars
        if isinstance(expression, fd.Function) and expression.function_space() == space:
            values = expression.dat.data_ro.copy()
        elif self.on_boundary:
            weighted, weights = (
                fd.assemble(self.integral(integrand, degree=1)).dat.data_ro for integrand
                in (fd.inner(expression, fd.TestFunction(space)), fd.TestFunction(self.scalars)))
            values = (weighted.T / weights).T
        else:
            values = fd.Function(space).interpolate(expression).dat.data_ro.copy()
        values = values.reshape(-1) if expression.ufl_shape else self._spread(values)
        if self.region is not None:
            values[~self.region] = 1  # Unused, but it must pass the checks on any datum.
        return values

    def _measure(self, markers: tuple[int, ...], degree: int | None = None) -> ufl.Measure:
        metadata = {} if degree is None else {"quadrature_degree": degree}
        if not self.on_boundary:
            return fd.Measure("dx", self.mesh, metadata=metadata)
        # Integrals run over the parent's facets, whose geometry is right if curved or periodic.
        return fd.Measure("ds", self._parent, markers or "everywhere", metadata=metadata,
                          intersect_measures=(fd.dx(self.mesh),))

    def _count_visits(self) -> fd.Function | None:
        """How many of the markers each cell or facet has, or None if none has more than one."""
        if self.on_boundary:
            w = fd.TestFunction(self.scalars)
            counts = sum(fd.assemble(w * self._measure((marker,))).dat.data_ro > 0
                         for marker in self.markers)
        else:
            counts = sum(_firedrake.in_cell_subsets(self.scalars, [marker])
                         for marker in self.markers)
        if not anywhere(self.mesh.comm, counts > 1):
            return None
        visits = fd.Function(self.scalars)
        visits.dat.data_wo[:] = counts
        return visits

    def _boundary(self, name: str) -> Mesh:
        mesh = self._parent
        if mesh.topological_dimension < 2:
            raise ValueError(f"{name} puts the control on ds, which needs a mesh of two or three "
                             "dimensions. On an interval, put the control on marked cells.")
        if not _firedrake.has_boundary(mesh):
            raise ValueError(f"{name} puts the control on ds, but the mesh has no boundary. "
                             "Use dx.")
        return _firedrake.boundary_submesh(mesh, self.markers or "on_boundary")
