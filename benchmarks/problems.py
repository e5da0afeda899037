"""The data of the paper's three experiments, from which each solver states its own problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import firedrake as fd
from firedrake.mesh import MeshGeometry
from ufl import Form, Measure
from ufl.core.expr import Expr

from benchmarks.cases import Case
from examples.paper_problems import wave
from fd_bddc import ControlProblem, Solution

#: The quadrature that gives the lumped mass matrix.
LUMPED = fd.dx(scheme="KMV", degree=1)


class Outcome(NamedTuple):
    """What a solver reports on one problem."""

    objective: float | None
    steps: int
    iterations: int
    control: Callable[[], Expr] | None = None
    """Gives the control, for the problem's `midpoints`. It is not called in a timed solve."""

    @classmethod
    def of(cls, solution: Solution, control: Callable[[], Expr] | None = None) -> "Outcome":
        return cls(solution.objective, len(solution.history),
                   sum(step.linear_iterations for step in solution.history), control)


@dataclass(frozen=True)
class Problem:
    """The data of one problem. The state vanishes on the boundary, unless the control acts there.
    """

    mesh: MeshGeometry
    target: Expr
    alpha: float
    beta: float | fd.Constant = 0
    bounds: tuple[float, float] | None = None
    on_boundary: bool = False
    sigma: float = 0
    state_bound: float | None = None
    gamma: float | None = None
    kappa: Expr | float = 1

    def for_fd_bddc(self) -> ControlProblem:
        V = fd.FunctionSpace(self.mesh, "CG", 1)
        return ControlProblem(
            V, target=self.target, alpha=self.alpha, beta=self.beta, sigma=self.sigma,
            kappa=self.kappa, control_bounds=self.bounds or (None, None),
            state_bounds=(None, self.state_bound), gamma=self.gamma,
            control_on=fd.ds if self.on_boundary else fd.dx,
            bcs=None if self.on_boundary else fd.DirichletBC(V, 0, "on_boundary"))

    @property
    def midpoints(self) -> Measure:
        """The midpoint rule on the control's cells, where a P1 function takes its mean."""
        return (fd.ds if self.on_boundary else fd.dx)(degree=1)

    def nodal_target(self) -> fd.Function:
        return fd.Function(fd.FunctionSpace(self.mesh, "CG", 1)).interpolate(self.target)

    def elliptic(self, y: Expr, v: Expr) -> Form:
        """The state operator."""
        form = self.kappa * fd.inner(fd.grad(y), fd.grad(v)) * fd.dx
        return form + self.sigma * y * v * LUMPED if self.sigma else form

    def control(self, p: Expr) -> Expr:
        """u = clip(shrink(p, β) / α)."""
        if self.beta:
            p = fd.max_value(p - self.beta, 0) + fd.min_value(p + self.beta, 0)
        u = p / fd.Constant(self.alpha)
        return fd.min_value(fd.max_value(u, self.bounds[0]), self.bounds[1]) if self.bounds else u

    def misfit(self, y: Expr, target: fd.Function) -> Expr:
        """The adjoint equation's source: y − y_d, and the derivative of the state's penalty."""
        return y - target + self._excess(y) / fd.Constant(self.gamma or 1)

    def objective(self, y: Expr, u: Expr, target: fd.Function) -> float:
        tracking = (y - target) ** 2 + self._excess(y) ** 2 / fd.Constant(self.gamma or 1)
        cost = fd.Constant(self.alpha) / 2 * u ** 2 + self.beta * abs(u)
        return float(fd.assemble(tracking / 2 * LUMPED + cost * self.midpoints))

    def _excess(self, y: Expr) -> Expr:
        return 0 if self.state_bound is None else fd.max_value(y - self.state_bound, 0)


def channels(mesh: MeshGeometry, contrast: float) -> fd.Function:
    """A conductivity with thin channels. They end short of the boundary, so none is held at 0."""
    x, y = fd.SpatialCoordinate(mesh)
    inside = fd.max_value(abs(x - 0.5), abs(y - 0.5)) < 0.45
    conducts = fd.And(inside, abs(fd.sin(41 * y + 9 * fd.sin(5 * x))) < 0.3)
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(conducts, contrast, 1))


def problems(case: Case, meshes: list[MeshGeometry]) -> list[Problem]:
    """The case's problems. They are solved in turn, each from the solution of the one before."""
    if case.experiment == 1:
        kappa = channels(meshes[-1], case.contrast) if case.contrast != 1 else 1
        return [Problem(meshes[-1], wave(meshes[-1]), case.alpha, beta, (-30, 30), kappa=kappa,
                        state_bound=None if case.gamma is None else 0.1, gamma=case.gamma)
                for beta in case.betas]
    if case.experiment == 2:
        return [Problem(meshes[-1], wave(meshes[-1]), case.alpha, 1.8e-3, (-2, 3),
                        on_boundary=True, sigma=1e-2)]
    sequence = []
    for level, mesh in enumerate(meshes):
        x, y = fd.SpatialCoordinate(mesh)
        h = 2 ** -level / (case.coarsest or case.n)
        sequence.append(Problem(mesh, 10 * (fd.sin(2 * fd.pi * x) + y), case.alpha,
                                state_bound=0.01, gamma=h ** 2))
    return sequence
