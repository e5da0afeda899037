"""The problem of `benchmarks.transient`, and its solution by fd_bddc and by the peer. Serial."""

from collections.abc import Iterator, Mapping
from functools import cache
from math import sqrt
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import grad, inner, pi, sin
from firedrake.mesh import MeshGeometry
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg.blas import daxpy
from scipy.optimize import brentq
from ufl.core.expr import Expr

from benchmarks import inverses
from benchmarks.discrete import Discrete, Vector, cell_means, drop_columns
from benchmarks.experts import MOST_ITERATIONS, MOST_STEPS, linear_goal
from fd_bddc import Dt, SemismoothNewton, TransientControlProblem

BETA, BOUND = 1.8e-3, 30
dx = fd.dx(degree=4)

# A factor serves thousands of solves, so CHOLMOD tries nested dissection too, and keeps the best.
_SPARSEST = {**inverses.CHOLMOD, "mat_cholmod_nmethods": 3}
FACTORS: dict[str, Mapping[str, object]] = {
    "cholmod": _SPARSEST,
    # The factor is stored by columns, so a solve makes no calls of BLAS on small blocks.
    "cholmod-columns": {**_SPARSEST, "mat_cholmod_final_asis": False,
                        "mat_cholmod_final_super": False, "mat_cholmod_final_resymbol": True},
}


class Outcome(NamedTuple):
    objective: float
    steps: int
    """The number of Newton steps."""
    iterations: int
    controls: Iterator[Vector]
    """The values on the cells, for each time step in turn."""


def target(mesh: MeshGeometry, t: fd.Constant) -> Expr:
    """The target of the paper's first experiment, drifting along the first axis."""
    x = fd.SpatialCoordinate(mesh)
    wave = sin(2 * pi * (x[0] - t / 2)) * sin(2 * pi * x[1]) * fd.exp(2 * x[0]) / 6
    return wave * sin(pi * x[2]) if len(x) == 3 else wave


def moving_pattern(mesh: MeshGeometry, steps: int, alpha: float) -> TransientControlProblem:
    V, t = fd.FunctionSpace(mesh, "CG", 1), fd.Constant(0)
    y, u, v = fd.Function(V), fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.TestFunction(V)
    return TransientControlProblem(
        (Dt(y) * v + inner(grad(y), grad(v)) - u * v) * dx, (y - target(mesh, t)) ** 2 / 2 * dx,
        state=y, control=u, time=t, times=np.linspace(0, 1, steps + 1), alpha=alpha, beta=BETA,
        bcs=fd.DirichletBC(V, 0, "on_boundary"), control_bounds=(-BOUND, BOUND))


def discretise(mesh: MeshGeometry, steps: int, alpha: float) -> Discrete:
    """`moving_pattern`, with the objective divided by the time step τ.

    A is the matrix of one backward Euler step, M is not lumped, and `load` has a row for each step.
    """
    V, U, t = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0), fd.Constant(0)
    y, v, bc = fd.TrialFunction(V), fd.TestFunction(V), fd.DirichletBC(V, 0, "on_boundary")
    A = fd.assemble((fd.Constant(steps) * y * v + inner(grad(y), grad(v))) * fd.dx, bcs=bc,
                    mat_type="aij").petscmat
    A.setOption(PETSc.Mat.Option.SPD, True)
    mass = fd.assemble(y * v * fd.dx, bcs=bc, mat_type="aij").petscmat
    M, means = sparse.csr_array(mass.getValuesCSR()[::-1], mass.size), cell_means(V)
    for matrix in M, means:
        drop_columns(matrix, bc.nodes)
    M.eliminate_zeros()

    # One pass over the cells gives the load and the integral of the target's square.
    W, wanted = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2), target(mesh, t)
    form = inner(fd.as_vector([wanted, wanted ** 2]), fd.TestFunction(W)) * dx
    both, load, constant = fd.Cofunction(W.dual()), np.empty((steps, V.dim())), 0.0
    for n in range(steps):
        t.assign((n + 1) / steps)
        load[n], squares = fd.assemble(form, tensor=both).dat.data_ro.T
        constant += squares.sum() / 2
    load[:, bc.nodes] = 0
    volumes = fd.assemble(fd.TestFunction(U) * fd.dx).dat.data_ro
    return Discrete(A, M, load, constant, means, volumes, U, alpha, BETA, BOUND)


