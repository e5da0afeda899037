"""The units in which the Krylov methods and the checks measure two coupled fields."""

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.substructuring.local_matrices import LocalMatrices


def field_units(matrices: LocalMatrices, resolution: float) -> Floats:
    """A unit for each field. All are 1, unless there are two fields that are coupled.

    In these units the two couplings, L and N, are equally strong. For the paper's system that gives
    1 for the state and √α for the adjoint. If one coupling vanishes, the other is given the
    strength that A has on the smoothest functions. There its eigenvalue is about `resolution` times
    its diagonal.
    """
    size, units = matrices.diagonal_size.copy(), np.ones(matrices.shapes.fields)
    if len(units) == 2 and np.count_nonzero(size) == 3:
        (f,), (g,) = np.nonzero(size == 0)
        size[f, g] = resolution ** 2 * size[f, 1 - g] * size[1 - f, g] / size[1 - f, 1 - g]
    if len(units) == 2 and size.all():
        units[1] = np.sqrt(np.prod(size[:, 0] / size[:, 1]))
    return units
