"""One run of the globalised semismooth Newton method."""

import warnings
from collections.abc import Iterator

import numpy as np
from firedrake import ConvergenceError
from petsc4py import PETSc

from fd_bddc.common import Floats, anywhere
from fd_bddc.newton import convergence
from fd_bddc.newton.interior_point import interior_point_steps
from fd_bddc.newton.kernel import Kernel
from fd_bddc.newton.line_search import NewtonLine
from fd_bddc.newton.linear_solver import LinearSolver
from fd_bddc.newton.options import NewtonOptions
from fd_bddc.newton.outer import OuterIteration
from fd_bddc.newton.system import Iterate, OptimalitySystem
from fd_bddc.problems.laws import CONTROL_SETS, STATE_SETS
from fd_bddc.solutions.solution import Step

# Newton crawls, and the interior-point method takes over, after this many steps shorter than ½.
# Without state bounds Newton recovers soon, and its steps are the cheaper ones.
_PATIENCE, _PATIENCE_WITH_STATE_BOUNDS = 40, 5


class Iteration:
    """Newton's steps on the model, which for a nonlinear problem an `OuterIteration` moves."""

    def __init__(self, system: OptimalitySystem, iterate: Iterate, warm: bool,
                 linear: LinearSolver, options: NewtonOptions) -> None:
        self.system, self._linear, self._options = system, linear, options
        self._outer = None if system.forms.expansion.exact else OuterIteration(
            system, iterate, warm, options.globalised)
        self.iterate, self.history = iterate, list[Step]()
        self._residual, self._converged = np.inf, False
        self._rescue: Iterator[tuple[Iterate, float, int]] | None = None

    def run(self) -> Iterator[Step]:
        """Yields each step, and raises unless the last one converged."""
        system, options, history = self.system, self._options, self.history
        if system.exact_bounds:
            convergence.check_dirichlet_values(system)
        self._begin_model()
        self._monitor(f"residual {self._residual:.3e}")
        while not self._converged:
            if len(history) >= options.max_it or not np.isfinite(self._residual):
                raise ConvergenceError(self._explain())
            history.append(self._step())
            self._monitor(str(history[-1]))
            yield history[-1]
        if options.converged_reason:
            PETSc.Sys.Print(f"Semismooth Newton converged in {len(history)} steps, with the "
                            f"residual {self._residual:.3e}", comm=system.comm)

    def _begin_model(self, settled: bool = False, trusted: bool = True) -> None:
        """Start on a model. Unless `trusted`, its residual is not the problem's at the iterate."""
        system, outer = self.system, self._outer
        self._patience = _PATIENCE_WITH_STATE_BOUNDS if system.has_state_bounds else _PATIENCE
        self._kernel = Kernel(system)
        self._linear.pin(*self._kernel.pins)
        if outer:
            self.iterate = outer.start
        if anywhere(system.comm, [len(pins) for pins in self._kernel.pins]):
            z, p = self.iterate.z.copy(), self.iterate.adjoint.copy()
            self._kernel.orthogonalise(z, p)
            self.iterate = Iterate(z, p, self.iterate.mean, system.state_law, system.control_law)
        self._measure(settled)
        self._converged &= trusted and (not outer or outer.final)

    def _step(self) -> Step:
        system, outer = self.system, self._outer
        before, previous = self._residual, (self.iterate.control_sets, self.iterate.state_sets)
        if self._rescue and self._residual > self._options.rtol and (
                rescued := next(self._rescue, None)):
            self.iterate, length, iterations = rescued
            self._measure(False)
            self._converged = False
            return Step(self._residual, length, iterations, "interior point")
        self._rescue = None
        length, iterations = self._newton_step()
        if not length:
            self._begin_model(trusted=False)
            return Step(self._residual, 0.0, iterations)
        settled = not anywhere(system.comm, self.iterate.sets_differ(*previous))
        norms, references = self._measure(settled)
        if system.exact_bounds and (not outer or outer.final):
            convergence.check_feasible(system, self.iterate, norms)
        if outer and (self._converged or outer.is_solved(norms, references)):
            moved = outer.move(self.iterate, norms, references)
            self._residual = before
            self._begin_model(settled, trusted=moved == 1)
            length *= moved or 1
        elif length < 0.5:
            self._lose_patience()
        return Step(self._residual, length, iterations)

    def _newton_step(self) -> tuple[float, int]:
        """Returns the length and the Krylov iterations. Zero means that the model has changed."""
        system, outer = self.system, self._outer
        iterate, freed = self._kernel.balance(self.iterate)
        if iterate is not self.iterate:
            system.residual(iterate)
        system.linearise(iterate, freed)
        *step, iterations = self._solve(self._forcing())
        line = NewtonLine(system, iterate, *step)
        if not system.data.tracking and line.curvature() < 0:
            if outer and outer.convexify(iterate):
                return 0.0, iterations
            if not outer:
                warnings.warn("J is not convex, so the solution may be a saddle point or a "
                              "maximum. Check the sign of J.", stacklevel=2)
        # The first step is whole: it satisfies the adjoint equation, as the search assumes.
        length = line.minimiser() if self.history and self._options.globalised else 1.0
        self.iterate = line.walk(length)
        return length or np.finfo(float).tiny, iterations

    def _lose_patience(self) -> None:
        self._patience -= 1
        if self._patience:
            return
        if self._outer and self._outer.convexify(self.iterate):
            self._begin_model(trusted=False)
        else:
            self._rescue = interior_point_steps(self.system, self.iterate,
                                                lambda: self._solve(1e-7))

    def _solve(self, rtol: float) -> tuple[Floats, Floats, int]:
        dy, dp, iterations = self._linear.solve(self.system.right_hand_side,
                                                rtol if self._options.ksp_ew else None)
        self._kernel.orthogonalise(dy, dp)
        return dy, dp, iterations

    def _forcing(self) -> float:
        """The Krylov tolerance: loose while the sets move, and then just tight enough to finish."""
        if self.system.has_state_bounds:
            return 1e-11  # 1/γ amplifies the error, which would cost Newton steps.
        if not self.history or self._residual > 1e-2:
            return 1e-4
        # A step on a nonlinear problem can at best square the residual.
        least = 1e-3 * self._residual if self._outer else 0
        return float(np.clip(max(1e-3 * self._options.rtol / self._residual, least), 1e-10, 1e-4))

    def _measure(self, settled: bool) -> tuple[Floats, Floats]:
        """Assemble the iterate's residual and judge it. Returns its norms, and their references."""
        system, iterate, before = self.system, self.iterate, self._residual
        norms = system.residual(iterate)
        references = system.scales.references(iterate.state, iterate.adjoint)
        self._residual = convergence.relative(norms, references)
        self._converged = convergence.is_small(system, iterate, norms, references, self._options,
                                               settled, stagnant=self._residual > before / 2)
        return norms, references

    def _explain(self) -> str:
        options = self._options
        if not np.isfinite(self._residual):
            remedy = "The residual is not finite: check the scale of the data and the initial guess"
        elif not options.globalised:
            remedy = "Without its line search Newton can cycle: remove snes_linesearch_type"
        else:
            remedy = "Raise snes_max_it, or start from the solution for a larger alpha or gamma"
            if self.system.exact_bounds:
                remedy += ". It may be that no control can meet state_bounds"
            if self._outer:
                remedy += ". It may be that the state equation has no solution"
        return (f"Semismooth Newton did not converge in {len(self.history)} steps (snes_max_it = "
                f"{options.max_it}): the residual is {self._residual:.3e}, and snes_rtol = "
                f"{options.rtol:g}. {remedy}. last_iterate shows where it ended.")

    def _monitor(self, text: str) -> None:
        system = self.system
        if self._options.monitor:
            sizes = [f"{name} {system.total(sets == code):.0f}" for sets, names
                     in zip(system.sets(self.iterate), (CONTROL_SETS, STATE_SETS), strict=True)
                     if names is CONTROL_SETS or system.has_state_bounds
                     for code, name in enumerate(names)]
            PETSc.Sys.Print(f"{len(self.history):3d} Newton {text} | {', '.join(sizes)}",
                            comm=system.comm)
