"""The Firedrake preconditioner, and its dealings with the PETSc objects around it."""

from fd_bddc.preconditioner.bddc import BDDC

__all__ = ["BDDC"]
