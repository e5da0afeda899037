"""The paper's continuation γ = h² through a sequence of meshes."""

from collections.abc import Callable, Iterable, Mapping
from math import factorial
from typing import Any

import firedrake as fd

from fd_bddc.common import collect_garbage
from fd_bddc.optimisation.newton import SemismoothNewton
from fd_bddc.optimisation.problem import ControlProblem
from fd_bddc.optimisation.solution import Solution
from fd_bddc.optimisation.transfer import Guess
from fd_bddc.progress import progress


def continuation(problem_on: Callable[[Any, float], ControlProblem], meshes: Iterable[Any], *,
                 solver_parameters: Mapping[str, Any] | None = None,
                 options_prefix: str | None = None, initial_guess: Solution | None = None,
                 callback: Callable[[Solution], Any] | None = None) -> Solution:
    """Solve on each mesh in turn with γ = h², starting from the solution on the mesh before.

    Parameters
    ----------
    problem_on
        ``problem_on(mesh, gamma)`` returns the problem. h is 1/n on ``UnitSquareMesh(n, n)``, and
        in general the side of a grid whose simplices have the volume of the mesh's mean cell.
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
    guess: Any = initial_guess
    solution = None
    for mesh in progress(meshes, "Continuation"):
        if solution is not None:
            guess, comm = Guess(solution.state, solution.adjoint), solution.state.comm
            solution = None
            collect_garbage(comm)
        if callable(mesh):
            mesh = mesh()
        solution = SemismoothNewton(problem_on(mesh, _mesh_size(mesh) ** 2), solver_parameters,
                                    options_prefix)._solve_once(guess)
        if callback:
            callback(solution)
    if solution is None:
        raise ValueError(f"meshes = {meshes!r} is empty. Give at least one mesh.")
    return solution


def _mesh_size(mesh: Any) -> float:
    dimension = mesh.topological_dimension
    volume = fd.assemble(1 * fd.dx(mesh)) / mesh.comm.allreduce(mesh.cell_set.size)
    return float(factorial(dimension) * volume) ** (1 / dimension)
