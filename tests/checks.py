"""What the tests share: comparisons with direct solves and with the optimality conditions."""

import os
import subprocess
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner

from fd_bddc import SemismoothNewton

ROOT = Path(__file__).parents[1]
PC = {"pc_type": "python", "pc_python_type": "fd_bddc.BDDC"}
BDDC = {"mat_type": "matfree", "ksp_type": "gmres", "ksp_rtol": 1e-12, "ksp_atol": 0,
        "ksp_gmres_restart": 200, "ksp_max_it": 200, **PC, "fd_bddc_subdomain_size": 4}
LU = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu",
      "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 1000}


def assert_close(found, expected, rtol=1e-7):
    """Functions agree field by field, relative to the size of the expected one."""
    for f, e in zip(found.subfunctions, expected.subfunctions, strict=True):
        error, size = (f.comm.allreduce(float(np.sum(a ** 2)))
                       for a in (f.dat.data_ro - e.dat.data_ro, e.dat.data_ro))
        assert error <= rtol ** 2 * size + 1e-28 * (size == 0), f"{error ** 0.5} of {size ** 0.5}"


def solved_by_mumps(problem):
    return SemismoothNewton(problem, {"pc_type": "lu"}).solve()


def assert_right(problem, parameters=None, direct=None, **keywords):
    """The default solver agrees with MUMPS, whose solution may be given. Returns its own."""
    found = SemismoothNewton(problem, parameters, **keywords).solve()
    direct = direct or solved_by_mumps(problem)
    assert abs(found.objective - direct.objective) <= 1e-9 * direct.objective
    for name in ("state", "adjoint", "control"):
        assert_close(getattr(found, name), getattr(direct, name))
    return found


def assert_solves(a, L, bcs=None, parameters=None, **keywords):
    """A linear problem's solution with BDDC agrees with MUMPS. Returns the solver."""
    found, direct = (fd.Function(a.arguments()[0].function_space()) for _ in range(2))
    solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(a, L, found, bcs),
                                        solver_parameters=BDDC | (parameters or {}), **keywords)
    solver.solve()
    fd.solve(a == L, direct, bcs, solver_parameters=LU)
    assert_close(found, direct)
    return solver


def assert_optimal(solution, V, *, target, alpha, beta=0, control_bounds=(-1e99, 1e99),
                   state_bounds=(-1e99, 1e99), gamma=1, sigma=0, kappa=1, source=0, flux=0, bcs=(),
                   control_on=dx):
    """The solution obeys the optimality conditions, assembled here from their definition."""
    y, p, u = solution.state, solution.adjoint, solution.control
    mesh, U = V.mesh(), u.function_space()
    v, w = fd.TestFunction(V), fd.TestFunction(U)
    lumped, zero = dx(mesh, scheme="KMV", degree=1), fd.Constant(0)
    dU = (control_on(domain=mesh) if U.mesh() is mesh else
          fd.Measure("dx", U.mesh(), intersect_measures=(fd.Measure("ds", mesh),)))

    def values(form):
        return fd.assemble(form).dat.data_ro

    def nodal(datum):
        return fd.Function(V).interpolate(datum + zero).dat.data_ro

    def A(f):
        return values((kappa + zero) * inner(grad(f), grad(v)) * dx(mesh)
                      + (sigma + zero) * f * v * lumped)

    def near(left, right):
        size = V.comm.allreduce(abs(right).sum())
        assert V.comm.allreduce(abs(left - right).sum()) <= 1e-7 * size + 1e-13

    free = np.ones(V.node_set.size, bool)
    for bc in bcs:
        free[bc.nodes[bc.nodes < len(free)]] = False
    prescribed = y.copy(deepcopy=True)
    for bc in bcs:
        bc.apply(prescribed)
    near(y.dat.data_ro, prescribed.dat.data_ro)
    near(p.dat.data_ro * ~free, np.zeros(len(free)))
    load = values((source + zero) * v * dx(mesh) + (flux + zero) * v * fd.ds(mesh))
    near(A(y)[free], (values(u * v * dU) + load)[free])
    mass, misfit = values(v * lumped), y.dat.data_ro - nodal(target)
    excess = y.dat.data_ro - np.clip(y.dat.data_ro, *map(nodal, state_bounds))
    near(-A(p)[free], (mass * (misfit + excess / gamma))[free])

    areas = values(w * dU)
    a, b, lower, upper, mean = (values((f + zero) * w * dU(degree=1))[areas > 0] / areas[areas > 0]
                                for f in (alpha, beta, *control_bounds, p))
    control = np.clip(np.sign(mean) * np.maximum(abs(mean) - b, 0) / a, lower, upper)
    near(u.dat.data_ro[areas > 0], control)
    near(solution.multiplier.dat.data_ro[areas > 0] + a * control, mean)
    assert V.comm.allreduce(np.count_nonzero(u.dat.data_ro[areas == 0])) == 0
    objective = (mass @ (misfit ** 2 + excess ** 2 / gamma) / 2
                 + areas[areas > 0] @ (a / 2 * control ** 2 + b * abs(control)))
    assert abs(V.comm.allreduce(objective) - solution.objective) <= 1e-8 * solution.objective


