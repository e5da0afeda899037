"""A solution's controls, each with its name and the place where it is drawn."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import firedrake as fd
import numpy as np

from fd_bddc._firedrake import cell_nodes
from fd_bddc.common.arrays import Floats, Indices, Mask
from fd_bddc.problems.laws import NO_SET
from fd_bddc.pyplot.geometry import border_sides, is_curve, is_interval, mesh_of
from fd_bddc.solutions.active_sets import ActiveSets
from fd_bddc.solutions.controls import each, is_continuous, is_real, list_length
from fd_bddc.solutions.solution import Solution


@dataclass(frozen=True, eq=False)
class Control:
    """One control of a steady solution, with its active sets."""

    function: fd.Function
    sets: ActiveSets
    position: int | None
    """Its place in the problem's list of controls, or None if the problem had no list."""

    @property
    def is_real(self) -> bool:
        return is_real(self.function.function_space())

    @property
    def components(self) -> int:
        return int(np.prod(self.function.ufl_shape))

    def name(self, component: int | None = None) -> str:
        return name_of(self.position, component if self.function.ufl_shape else None)

    def title(self, component: int | None = None) -> str:
        return ("control " if self.position is None else "") + self.name(component)

    @property
    def values(self) -> Floats:
        """A row for each node, and a column for each component."""
        return self.function.dat.data_ro.reshape(-1, self.components)

    @property
    def codes(self) -> Indices:
        """The active set of each of the `values`."""
        return self.sets.codes.reshape(-1, self.components).astype(int)

    @cached_property
    def wall(self) -> tuple[Indices, Indices] | None:
        """The segments of a control that acts only along a curve in the plane, and else None.

        An array with a row for each cell and a column for each of its vertices, when indexed by
        this, has a row for each segment and a column for each of its ends.
        """
        space, mesh = self.function.function_space(), mesh_of(self.function)
        if self.is_real or is_interval(mesh) or not (is_curve(mesh) or is_continuous(space)):
            return None
        nodes, acts = cell_nodes(space), self._acts()
        if is_curve(mesh):
            segments = np.flatnonzero(acts[nodes].all(axis=1))
            return segments[:, None], np.tile([0, 1], (len(segments), 1))
        cells, ends = border_sides(mesh)
        chosen = acts[nodes[cells, ends]].all(axis=1)
        cells, ends = cells[chosen], ends[chosen]
        # On a mesh with no inner vertex, a control that acts everywhere is still a field.
        only_there = 0 < len(np.unique(nodes[cells, ends])) == acts.sum() < len(acts)
        return (cells, ends) if only_there else None

    def on_pieces(self, at_nodes: Floats) -> Floats:
        """A row of values for each cell, or for each segment of the `wall`.

        It has one for each vertex if the control is continuous, and else a single one.
        """
        in_cells = at_nodes[cell_nodes(self.function.function_space())]
        if self.wall is None:
            return in_cells
        cells, ends = self.wall
        return in_cells[cells, ends] if in_cells.shape[1] > 1 else in_cells[cells[:, 0]]

    def _acts(self) -> Mask:
        """Whether the control acts at each node.

        A problem's only DG0 control acts on all of its mesh, which was made for it.
        """
        if self.position is None and not is_continuous(self.function.function_space()):
            return np.ones(len(self.values), bool)
        return np.any(self.codes != NO_SET, axis=1)


def name_of(position: int | None, component: int | None) -> str:
    """The paper's symbol for an only control, and else its place in the Solution."""
    if component is None:
        return "$u$" if position is None else f"control[{position}]"
    return f"$u_{{{component + 1}}}$" if position is None else f"control[{position}][{component}]"


def controls_of(solution: Solution, control: object = None) -> list[Control]:
    """All of a solution's controls, or the one whose position the user gave as `control`."""
    listed = list_length(solution.control) > 0
    found = [Control(function, sets, position if listed else None) for position, (function, sets)
             in enumerate(zip(each(solution.control), each(solution.active_sets), strict=True))]
    if control is None:
        return found
    if not isinstance(control, Integral) or not 0 <= int(control) < len(found):
        given = "a Function" if isinstance(control, fd.Function) else repr(control)
        raise ValueError(f"control = {given} is not the position of a control in the problem's "
                         f"list. Give a number from 0 to {len(found) - 1}, or None.")
    return [found[int(control)]]
