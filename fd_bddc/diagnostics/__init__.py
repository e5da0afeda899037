"""The paper's objects as Submeshes and arrays, for teaching and for checking its theory."""

from fd_bddc.diagnostics.decomposition import Decomposition
from fd_bddc.diagnostics.subdomain import Subdomain

__all__ = ["Decomposition", "Subdomain"]
