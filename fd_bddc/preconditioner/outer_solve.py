"""Guards the solve around the preconditioner: its matrix, and its claim to have converged."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from petsctools import OptionsManager

from fd_bddc.substructuring.errors import InterfaceSolveError
from fd_bddc.substructuring.krylov import GMRES_DEFAULTS
from fd_bddc.substructuring.true_residual import ERROR_RATIO, SMALLEST_RTOL

# Two assemblies of one form differ by round-off, far below this.
_SAME_MATRIX = 1e-11
_MOST_ITERATIONS = 300
# A solve that cannot be finished is an error if its true residual is above this, else a warning.
_WRONG = 1e-5


def check_size(pc: PETSc.PC, form: ufl.BaseForm) -> None:
    """Refuse a matrix whose rows are not the form's unknowns."""
    found, expected = pc.getOperators()[1].getSize()[0], form.arguments()[0].function_space().dim()
    if found != expected:
        raise ValueError(
            f"fd_bddc.BDDC was given a matrix with {found} rows, but its form has {expected} "
            "unknowns. A solver that takes submatrices, such as snes_type: vinewtonrsls, needs an "
            "algebraic preconditioner: use pc_type: lu or gamg.")


def matrix_differs(pc: PETSc.PC, form: ufl.Form, bcs: Sequence[fd.DirichletBC],
                   parameters: dict[str, Any] | None) -> bool:
    """Whether an assembled matrix acts otherwise than the form does now, on a random vector."""
    matrix = pc.getOperators()[1]
    if matrix.getType() == "python":
        return False
    live = fd.assemble(form, bcs=bcs, mat_type="matfree", form_compiler_parameters=parameters)
    x, found = matrix.createVecs()
    expected = found.duplicate()
    x.array_w[:] = np.random.default_rng(x.comm.rank).uniform(-1, 1, x.local_size)
    matrix.mult(x, found)
    live.petscmat.mult(x, expected)
    # Dirichlet rows are those of the identity, and would hide the others if these are small.
    free = expected.array_r != x.array_r
    squares = [np.sum(values[free] ** 2) for values in (found.array_r - expected.array_r,
                                                        expected.array_r)]
    difference, size = x.comm.tompi4py().allreduce(np.array(squares))
    return bool(difference > _SAME_MATRIX ** 2 * size)


def stopped_early(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> bool:
    """Whether a KSP claims a tolerance that x does not meet.

    Under left preconditioning it stops once ‖P⁻¹r‖ ≤ rtol ‖P⁻¹b‖. Here P⁻¹r estimates the error,
    and P⁻¹b the solution. But if P⁻¹ amplifies one mode, P⁻¹b is far larger than the solution,
    and removing that mode alone passes the test.
    """
    if (ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.CONVERGED_RTOL
            or ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED):
        return False
    allowed = ERROR_RATIO * max(ksp.rtol, SMALLEST_RTOL)
    if ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED and ksp.norm <= allowed * x.norm():
        return False
    return leaves_residual(ksp, b, x, transpose, allowed)


def leaves_residual(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transpose: bool,
                    fraction: float) -> bool:
    """Whether the true residual exceeds this fraction of the load."""
    return not _residual(ksp, b, x, transpose).norm() <= fraction * b.norm()


def finish(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, rtol: float, transpose: bool,
           precondition: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
    """Go on by GMRES until ‖P⁻¹r‖ ≤ rtol ‖x‖, and add the iterations to those of the KSP."""
    gmres = PETSc.KSP().create(ksp.comm)
    try:
        gmres.setOperators(*ksp.getOperators())
        OptionsManager({"ksp_type": "gmres", **GMRES_DEFAULTS}, "bddc_finish_").set_from_options(
            gmres)
        gmres.pc.setType("python")
        gmres.pc.setPythonContext(_Shell(precondition))
        step, rtol = x.duplicate(), max(rtol, SMALLEST_RTOL)
        solve = gmres.solveTranspose if transpose else gmres.solve
        # The size of x is known only once it is nearly right.
        for _ in range(4):
            gmres.setTolerances(rtol=1e-8, atol=rtol * x.norm(), max_it=_MOST_ITERATIONS)
            solve(_residual(ksp, b, x, transpose), step)
            ksp.its += gmres.its
            if gmres.getConvergedReason() < 0:
                break
            x.axpy(1, step)
            if gmres.norm <= 2 * rtol * x.norm():
                return
    finally:
        gmres.destroy()
    message = (f"The solve with fd_bddc.BDDC has not reached its tolerance {rtol:g}, whatever its "
               "KSP reports. Use fd_bddc_primal: adaptive, another fd_bddc_subdomain_size, or "
               "pc_type: lu.")
    if leaves_residual(ksp, b, x, transpose, max(_WRONG, ERROR_RATIO * rtol)):
        raise InterfaceSolveError(message)
    warnings.warn(message, RuntimeWarning, stacklevel=1)


def _residual(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> PETSc.Vec:
    matrix, residual = ksp.getOperators()[0], b.duplicate()
    (matrix.multTranspose if transpose else matrix.mult)(x, residual)
    residual.aypx(-1, b)
    return residual


class _Shell:
    """A function as the context of a PETSc PC. The function itself knows whether to transpose."""

    def __init__(self, function: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self._function = function

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._function(x, y)

    applyTranspose = apply
