"""The active sets of a solution in time."""

import firedrake as fd
import numpy as np

from fd_bddc._firedrake import Space
from fd_bddc.solutions.active_sets import NamedSets, as_function
from fd_bddc.solutions.frames import Frames


class SetsInTime(NamedSets[Frames | fd.Function]):
    """The codes have a row for each step, and each indicator has a frame for each step.

    A static control's codes have no such rows, and its indicators are single Functions.
    """

    def _field(self, space: Space, values: np.ndarray, name: str) -> Frames | fd.Function:
        return Frames(space, values, name) if values.ndim > 1 else as_function(space, values, name)
