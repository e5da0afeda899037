"""Optimisers with bounds for pyadjoint's reduced functionals, run to a given objective."""

import time
from collections.abc import Callable, Mapping
from math import inf
from typing import NamedTuple

import firedrake as fd
import numpy as np
import petsctools
import scipy.optimize
from firedrake import PETSc
from pyadjoint import MinimizationProblem, ReducedFunctional, TAOSolver
from ufl import Form

from benchmarks.discrete import Vector
from benchmarks.inverses import CHOLMOD

#: The relative distance from the objective at which a peer has reached it.
TOLERANCE = 1e-6
CHOLESKY = {"ksp_type": "preonly", **(
    CHOLMOD if PETSc.Sys.hasExternalPackage("cholmod")
    else {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"})}


class Run(NamedTuple):
    seconds: float
    objective: float
    work: str
    reached: bool = True
    """Whether the objective is within `TOLERANCE` of the one that was asked for."""


class Task(NamedTuple):
    """What a peer minimises, from a control of zero."""

    functional: ReducedFunctional
    inner_product: Form
    """The inner product of controls, which gives the Riesz map."""
    bounds: tuple[float, float]


class Watch:
    """Records a run up to the first evaluation that reaches `optimum`, or else the whole of it.

    The seconds count from `start`, a reading of ``time.perf_counter``. A peer gives up at the end
    of the iteration in which they pass `limit`.
    """

    def __init__(self, functional: ReducedFunctional, optimum: float, start: float,
                 limit: float) -> None:
        self._optimum, self._start, self._limit = optimum, start, limit
        self._iterations = self._evaluations = self._products = 0
        self.run = Run(0, inf, "", reached=False)
        functional.eval_cb_post, functional.hessian_cb_post = self._evaluated, self._multiplied

    def ends_after(self, iterations: int) -> bool:
        """Note how many iterations are done, and tell whether to stop."""
        self._iterations = iterations
        return self.run.reached or time.perf_counter() - self._start > self._limit

    def _evaluated(self, objective: float, _: fd.Function) -> None:
        if self.run.reached:
            return
        self._evaluations += 1
        best = min(self.run.objective, float(objective))
        work = f"{self._iterations + 1} iterations, {self._evaluations} evaluations"
        self.run = Run(time.perf_counter() - self._start, best,
                       work + f", {self._products} Hessian products" * bool(self._products),
                       abs(best - self._optimum) <= TOLERANCE * self._optimum)

    def _multiplied(self, *_: object) -> None:
        self._products += 1


def lbfgs(task: Task, watch: Watch) -> None:
    """TAO's bounded L-BFGS, which starts from the Riesz map and forgets nothing.

    pyadjoint hands the map only to TAO's ``blmvm``, which stalls once bounds act. So ``bqnls`` is
    given it here.
    """
    solver = _tao_solver(task, {"tao_type": "bqnls", "tao_bqnls_mat_lmvm_hist_size": 200})
    riesz = PETSc.KSP().create()
    riesz.setOperators(fd.assemble(task.inner_product).petscmat)
    petsctools.set_from_options(riesz, parameters=dict(CHOLESKY))
    with petsctools.inserted_options(riesz):
        riesz.setUp()
    solver.tao.getLMVMMat().setLMVMJ0KSP(riesz)
    _run_tao(solver, watch)


def newton_cg(task: Task, watch: Watch) -> None:
    """TAO's bounded Newton-CG. The Riesz map of the values that are off their bounds preconditions
    CG, and the trust region is a ball in that norm."""
    newton = CHOLESKY | {"ksp_type": "stcg", "ksp_rtol": 0.1, "ksp_cg_dtype": "preconditioned",
                         "init_type": "constant"}
    options = {"tao_type": "bntr", "tao_trust0": 0.3,
               **{f"tao_bnk_{name}": value for name, value in newton.items()}}
    _run_tao(_tao_solver(task, options, fd.assemble(task.inner_product).petscmat), watch)


def _tao_solver(task: Task, options: Mapping[str, object],
                preconditioner: PETSc.Mat | None = None) -> TAOSolver:
    # TAO uses this map only for the gradient's norm, which decides nothing here.
    task.functional.controls[0].riesz_map = "l2"
    endless = {"tao_max_it": 10 ** 6, "tao_max_funcs": 10 ** 6, "tao_gatol": 0, "tao_grtol": 0}
    return TAOSolver(MinimizationProblem(task.functional, bounds=[task.bounds]),
                     {**endless, **options}, Pmat=preconditioner)


def _run_tao(solver: TAOSolver, watch: Watch) -> None:
    def test(tao: PETSc.TAO) -> None:
        if watch.ends_after(tao.getIterationNumber()):
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    solver.tao.setConvergenceTest(test)
    solver.x.set(0)
    # Not `solver.solve`, which raises if a line search fails. The watch tells of any shortfall.
    with petsctools.inserted_options(solver.tao):
        solver.tao.solve()


def lbfgsb(task: Task, watch: Watch) -> None:
    """SciPy's L-BFGS-B. It takes no Riesz map, so it needs more iterations on a finer mesh."""
    control, iterations = fd.Function(task.functional.controls[0].control.function_space()), 0

    def evaluate(x: Vector) -> tuple[float, Vector]:
        control.dat.data_wo[:] = x
        return float(task.functional(control)), task.functional.derivative().dat.data_ro.copy()

    def test(_: Vector) -> None:
        nonlocal iterations
        iterations += 1
        if watch.ends_after(iterations):
            raise StopIteration

    scipy.optimize.minimize(evaluate, np.zeros_like(control.dat.data_ro), jac=True, callback=test,
                            method="L-BFGS-B", bounds=scipy.optimize.Bounds(*task.bounds),
                            options={"ftol": 0, "gtol": 0, "maxcor": 30})


PEERS: dict[str, Callable[[Task, Watch], None]] = {
    "L-BFGS": lbfgs, "L-BFGS-B": lbfgsb, "Newton-CG": newton_cg}
