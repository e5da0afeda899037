"""What a user would run instead of fd_bddc, written with Firedrake and PETSc alone.

The control is eliminated by hand, which leaves two fields, and SNES takes Newton steps on them.
The second field is p / √α, so that both equations and both unknowns are of one size.
"""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from math import sqrt

import firedrake as fd
from firedrake.mesh import MeshGeometry
from petsc4py import PETSc
from scipy.optimize import brentq

from benchmarks.problems import LUMPED, Outcome, Problem

Parameters = Mapping[str, object]

# The fastest settings that we found on the plate and the block. They give the objective to 1e-10.
NEWTON = {"snes_linesearch_type": "basic", "snes_rtol": 1e-8, "snes_stol": 0, "snes_max_it": 100}
GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-3, "ksp_gmres_restart": 100, "ksp_max_it": 300}
SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor"}
V_CYCLE = {"pc_type": "mg", **SMOOTHER, "mg_coarse_ksp_type": "preonly", "mg_coarse_pc_type": "lu"}

PARAMETERS: dict[str, Parameters] = {
    "multigrid": {**NEWTON, "mat_type": "baij", **GMRES, **V_CYCLE},
    "amg": {**NEWTON, "mat_type": "aij", **GMRES, "pc_type": "gamg", **SMOOTHER,
            "pc_gamg_threshold": 0.02, "pc_gamg_reuse_interpolation": True,
            "snes_lag_preconditioner": 3},
    "mumps2": {**NEWTON, "mat_type": "aij", "ksp_type": "preonly", "pc_type": "cholesky",
               "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100,
               "mat_mumps_icntl_6": 0, "mat_mumps_icntl_12": 1},
}


def two_field_newton(peer: str, problems: list[Problem],
                     parameters: Parameters) -> Iterator[Outcome]:
    """Solve the problems in turn. If there are several, their meshes form a hierarchy."""
    coarser = None
    for problem in problems:
        W = fd.VectorFunctionSpace(problem.mesh, "CG", 1, dim=2)
        z, target = fd.Function(W), problem.nodal_target()
        if coarser is not None:
            fd.prolong(coarser, z)
        root = fd.Constant(sqrt(problem.alpha))
        y, p = z[0], root * z[1]
        # LDLᵀ needs the symmetric order. Smoothers need the Laplacians on the diagonal.
        state_row = 1 if peer == "mumps2" else 0
        v, q = (fd.TestFunction(W)[row] for row in (1 - state_row, state_row))
        u = problem.control(p)
        F = (problem.misfit(y, target) * v * LUMPED + problem.elliptic(p, v)
             + problem.elliptic(root * y, q) - root * u * q * problem.midpoints)
        bcs = None if problem.on_boundary else fd.DirichletBC(W, 0, "on_boundary")
        solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, z, bcs),
                                               solver_parameters={**PARAMETERS[peer], **parameters})
        if problem.state_bound is None:
            solver.snes.setLineSearchPreCheck(partial(_shorten, solver.snes, state_row))
        solver.solve()
        yield Outcome(problem.objective(y, u, target), solver.snes.getIterationNumber(),
                      solver.snes.getLinearSolveIterations(), lambda u=u: u)
        coarser = z


def _shorten(snes: PETSc.SNES, state_row: int, x: PETSc.Vec, step: PETSc.Vec) -> bool:
    """A line search, without which Newton cycles for a small α or a boundary control.

    Once the adjoint equation holds, as after the first step, the state equation's residual is the
    gradient of a convex function of p. If x − step is well past that function's minimum along the
    line, the step is shortened to end there.
    """
    if snes.getIterationNumber() == 0:
        return False
    trial, residual = x.duplicate(), snes.getFunction()[0]

    @cache
    def slope(length: float) -> float:
        if length:  # At the start, SNES has the residual already.
            trial.waxpy(-length, step, x)
            snes.computeFunction(trial, residual)
        return x.comm.tompi4py().allreduce(step.array_r[1::2] @ residual.array_r[state_row::2])

    if not 0 < -slope(0.0) / 10 < slope(1.0):
        return False
    step.scale(brentq(slope, 0, 1, xtol=1e-12, rtol=0.01))
    return True


def poisson(mesh: MeshGeometry) -> Outcome:
    """One multigrid solve of Poisson's equation to 1e-8."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, v * fd.dx,
                                    fd.Function(V), fd.DirichletBC(V, 0, "on_boundary")),
        solver_parameters={"ksp_type": "cg", "ksp_rtol": 1e-8, **V_CYCLE})
    solver.solve()
    return Outcome(None, 0, solver.snes.getLinearSolveIterations())
