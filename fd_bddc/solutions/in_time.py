"""The result of a solve in time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.problems.laws import NO_SET
from fd_bddc.solutions.active_sets import ActiveSets
from fd_bddc.solutions.controls import each
from fd_bddc.solutions.frames import Frames
from fd_bddc.solutions.sets_in_time import SetsInTime
from fd_bddc.solutions.solution import Solution, restored_fields


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SolutionInTime(Solution):
    """A `Solution` whose fields are sequences of Functions. A static control stays one Function.

    ``state[n]`` is the state at ``times[n]``. In every other sequence, entry n belongs to the step
    that ends at ``times[n + 1]``.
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
    """For each control, its lower and upper bounds if it is Real, and otherwise None. The bounds
    broadcast to a row for each step and a column for each component, and are infinite where there
    is none."""

    def snapshot(self, index: int) -> Solution:
        """The fields at ``times[index]`` as a steady Solution, to draw or to start a solve from.

        Its controls and adjoint are those of the step that ends there, or at index 0 of the first.
        Its objective, costs and history are those of the whole solution. Collective.
        """
        count = len(self.times)
        if not isinstance(index, int | np.integer) or not -count <= index < count:
            raise ValueError(f"index = {index!r} is not a position in solution.times. Give an "
                             f"integer from 0 to {count - 1}, or -1 for the last.")
        step, is_start = max(index % count - 1, 0), index % count == 0

        def in_step(item: Any) -> Any:
            if isinstance(item, tuple):
                return tuple(map(in_step, item))
            if isinstance(item, SetsInTime):
                held = item.state_codes[step]
                return ActiveSets(
                    item.control_space, item.codes[step] if item.codes.ndim > 1 else item.codes,
                    item.state_space, np.full_like(held, NO_SET) if is_start else held)
            return item[step] if isinstance(item, Frames) else item

        # The state's bounds do not hold at the start.
        multiplier = (fd.Function(self.state_multiplier.space, name="state_multiplier") if is_start
                      else self.state_multiplier[step])
        return Solution(
            self.state[index], self.adjoint[step], in_step(self.control), in_step(self.multiplier),
            self.objective, self.state_violation, in_step(self.active_sets), self.history,
            multiplier, self.constraint_multipliers, self.costs)

    def _series(self) -> Iterator[tuple[float | None, dict[str, fd.Function]]]:
        for index, time in enumerate(self.times):
            for _, functions in self.snapshot(index)._series():
                yield float(time), functions

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"times": self.times, **{
            f"bounds_{position}": np.array(np.broadcast_arrays(*bounds))
            for position, bounds in enumerate(self.real_bounds) if bounds is not None}}

    @classmethod
    def _restored(cls, functions: Mapping[str, Any], saved: Mapping[str, Any]) -> "SolutionInTime":
        """The solution from what `storage.load` has read."""
        keywords = restored_fields(functions, saved, SetsInTime)
        bounds = [saved.get(f"bounds_{position}")
                  for position in range(len(each(keywords["control"])))]
        return cls(**keywords, times=saved["times"], real_bounds=tuple(
            None if pair is None else (pair[0], pair[1]) for pair in bounds))
