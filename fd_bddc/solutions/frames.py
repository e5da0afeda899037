"""A value for each time, kept in one array."""

from collections.abc import Callable, Sequence
from typing import overload

import firedrake as fd
import numpy as np
from numpy.typing import DTypeLike

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.solutions.active_sets import as_function
from fd_bddc.solutions.controls import is_real


class Frames(Sequence[fd.Function]):
    """Functions in one space, each made anew when it is asked for. Indexing is collective.

    In a ``Real`` space, ``np.asarray(frames)`` gives the numbers, with a row for each time.
    """

    def __init__(self, space: Space, values: np.ndarray, name: str) -> None:
        """`values` has a row for each time, with the rank's own unknowns.

        Every rank has all values of a ``Real`` space.
        """
        self.space, self.values, self.name = space, values, name
        #: If the frames are on pyadjoint's tape, this is told of each Function that is made, and
        #: of its entry in `numbers`.
        self.on_making: Callable[[int, fd.Function], None] | None = None
        #: Where each frame stands among those of the solution, of which these may be a slice.
        self.numbers = range(len(values))

    def function_space(self) -> Space:
        """The space of every frame."""
        return self.space

    def __len__(self) -> int:
        return len(self.values)

    @overload
    def __getitem__(self, index: int) -> fd.Function: ...

    @overload
    def __getitem__(self, index: slice) -> "Frames": ...

    def __getitem__(self, index: int | slice) -> "fd.Function | Frames":
        if isinstance(index, slice):
            part = Frames(self.space, self.values[index], self.name)
            part.on_making, part.numbers = self.on_making, self.numbers[index]
            return part
        if not isinstance(index, int | np.integer):
            raise TypeError(f"index = {index!r} is not the number of a frame of {self.name}. Give "
                            "an integer, such as np.searchsorted(solution.times, t), or a slice.")
        if not -len(self) <= index < len(self):
            raise IndexError(f"index = {index} is beyond the {len(self)} frames of {self.name}. "
                             f"Give one from 0 to {len(self) - 1}, or -1 for the last.")
        function = as_function(self.space, self.values[index], self.name)
        if self.on_making:
            self.on_making(self.numbers[index], function)
        return function

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        """A copy of the values of a ``Real`` space. It does not communicate."""
        if not is_real(self.space):
            raise TypeError(f"{self.name} is a field, and only Real frames make an array. Take one "
                            "frame by its index, or all of the rank's own unknowns as `.values`.")
        return np.array(self.values, dtype).reshape(len(self), *self.space.value_shape)

    def __repr__(self) -> str:
        return f"Frames({self.name}, at {len(self)} times)"


def rows_of(field: Frames | fd.Function) -> np.ndarray:
    """A row of the rank's own unknowns for each frame. A Function has a single one."""
    return field.values if isinstance(field, Frames) else _firedrake.values_of(field)[None]


def fields_of(frames: Frames) -> list[Frames]:
    """The frames of each field of a mixed space, or else just the frames."""
    parts = fd.Function(frames.space).subfunctions
    ends = np.cumsum([part.dat.data_ro.size for part in parts])
    return [Frames(part.function_space(), values, frames.name) for part, values
            in zip(parts, np.hsplit(frames.values, ends[:-1]), strict=True)]