def assert_stationary(solution, *, F, J, state, control, alpha, beta=0, control_bounds=(None, None),
                      control_target=0, state_bounds=(None, None), gamma=None, bcs=(), **_):
    """The same for a problem in UFL with a control in the cells, and with numbers as its data."""
    V, U, mesh = state.function_space(), control.function_space(), control.function_space().mesh()
    y, p, u = solution.state, solution.adjoint, solution.control
    F, J = (fd.replace(form, {state: y, control: u}) for form in (F, J))
    bcs = [bcs] if isinstance(bcs, fd.DirichletBC) else bcs

    def flat(form, bcs=()):
        found = fd.assemble(form, bcs=[fd.homogenize(bc) for bc in bcs])
        return np.concatenate([dat.data_ro.ravel() for dat in found.dat])

    def near(left, right, size=None):
        size = V.comm.allreduce(abs(right if size is None else size).sum())
        assert V.comm.allreduce(abs(left - right).sum()) <= 1e-6 * size + 1e-13

    prescribed = y.copy(deepcopy=True)
    for bc in bcs:
        bc.apply(prescribed)
    assert_close(y, prescribed, 1e-13)
    near(flat(F, bcs), 0, flat(fd.derivative(F, y, y), bcs))
    lagrangian, misfit, penalty = fd.action(F, p), flat(fd.derivative(J, y), bcs), 0
    if gamma is not None:
        mass = flat(fd.TestFunction(V) * dx(scheme="KMV", degree=1))
        multiplier, values = solution.state_multiplier.dat.data_ro, y.dat.data_ro
        near(values, np.clip(values + multiplier, *state_bounds) + gamma * multiplier)
        misfit += (flat(fd.TestFunction(V) * dx, bcs) != 0) * mass * multiplier
        penalty = gamma / 2 * mass @ multiplier ** 2
    near(-flat(fd.derivative(lagrangian, y), bcs), misfit)

    areas = flat(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * dx)[:, None]
    mean = -flat(fd.derivative(lagrangian, u)).reshape(-1, U.block_size) / areas
    mean, values = mean + np.multiply(alpha, control_target), u.dat.data_ro.reshape(mean.shape)
    acts = sum(f.dat.data_ro for f in list(solution.active_sets.values())[:5]).reshape(mean.shape)
    near(values, acts * np.clip(np.sign(mean) * np.maximum(abs(mean) - beta, 0) / alpha,
                                *(sign * np.inf if bound is None else bound
                                  for sign, bound in zip((-1, 1), control_bounds, strict=True))))
    cost = np.sum(acts * areas * (np.divide(alpha, 2) * (values - control_target) ** 2
                                  + abs(values) * beta))
    expected = fd.assemble(J) + V.comm.allreduce(cost + penalty)
    assert abs(solution.objective - expected) <= 1e-9 * abs(expected)


def run_python(*arguments, ranks=1, cwd=None):
    """Run Python as a user would, and return what it prints."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "examples")])}
    process = subprocess.run([*launcher, sys.executable, *map(str, arguments)], cwd=cwd,
                             env=environment, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


def cellwise(mesh, expression):
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(expression)
