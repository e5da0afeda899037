"""What Newton tells the preconditioner of its matrix, which else would have to be inferred."""

from dataclasses import dataclass

import ufl

#: The key of a `Structure` in the appctx.
STRUCTURE = "_fd_bddc_structure"


@dataclass
class Structure:
    """Newton sets it, and the preconditioner reads it in each set-up."""

    blocks: tuple[ufl.Form, ufl.Form, ufl.Form] | None = None
    """A, L and N, if the matrix is [[L, Aᵀ], [A, N]] and symmetric. They are forms on the state's
    space, whose fields make up the first half of the matrix's. Each is assembled only where its
    own coefficients change, and the matrix itself never is."""
    is_stiff: bool = False
    """Whether the matrix is regular but very ill-conditioned, as an interior-point method's are."""
