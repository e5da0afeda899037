"""The result of a solve in time."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.solutions.frames import Frames
from fd_bddc.solutions.sets_in_time import SetsInTime
from fd_bddc.solutions.solution import Solution


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SolutionInTime(Solution):
    """A `Solution` whose fields are sequences of Functions. A static control stays one Function.

    ``state[n]`` is the state at ``times[n]``. Entry n of all else belongs to the step that ends at
    ``times[n + 1]``.
    """

    state: Frames
    adjoint: Frames
    control: Frames | fd.Function | tuple[Frames | fd.Function, ...]
    multiplier: Frames | fd.Function | tuple[Frames | fd.Function, ...]
    active_sets: SetsInTime | tuple[SetsInTime, ...]  # type: ignore[assignment]
    state_multiplier: Frames = field()
    times: np.ndarray = field()
    """t₀ < … < t_N."""
    real_bounds: tuple[tuple[Floats, Floats] | None, ...] = ()
    """For each control, None or, if it is Real, its lower and upper bounds in each step. They have
    the shape of its ``values``, and are infinite where there is no bound."""

    def _real_controls(self) -> str:
        return ""
