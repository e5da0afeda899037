"""The solvers that are compared. All but Poisson run our Newton method to the same residual, so
they differ in their linear algebra alone."""

from typing import Any

import firedrake as fd
import numpy as np

from fd_bddc import SemismoothNewton, _firedrake

CHOLESKY = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100,
            "mat_mumps_icntl_6": 0, "mat_mumps_icntl_12": 1}
V_CYCLE = {
    "pc_type": "mg",
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"},
    "mg_coarse": {"ksp_type": "preonly", "pc_type": "lu"},
}
MULTIGRID = {"mat_type": "baij", "ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_atol": 0,
             "ksp_max_it": 300, **V_CYCLE}


class TwoFields:
    """Stands in for Newton's linear solver, with u eliminated by hand and unknowns (y, p / √α).

    For multigrid the equations are swapped, so that the Laplacians are the diagonal blocks.
    """

    def __init__(self, newton: Any, multigrid: bool) -> None:
        forms, control = newton._forms, newton.problem._control
        self.forms, self.control, V = forms, control, newton.problem.V
        self.root = np.sqrt(newton.problem._alpha.given)
        self.rows = (1, 0) if multigrid else (0, 1)
        W = fd.VectorFunctionSpace(V.mesh(), "CG", 1, dim=2)
        (y, p), test = fd.TrialFunction(W), fd.TestFunction(W)
        v, q = (test[row] for row in self.rows)
        penalty = forms.active_state / forms.gamma if newton.problem._gamma else 0
        root = fd.Constant(self.root)
        a = ((1 + penalty) * y * v * forms.lumped + forms.elliptic(root * p, v)
             + forms.elliptic(root * y, q))
        exact = a - (1 - forms.active_control) * p * q * control.measure(degree=1)
        self.bcs = [fd.DirichletBC(W, 0, bc.sub_domain) for bc in newton.problem._bcs]
        self.exact = self.nodal_indicator = None
        if multigrid and control.on_boundary:
            # A function on the boundary's mesh cannot be coarsened, so the cycle sees a P1 copy.
            self.exact, self.nodal_indicator = exact, fd.Function(V)
            exact = a - (1 - self.nodal_indicator) * p * q * fd.ds
        self.step, self.load = fd.Function(W), fd.Function(W)
        self.solver = _firedrake.FormKSP(exact, self.bcs, MULTIGRID if multigrid else CHOLESKY)
        self.symmetric = not multigrid

    def solve(self, right_hand_side: Any, rtol: float) -> tuple[Any, Any, int]:
        for row, field, scale in zip(self.rows, (0, 1), (1, self.root), strict=True):
            self.load.dat.data[:, row] = scale * right_hand_side.dat.data_ro[:, field]
        if self.exact:
            v, dU = fd.TestFunction(self.nodal_indicator.function_space()), self.control.measure
            self.nodal_indicator.dat.data[:] = (
                fd.assemble(self.forms.active_control * v * dU).dat.data_ro
                / np.maximum(fd.assemble(v * dU).dat.data_ro, 1e-300))
        with (self.solver.assembled() as ksp, self.load.dat.vec_ro as b,
              self.step.dat.vec_wo as x):
            matrix, _ = ksp.getOperators()
            matrix.setOption(fd.PETSc.Mat.Option.SYMMETRIC, self.symmetric)
            if self.exact:
                ksp.setOperators(fd.assemble(self.exact, bcs=self.bcs).petscmat, matrix)
            ksp.setTolerances(rtol=rtol)
            ksp.solve(b, x)
        if ksp.getConvergedReason() < 0:
            raise fd.ConvergenceError(f"The linear solve failed: {ksp.getConvergedReason()}")
        y, p = self.step.dat.data_ro.T
        return y.copy(), self.root * p, ksp.getIterationNumber()


def newton_solver(name: str, problem: Any, parameters: dict[str, Any]) -> SemismoothNewton:
    """`parameters` are options for fd_bddc."""
    newton = SemismoothNewton(problem, {"pc_type": "lu"} if name == "mumps4" else parameters)
    if name in ("mumps2", "multigrid"):
        newton._linear = TwoFields(newton, name == "multigrid")
    return newton


def poisson(mesh: Any) -> int:
    """One multigrid solve of Poisson's equation to 1e-8. Returns its iterations."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, v * fd.dx,
                                    fd.Function(V), fd.DirichletBC(V, 0, "on_boundary")),
        solver_parameters={"ksp_type": "cg", "ksp_rtol": 1e-8, **V_CYCLE})
    solver.solve()
    return solver.snes.getLinearSolveIterations()
