"""Carries a solution's control to the space of another problem's control."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from fd_bddc import _firedrake
from fd_bddc._firedrake import Mesh, Space
from fd_bddc.common.arrays import Floats
from fd_bddc.problems.laws import NO_SET
from fd_bddc.solutions.active_sets import as_function
from fd_bddc.solutions.controls import is_continuous, is_real
from fd_bddc.solutions.interpolation import PiecewiseLinear, interpolated_rows

_ROUND_OFF = 1e-6  # An interpolated indicator below this is zero but for round-off.


class ControlGuess:
    """One control of an initial guess, which `on` carries to another space.

    A continuous control is zero at the vertices where it does not act. These zeros must not pull
    down the values beside them, as they would at the new vertices on the curved wall of a hole. So
    the control is interpolated together with the indicator of the vertices where it acts, and then
    divided by that.
    """

    def __init__(self, frames: Sequence[fd.Function], codes: np.ndarray, state_mesh: Mesh,
                 arrays_only: bool = False) -> None:
        """`frames` holds the control at one or several times. `codes` are its sets at one time.

        With `arrays_only` the guess keeps no mesh alive. It can then carry only a ``Real`` or a P1
        control.
        """
        U = frames[0].function_space()
        self._kind = _kind(U)
        self._on_boundary = U.mesh() is not state_mesh
        # The cells of a periodic mesh's boundary are drawn out across the seam.
        self._distorted = self._on_boundary and (
            state_mesh.coordinates.function_space().finat_element.is_dg())
        self._numbers = _rows(frames) if is_real(U) else None
        self._source = None if arrays_only else (frames, codes)
        self._linear = None
        if arrays_only and is_continuous(U) and _has_simplices(U):
            self._linear = PiecewiseLinear(_with_indicator(frames, codes))

    def on(self, U: Space) -> Floats | None:
        """The rank's own unknowns in U for each frame, or None if they cannot be carried there."""
        if _kind(U) != self._kind:
            return None
        if self._numbers is not None:
            return self._numbers.copy()
        linear = self._linear
        if self._source:
            frames, codes = self._source
            source = frames[0].function_space()
            if source.mesh().topology is U.mesh().topology:
                return _rows(frames)
            if self._distorted:
                return None
            functions = _with_indicator(frames, codes)
            if _has_simplices(U) and _has_simplices(source):
                linear = PiecewiseLinear(functions)
            elif not self._on_boundary:
                return _undiluted(interpolated_rows(functions, U), U)
        if linear is None or not _has_simplices(U):
            return None
        return _undiluted(linear.rows_on(U), U)


def _rows(frames: Sequence[fd.Function]) -> Floats:
    return np.array([_firedrake.values_of(frame) for frame in frames])


def _kind(U: Space) -> tuple[object, ...]:
    """What two spaces must have in common, for a control in one to be a guess in the other."""
    if is_real(U):
        return ("Real", U.value_shape)
    return (U.ufl_element().degree(), U.value_shape, U.mesh().topological_dimension,
            U.mesh().geometric_dimension)


def _has_simplices(U: Space) -> bool:
    return bool(U.mesh().ufl_cell().is_simplex)


def _with_indicator(frames: Sequence[fd.Function], codes: np.ndarray) -> Sequence[fd.Function]:
    """The frames and, if they are continuous, the indicator of where the control acts."""
    U = frames[0].function_space()
    if not is_continuous(U):
        return frames
    return [*frames, as_function(U, codes != NO_SET, "indicator")]


def _undiluted(rows: Floats, U: Space) -> Floats:
    """Interpolated rows, divided by the indicator that `_with_indicator` has appended."""
    if not is_continuous(U):
        return rows
    values, indicator = rows[:-1], rows[-1]
    return np.divide(values, indicator, out=np.zeros_like(values), where=indicator > _ROUND_OFF)
