"""Checks the markers and subsets by which a user names a part of the mesh."""

from collections.abc import Iterable
from numbers import Integral

import ufl

from fd_bddc import _firedrake
from fd_bddc._firedrake import Mesh


def check_markers(name: str, mesh: Mesh, integral_type: str, markers: object) -> tuple[int, ...]:
    """The markers as a sorted tuple without repeats. The mesh must have them all."""
    wanted = tuple(markers) if isinstance(markers, Iterable) and not isinstance(markers, str) else (
        markers,)
    known = _firedrake.markers(mesh, integral_type) if wanted else []
    for marker in wanted:
        if not isinstance(marker, Integral) or marker not in known:
            kind = "region" if integral_type == "cell" else "boundary"
            raise ValueError(f"{name} names the {kind} marker {marker!r}, which the mesh lacks. "
                             f"Its {kind} markers are {known}.")
    return tuple(marker for marker in known if marker in wanted)


def check_subdomain_data(name: str, mesh: Mesh, place: ufl.Measure | ufl.Integral) -> None:
    """Firedrake takes ``subdomain_data`` only for cells, and only in place of markers."""
    if (data := place.subdomain_data()) is not None and not (
            place.integral_type() == "cell" and place.subdomain_id() == "everywhere"
            and _firedrake.is_cell_subset(data, mesh)):
        raise ValueError(f"{name} has subdomain_data that Firedrake cannot integrate over. Give a "
                         "SubDomainData of the state's mesh to dx, with no marker beside it.")
