"""Reads the codes by which PETSc and MUMPS say why a solve ended, and unwraps PETSc's errors."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

#: Per cent of extra workspace for MUMPS's pivots, its ICNTL(14). Each is tried until one is enough.
MUMPS_WORKSPACES = 50, 400, 3200


def reason_name(reason: int) -> str:
    """PETSc's name for a KSP's converged reason."""
    return next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)


def uses_mumps(pc: PETSc.PC) -> bool:
    return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"


def mumps_needs_workspace(pc: PETSc.PC) -> bool:
    """Whether a factorisation failed only because pivoting outgrew MUMPS's ICNTL(14)."""
    return uses_mumps(pc) and pc.getFactorMatrix().getMumpsInfog(1) in (-8, -9, -14, -15, -17, -20)


def mumps_lacks_memory(pc: PETSc.PC) -> bool:
    """Whether a factorisation failed because an allocation did."""
    return uses_mumps(pc) and pc.getFactorMatrix().getMumpsInfog(1) in (-5, -7, -13, -19)


@contextmanager
def unwrapped() -> Iterator[None]:
    """Re-raise a Python exception that PETSc has wrapped in its own error, with its own class."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
            cause = cause.__cause__
        raise cause from None
