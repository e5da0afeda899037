"""Sensors in the unit square, and what they read."""

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from ufl import Form
from ufl.core.expr import Expr


def scattered(count: int, margin: float) -> NDArray[np.float64]:
    """Points that fill the square evenly, up to a margin. Their x moves by the golden ratio."""
    k = np.arange(count)
    return margin + (1 - 2 * margin) * np.column_stack([0.618034 * k % 1, (k + 0.5) / count])


def read(field: fd.Function, points: NDArray[np.float64]) -> fd.Function:
    """The field's values at the points, on a VertexOnlyMesh."""
    places = fd.VertexOnlyMesh(field.function_space().mesh(), points)
    return fd.assemble(fd.interpolate(field, fd.FunctionSpace(places, "DG", 0)))


def misfit(values: Expr, readings: fd.Function) -> Form:
    """Half the sum of the squared differences from the readings."""
    return (values - readings) ** 2 / 2 * fd.dx(readings.function_space().mesh())
