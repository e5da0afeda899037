"""The three problems of Antil, Kirk and Rakhimov's paper, on a given mesh of the unit square."""

from firedrake import (
    DirichletBC,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    ds,
    exp,
    pi,
    sin,
)

from fd_bddc import ControlProblem


def mesh_at(level):
    """The paper's mesh of a level, with 2^(level + 1) cells a side."""
    return UnitSquareMesh(2 ** (level + 1), 2 ** (level + 1))


def wave(mesh):
    """The target of Experiments 1 and 2. In a cube it has half a wave across the third axis."""
    x, y, *z = SpatialCoordinate(mesh)
    return sin(2 * pi * x) * sin(2 * pi * y) * exp(2 * x) / 6 * (sin(pi * z[0]) if z else 1)


def distributed(mesh, alpha=1e-4, beta=1.8e-3, **more):
    """Experiment 1: a bounded, sparse control in the domain."""
    V = FunctionSpace(mesh, "CG", 1)
    return ControlProblem(V, target=wave(mesh), alpha=alpha, beta=beta, control_bounds=(-30, 30),
                          bcs=DirichletBC(V, 0, "on_boundary"), **more)


def boundary(mesh, alpha=1e-4, beta=1.8e-3, **more):
    """Experiment 2: a bounded, sparse flux through the boundary."""
    V = FunctionSpace(mesh, "CG", 1)
    return ControlProblem(V, target=wave(mesh), alpha=alpha, beta=beta, control_bounds=(-2, 3),
                          sigma=1e-2, control_on=ds, **more)


def state_constrained(mesh, gamma):
    """Experiment 3: a free control, and an upper bound on the state."""
    V = FunctionSpace(mesh, "CG", 1)
    x, y = SpatialCoordinate(mesh)
    return ControlProblem(V, target=10 * (sin(2 * pi * x) + y), alpha=0.1, gamma=gamma,
                          state_bounds=(None, 0.01), bcs=DirichletBC(V, 0, "on_boundary"))
