"""The paper's continuation γ = h² through a sequence of meshes."""

from collections.abc import Callable, Iterable, Mapping
from math import factorial

import firedrake as fd

from fd_bddc import _firedrake
from fd_bddc._firedrake import Mesh
from fd_bddc.common.collective import collect_garbage
from fd_bddc.newton.solver import SemismoothNewton
from fd_bddc.problems.problem import Problem
from fd_bddc.progress import progress
from fd_bddc.solutions.solution import Solution
from fd_bddc.solutions.transfer import Guess


def continuation(problem_on: Callable[[Mesh, float], Problem],
                 meshes: Iterable[Mesh | Callable[[], Mesh]], *,
                 solver_parameters: Mapping[str, object] | None = None,
                 options_prefix: str | None = None, initial_guess: Solution | None = None,
                 callback: Callable[[Solution], object] | None = None) -> Solution:
    """Solve on each mesh in turn with γ = h², starting from the solution on the mesh before.

    Parameters
    ----------
    problem_on
        ``problem_on(mesh, gamma)`` returns the problem. h is 1/n on ``UnitSquareMesh(n, n)``, and
        in general the side of a grid whose cells have the volume of the mesh's mean cell.
    meshes
        From coarse to fine: meshes, or functions without arguments that make them. A function is
        called only when the mesh before it has been freed, which takes the least memory.
    solver_parameters, options_prefix, initial_guess
        As for `SemismoothNewton`.
    callback
        Called with the solution on each mesh.

    Returns
    -------
    The solution on the last mesh.
    """
    guess: Solution | Guess | None = initial_guess
    solution, comm = None, fd.COMM_WORLD
    for mesh in progress(meshes, "Continuation"):
        if solution is not None:
            # Keep arrays only, so that the old mesh is freed. A solution in time is kept whole,
            # since its fields are arrays already.
            guess = Guess.of(solution, arrays_only=True) if solution.times is None else solution
            solution = None
            collect_garbage(comm)
        if callable(mesh):
            mesh = mesh()
        comm = mesh.comm
        solution = SemismoothNewton(problem_on(mesh, _mesh_size(mesh) ** 2), solver_parameters,
                                    options_prefix)._solve_once(guess)
        if callback:
            callback(solution)
    if solution is None:
        raise ValueError(f"meshes = {meshes!r} is empty. Give at least one mesh.")
    return solution


def _mesh_size(mesh: Mesh) -> float:
    """h: the side of a square or cubic grid whose cells have the mesh's mean volume."""
    dimension = mesh.topological_dimension
    volume = fd.assemble(1 * fd.dx(mesh)) / mesh.comm.allreduce(_firedrake.owned_cells(mesh))
    cells_per_box = factorial(dimension) if mesh.ufl_cell().is_simplex else 1
    return float(cells_per_box * volume) ** (1 / dimension)
