"""What Newton tells the preconditioner about its matrix, so that it need not be inferred."""

from dataclasses import dataclass, field

import ufl

from fd_bddc.common.arrays import Floats, Indices

#: The key of a `Structure` in the appctx.
STRUCTURE = "_fd_bddc_structure"


@dataclass(frozen=True)
class PointMatrices:
    """Terms of a matrix that its form lacks. Each belongs to one cell, as a sensor's does."""

    cells: Indices
    """For each term, the owned cell that it belongs to."""
    rows: Indices
    """The rows of a cell's matrix in which the terms lie, which are their columns too."""
    matrices: Floats
    """For each term, its square matrix on these rows."""


@dataclass
class Structure:
    """The declaration. Newton sets it, and the preconditioner reads it in each set-up."""

    blocks: tuple[ufl.Form, ufl.Form, ufl.Form] | None = None
    """A, L and N, if the matrix is [[L, Aᵀ], [A, N]] and symmetric. N carries its sign here, so it
    is the manual's −N. They are forms on the state's space, whose fields make up the first half of
    the matrix's. Each is assembled only where its own coefficients change, and the matrix itself
    never is."""
    is_stiff: bool = False
    """Whether the matrix is regular but very ill-conditioned, as an interior-point method's are."""
    points: list[PointMatrices] = field(default_factory=list)
    """What integrals over points, such as sensors' readings, add to the matrix."""
    applies_once: bool = False
    """Whether a solve for several right-hand sides may be one application of the preconditioner,
    with no Krylov method."""
