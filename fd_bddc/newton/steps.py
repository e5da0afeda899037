"""The steps of which every solve is made: Newton's on the model, and interior-point ones."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.newton import convergence
from fd_bddc.newton.interior_point import interior_point_steps
from fd_bddc.newton.kernel import Kernel
from fd_bddc.newton.line_search import NewtonLine
from fd_bddc.newton.linear_solver import LinearSolver
from fd_bddc.newton.options import NewtonOptions
from fd_bddc.newton.system import Iterate, OptimalitySystem
from fd_bddc.solutions.solution import Step

# After a step that moves more points to another set, the next is unlikely to be the last.
_MANY_CHANGES = 300


class Patience:
    """Tells when Newton crawls: after so many steps shorter than ½, or so many of any length."""

    def __init__(self, short: float, steps: float) -> None:
        self._short, self._steps = short, steps

    @classmethod
    def on(cls, system: OptimalitySystem) -> "Patience":
        """On the paper's problem without state bounds Newton recovers soon, so it has longest."""
        if system.has_state_bounds:
            return cls(2, 12) if system.exact_bounds else cls(5, 28)
        return cls(40, np.inf) if system.data.tracking else cls(16, 28)

    def is_spent(self, length: float) -> bool:
        self._short -= length < 0.5
        self._steps -= 1
        return min(self._short, self._steps) <= 0


class Stepper:
    """An iterate on the present model, with the last measurement of its residual."""

    norms: Floats
    references: Floats

    def __init__(self, system: OptimalitySystem, iterate: Iterate, linear: LinearSolver,
                 options: NewtonOptions) -> None:
        self.system, self.iterate, self.options, self._linear = system, iterate, options, linear
        self.residual, self.converged = np.inf, False
        #: Whether the last Newton step left all points in their sets.
        self.settled = False
        self._first, self._before, self._idle = True, np.inf, 0
        self._changes = 0.0

    def begin_model(self, iterate: Iterate, trusted: bool = True) -> None:
        """Go on from this iterate, after the model has changed.

        It is `trusted` if the model's residual at the iterate is the problem's.
        """
        system = self.system
        self.iterate = iterate
        self.find_kernel()
        if anywhere(system.comm, [len(pins) for pins in self.kernel.pins]):
            self.iterate = replace(iterate, z=iterate.z.copy(), adjoint=iterate.adjoint.copy())
            self.kernel.orthogonalise(self.iterate.z, self.iterate.adjoint)
        self.measure()
        self.converged &= trusted

    def find_kernel(self) -> None:
        self.kernel = Kernel(self.system)
        self._linear.pin(*self.kernel.pins)

    def measure(self) -> None:
        """Assemble the iterate's residual, and judge it."""
        system, iterate = self.system, self.iterate
        self.norms = system.residual(iterate)
        self.references = system.scales.references(iterate.state, iterate.adjoint)
        self.residual = convergence.relative(self.norms, self.references)
        self.converged = convergence.is_small(
            system, iterate, self.norms, self.references, self.options, self.settled,
            stagnant=self.residual > self._before / 2)

    def newton_step(self, only_if_convex: bool = False) -> Step:
        """Solve one linear system, and go to the lowest point of the dual function on that line.

        With `only_if_convex`, the step has length zero if the model curves downwards along it.
        """
        system = self.system
        iterate, freed = self.kernel.balance(self.iterate)
        if iterate is not self.iterate:
            system.residual(iterate)
        system.linearise(iterate, freed)
        *step, iterations = self.solve(self._forcing())
        line = NewtonLine(system, iterate, *step)
        if not system.data.tracking and line.curvature() < 0:
            if only_if_convex and not (self.residual < 1e-2 and line.restores_state()):
                return Step(self.residual, 0.0, iterations)
            if system.forms.expansion.exact:
                warnings.warn("J is not convex, so the solution may be a saddle point or a "
                              "maximum. Check the sign of J.", stacklevel=2)
        # The first step is whole: it satisfies the adjoint equation, as the search assumes.
        length = 1.0 if self._first or not self.options.globalised else line.minimiser() or 1e-300
        iterate = line.walk(length)
        del line, step
        self._arrive(iterate)
        idle = self.settled and length == 1 and abs(self.residual / self._before - 1) < 1e-3
        self._idle = self._idle + 1 if idle else 0
        return Step(self.residual, length, iterations)

    def step_from(self, control: Floats) -> Step:
        """A whole step that holds only the controls which both this control and the iterate hold.

        Where α is small, the iterate alone would hold nearly all of them.
        """
        system, iterate, law = self.system, self.iterate, self.iterate.control_law
        held = law.active(iterate.control_sets) & (iterate.control == control)
        side = np.sign(np.where(control, control, iterate.mean))
        system.residual_at(iterate.z, iterate.state, iterate.adjoint,
                           np.where(held, control, (iterate.mean - side * law.beta) / law.alpha))
        system.set_indicators(held, iterate.state_law.active(iterate.state_sets))
        dy, dp, iterations = self.solve(self._forcing())
        self._arrive(NewtonLine(system, iterate, dy, dp).walk(1))
        return Step(self.residual, 1.0, iterations)

    def _arrive(self, iterate: Iterate) -> None:
        self._changes = self.system.total(iterate.changes_from(self.iterate))
        self.iterate, self._first, self._before = iterate, False, self.residual
        self.settled = not self._changes
        self.measure()

    def check_feasible(self) -> None:
        """Raise if the last steps show that no control can meet exact bounds."""
        if self.system.exact_bounds and not self.converged:
            convergence.check_feasible(self.system, self.iterate, self.norms, self._idle >= 3)

    def interior_point_steps(
            self, follow: Callable[[Floats, Floats, Floats], None] | None = None) -> Iterator[Step]:
        """Steps until Newton can finish. `follow` may move the model after each."""
        for iterate, length, iterations in interior_point_steps(
                self.system, self.iterate, lambda: self.solve(1e-7), follow):
            self.iterate, self.settled, self._before = iterate, False, self.residual
            self.measure()
            self.converged = False
            yield Step(self.residual, length, iterations, "interior point")
            if self.residual <= self.options.rtol:
                return

    def solve(self, rtol: float) -> tuple[Floats, Floats, int]:
        """The steps in y and p for the system's right-hand side, and the Krylov iterations."""
        dy, dp, iterations = self._linear.solve(self.system.right_hand_side,
                                                rtol if self.options.ksp_ew else None)
        self.kernel.orthogonalise(dy, dp)
        return dy, dp, iterations

    def _forcing(self) -> float:
        """The Krylov tolerance: loose while the sets move, and then just tight enough to finish."""
        if self.system.has_state_bounds:
            return 1e-11  # 1/γ amplifies the error, which would cost Newton steps.
        far = self._first or not 0 < self.residual <= 1e-2
        enough = self.options.rtol / (self.residual or 1)
        exact = self.system.forms.expansion.exact
        if exact and not self._linear.is_studied:
            loosest, loose, margin = ((5e-2, 1e-2, 1e-1) if self._linear.bounds_residual
                                      else (1e-3, 1e-4, 1e-2))
            if far or self._changes > _MANY_CHANGES:
                return loosest if far else loose
            return float(np.clip(margin * enough, 1e-10, margin / 10))
        # Tighter for a study of the counts, and for a nonlinear problem, whose steps are dearer.
        # Such a step can at best square the residual.
        least = 0 if exact else 1e-5 * self.residual
        return 1e-4 if far else float(np.clip(max(1e-3 * enough, least), 1e-10, 1e-4))
