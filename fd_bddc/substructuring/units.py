"""The units in which the Krylov methods and the checks measure two coupled fields."""

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.substructuring.local_matrices import LocalMatrices


def field_units(matrices: LocalMatrices, resolution: float) -> Floats:
    """The size of each field, by which two coupled fields become comparable.

    They give the two couplings the same strength: for the paper's system, 1 and √α. If one
    is missing, the other is made to act as it does on the smoothest functions, whose eigenvalue
    is about `resolution` times the stiffness matrix's diagonal.
    """
    size, units = matrices.diagonal_size.copy(), np.ones(matrices.shapes.fields)
    if len(units) == 2 and np.count_nonzero(size) == 3:
        (f,), (g,) = np.nonzero(size == 0)
        size[f, g] = resolution ** 2 * size[f, 1 - g] * size[1 - f, g] / size[1 - f, 1 - g]
    if len(units) == 2 and size.all():
        units[1] = np.sqrt(np.prod(size[:, 0] / size[:, 1]))
    return units