class ReducedCGInTime:
    """`experts.ReducedCG`, where a state or an adjoint is a sweep through the time steps.

    One Cholesky factor serves all of them. Arrays have a row for each step. There are several
    cells to a node, so a control is made from the adjoint when its step comes, and is not kept.
    """

    def __init__(self, discrete: Discrete, factor: Mapping[str, object]) -> None:
        inverses.require("CHOLMOD")
        self._discrete, self._inverse = discrete, inverses.Inverse(discrete.A, factor)
        self._steps = len(discrete.load)
        self._B = (discrete.means.T @ sparse.diags_array(discrete.volumes)).tocsr()
        self._free = np.empty((self._steps, len(discrete.volumes)), bool)

    def solve(self, rtol: float) -> Outcome:
        d, iterations = self._discrete, 0
        z, p, r = (np.zeros_like(d.load) for _ in range(3))
        for n in reversed(range(self._steps)):
            later = p[n + 1] if n + 1 < self._steps else z[n]
            self._inverse(d.load[n] + d.M @ later * self._steps, p[n])
        size = sqrt(2 * d.constant)
        for step in range(MOST_STEPS):
            objective, square = self._residual(z, p, r)
            if (residual := sqrt(square) / size) <= rtol:
                return Outcome(objective, step, iterations, (d.control(d.means @ row) for row in p))
            iterations += self._newton_step(z, p, r, square, size * linear_goal(residual, rtol))
        raise fd.ConvergenceError(f"Newton did not converge in {MOST_STEPS} steps")

    def _residual(self, z: Vector, p: Vector, r: Vector) -> tuple[float, float]:
        """Fill r with y − z, and mark the free cells. Returns the objective and r·Mr."""
        d = self._discrete
        objective, square, weighted = d.constant, 0.0, np.zeros(z.shape[1])
        for n in range(self._steps):
            u = d.control(d.means @ p[n])
            magnitude = np.abs(u)
            np.logical_and(magnitude > 0, magnitude < d.bound, out=self._free[n])
            y = self._inverse(self._B @ u + self._steps * weighted)
            weighted = d.M @ y
            objective += (y @ (weighted / 2 - d.load[n])
                          + (d.volumes * magnitude) @ (d.alpha / 2 * magnitude + d.beta))
            np.subtract(y, z[n], out=r[n])
            square += r[n] @ (d.M @ r[n])
        return float(objective) / self._steps, square

    def _newton_step(self, z: Vector, p: Vector, r: Vector, square: float, goal: float) -> int:
        """Update z and p, and return CG's iterations. Overwrites r."""
        M = self._discrete.M
        dz, dp, adjoint, state = (np.zeros_like(r) for _ in range(4))
        direction, count = r.copy(), 0
        # CG's orthogonality gives direction·M direction, and the dual function's slope along dz.
        norm, slope = square, 0.0
        while square > goal ** 2 and count < MOST_ITERATIONS:
            length = square / (norm + self._sweeps(direction, adjoint, state))
            slope -= length * square
            previous, square = square, 0.0
            for n in range(self._steps):
                daxpy(direction[n], dz[n], a=length)
                daxpy(adjoint[n], dp[n], a=-length)
                daxpy(direction[n] + state[n], r[n], a=-length)
                square += r[n] @ (M @ r[n])
            direction *= square / previous
            direction += r
            norm = square + (square / previous) ** 2 * norm
            count += 1
        length = self._step_length(p, dp, slope, sum(row @ (M @ row) for row in dz))
        daxpy(dz.ravel(), z.ravel(), a=length)
        daxpy(dp.ravel(), p.ravel(), a=length)
        return count

    def _sweeps(self, direction: Vector, adjoint: Vector, state: Vector) -> float:
        """Fill in the adjoint of a misfit, and the state of its control on the free cells.

        Returns direction·M state.
        """
        d, product = self._discrete, 0.0
        later = weighted = np.zeros(direction.shape[1])
        for n in reversed(range(self._steps)):
            later = self._inverse(d.M @ (direction[n] + self._steps * later), adjoint[n])
        for n in range(self._steps):
            u = d.means @ (adjoint[n] / d.alpha)
            u *= self._free[n]
            weighted = d.M @ self._inverse(self._B @ u + self._steps * weighted, state[n])
            product += direction[n] @ weighted
        return product

    def _step_length(self, p: Vector, dp: Vector, slope: float, curvature: float) -> float:
        """As in `Discrete.advance`, a step that goes well past the dual's minimum ends there."""
        d = self._discrete

        @cache
        def work(t: float) -> float:
            return sum(change @ (self._B @ d.control(d.means @ (row + t * change)))
                       for row, change in zip(p, dp, strict=True))

        def derivative(t: float) -> float:
            return slope + t * curvature + work(t) - work(0.0)

        return brentq(derivative, 0, 1, rtol=0.02) if 0 < -slope / 10 < derivative(1.0) else 1


def solve(solver: str, mesh: MeshGeometry, steps: int, alpha: float, rtol: float,
          options: Mapping[str, Any]) -> Outcome:
    """`solver` is "fd_bddc" or one of `FACTORS`. Only fd_bddc takes the options."""
    if solver in FACTORS:
        return ReducedCGInTime(discretise(mesh, steps, alpha), FACTORS[solver]).solve(rtol)
    solution = SemismoothNewton(moving_pattern(mesh, steps, alpha),
                                {**options, "snes_rtol": rtol}).solve()
    return Outcome(solution.objective, len(solution.history),
                   sum(step.linear_iterations for step in solution.history),
                   (u.dat.data_ro for u in solution.control))
