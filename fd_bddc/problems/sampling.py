"""The values of an expression: at the vertices of a mesh, inside its cells, or as numbers."""

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Mesh, Space
from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere


def lumped(mesh: Mesh) -> ufl.Measure:
    """The quadrature rule at the vertices, which lumps the mass matrix of degree 1."""
    return fd.dx(domain=mesh, scheme="KMV", degree=1)


def is_scalar_p1(V: Space) -> bool:
    """Whether it is continuous P1 on simplices, with one unknown at each vertex."""
    element = V.ufl_element()
    return (len(V) == 1 and not V.value_shape and V.mesh().ufl_cell().is_simplex
            and element.family() == "Lagrange" and element.degree() == 1
            and not V.finat_element.complex.is_macrocell())


def is_real_function(function: fd.Function) -> bool:
    return function.ufl_element().family() == "Real"


def is_piecewise_constant(function: fd.Function) -> bool:
    return function.ufl_element().degree() == 0 and not is_real_function(function)


def is_number(expression: object) -> bool:
    """Whether it is an expression of Constants and ``Real`` Functions alone."""
    return isinstance(expression, ufl.core.expr.Expr) and all(
        is_real_function(node) if isinstance(node, fd.Function) else not isinstance(
            node, ufl.geometry.GeometricQuantity | ufl.Argument | ufl.form.BaseForm)
        for node in unique_pre_traversal(expression))


def number_values(expression: Expression) -> Floats:
    """The components of an expression that `is_number`. They are NaN where it is not defined."""
    try:
        expression = ufl.replace(expression, {
            f: ufl.as_vector(f.dat.data_ro.ravel().tolist()) if f.ufl_shape else float(f)
            for f in ufl.algorithms.extract_coefficients(expression)})
        return np.array([float(expression((), component=component))
                         for component in np.ndindex(expression.ufl_shape)])
    except (ArithmeticError, TypeError, ValueError):
        return np.full(np.prod(expression.ufl_shape, dtype=int), np.nan)


def at_vertices(V: Space, expression: Expression, keep: str = "mean") -> Floats:
    """The values at the owned nodes of a P1 space.

    Where the cells around a vertex disagree, `keep` chooses their mass-weighted "mean", or their
    "lowest" or "highest" value.
    """
    if isinstance(expression, fd.Function) and expression.function_space() == V:
        return expression.dat.data_ro.copy()
    if _is_continuous(expression):
        return fd.Function(V).interpolate(expression).dat.data_ro
    if keep == "mean":
        v, measure = fd.TestFunction(V), lumped(V.mesh())
        return (fd.assemble(expression * v * measure).dat.data_ro
                / fd.assemble(v * measure).dat.data_ro)
    corners = _cell_values(V.mesh(), expression, 1)
    values = _firedrake.extreme_at_nodes(V, np.where(np.isnan(corners), 0, corners),
                                         lowest=keep == "lowest")
    if anywhere(V.comm, np.isnan(corners)):
        values[_firedrake.extreme_at_nodes(V, 1.0 * np.isnan(corners), lowest=False) > 0] = np.nan
    return values


def in_cells(mesh: Mesh, expression: Expression, vertices_count: bool) -> Floats:
    """A typical value in each cell, of a coefficient that must be finite and not negative.

    That is its value at the centre, or if `vertices_count` its mean over the centre and the
    vertices. If it is negative or not finite at one of these points, that value is returned
    instead, so that the caller's check sees it.
    """
    centre = _cell_values(mesh, expression, 0)
    if isinstance(expression, fd.Function) and expression.ufl_element().degree() == 0:
        return centre[:, 0]
    values = np.hstack([centre, _cell_values(mesh, expression, 1)])
    lowest, highest = values.min(axis=1), values.max(axis=1)
    typical = values.mean(axis=1) if vertices_count else centre[:, 0]
    # A coefficient such as 1 − x may miss zero on the boundary by round-off.
    return np.where(highest == np.inf, np.inf,
                    np.where(lowest >= -1e-12 * highest, typical, lowest))


def _cell_values(mesh: Mesh, expression: Expression, degree: int) -> Floats:
    """A row for each owned cell: the value at its centre (degree 0), or at its vertices (1)."""
    space = fd.FunctionSpace(mesh, "DG", degree, variant="equispaced")
    return fd.Function(space).interpolate(expression).dat.data_ro[_firedrake.cell_nodes(space)]


def _is_continuous(expression: Expression) -> bool:
    """Whether all cells around a vertex give it the same value there."""
    for node in unique_pre_traversal(expression):
        if isinstance(node, ufl.SpatialCoordinate):
            node = ufl.domain.extract_unique_domain(node).coordinates  # They jump if periodic.
        if isinstance(node, fd.Function):
            if not all(V.ufl_element().family() in ("Lagrange", "Q", "Real")
                       for V in node.function_space()):
                return False
        elif isinstance(node, ufl.geometry.GeometricQuantity | ufl.differentiation.Derivative):
            return False
    return True
