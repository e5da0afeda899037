"""Checks of the pictures' arguments. They run before a figure is made."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes

from fd_bddc._firedrake import Mesh
from fd_bddc.diagnostics import Decomposition
from fd_bddc.newton.solver import SemismoothNewton
from fd_bddc.problems.datum import describe
from fd_bddc.problems.problem import Problem
from fd_bddc.solutions.frames import Frames
from fd_bddc.solutions.in_time import SolutionInTime
from fd_bddc.solutions.solution import Solution


def require_solution(given: object, name: str = "solution") -> None:
    if isinstance(given, Solution):
        return
    if isinstance(given, Problem):
        kind, remedy = "a problem", "Give SemismoothNewton(problem).solve()."
    elif isinstance(given, SemismoothNewton):
        kind, remedy = "a solver", "Give solver.solve(), or solver.last_iterate."
    elif isinstance(given, fd.Function):
        kind, remedy = "a Function", "Draw it with plot_field."
    elif isinstance(given, Frames):
        kind, remedy = "a field in time", "Give the whole solution."
    else:
        kind, remedy = describe(given), "Give the result of SemismoothNewton.solve."
    raise ValueError(f"{name} is {kind}, not a Solution. {remedy}")


def require_steady(given: object, picture: str) -> None:
    """Refuse all but a steady solution, for the function `picture`, which shows one time."""
    require_solution(given)
    if isinstance(given, SolutionInTime):
        raise ValueError(f"solution is in time, and {picture} shows a single time. Use {picture}("
                         "solution.snapshot(n)) for solution.times[n], or plot_snapshots.")


def in_time(given: object) -> SolutionInTime:
    """The argument, if it is a solution in time."""
    require_solution(given)
    if not isinstance(given, SolutionInTime):
        raise ValueError("solution is steady, so it has no times to show. Use plot_solution.")
    return given


def require_decomposition(given: object) -> None:
    if not isinstance(given, Decomposition):
        raise ValueError(f"decomposition is a {type(given).__name__}, not a Decomposition. Give "
                         "fd_bddc.diagnostics.Decomposition(solver), after a solve.")


def require_drawable(mesh: Mesh) -> None:
    """Refuse, on every rank, a mesh that lies neither on a line nor in the plane."""
    if mesh.comm.size > 1:
        reason = f"is spread over {mesh.comm.size} ranks"
    elif mesh.geometric_dimension > 2:
        reason = f"lies in {mesh.geometric_dimension}D"
    elif mesh.extruded:
        reason = "is extruded"
    else:
        return
    raise ValueError(f"The mesh {reason}, and fd_bddc.pyplot draws 1D and 2D meshes on one rank. "
                     'Call solution.write_vtk("name.pvd"), or write Functions to a VTKFile, and '
                     "open the file in ParaView.")


def listed_axes(given: Axes | Sequence[Axes], titles: Sequence[str]) -> list[Axes]:
    """The given axes, of which there must be one for each title."""
    axes = list(np.array(given, object).flat)
    if len(axes) != len(titles) or not all(isinstance(one, Axes) for one in axes):
        raise ValueError(f"axes = {describe(given)} are not {len(titles)} axes, for "
                         f"{', '.join(titles).replace('$', '')}. Give those of "
                         f"plt.subplots(1, {len(titles)}), or None.")
    return axes
