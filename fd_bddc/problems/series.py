"""Data that change with time, and are given as Functions at some times."""

from collections.abc import Iterable
from typing import Any
from weakref import WeakValueDictionary

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats
from fd_bddc.problems.datum import describe

#: Every Series there is. A form may hold just a subfunction of one, which does not name its owner.
EXISTING: "WeakValueDictionary[int, Series]" = WeakValueDictionary()
# Times that differ by this share of their span differ by round-off.
_SAME = 1e-9


def checked_times(name: str, times: Any) -> Floats:
    """The times as a read-only array. There must be two or more, finite and rising."""
    try:
        values = np.array([float(time) for time in (() if isinstance(times, str) else times)])
    except (TypeError, ValueError):
        values = np.empty(0)
    if len(values) < 2 or not np.isfinite(values).all():
        raise ValueError(f"{name} = {describe(times)} is not a list of two or more finite times. "
                         "Give one such as numpy.linspace(0, 1, 17).")
    for n in np.flatnonzero(np.diff(values) <= 0):
        raise ValueError(f"{name} do not rise: {values[n]:g} at position {n} is followed by "
                         f"{values[n + 1]:g}. Sort them, and remove any that are repeated.")
    values.flags.writeable = False
    return values


class Series(fd.Function):
    """A Function that changes with time, linearly between the times at which it is given.

    It stands wherever a `TransientControlProblem` takes a Function. Anywhere else it has the values
    of its first time.

    Parameters
    ----------
    times
        They rise, and cover the times at which the problem needs the datum.
    functions
        A Function for each time, all in one space. Every solve reads them again.
    """

    def __new__(cls, times: Any = None, *arguments: Any, **keywords: Any) -> Any:
        # Firedrake makes copies and subfunctions by type(self)(space, ...).
        if isinstance(times, ufl.functionspace.BaseFunctionSpace | fd.Function):
            return fd.Function(times, *arguments, **keywords)
        return object.__new__(cls)

    def __init__(self, times: Iterable[float], functions: Iterable[fd.Function]) -> None:
        self.times = checked_times("A Series' times", times)
        is_list = np.iterable(functions) and not isinstance(functions, ufl.core.expr.Expr)
        # A solution makes its frames now, and pyadjoint must see that.
        self.functions = tuple(functions) if is_list else ()
        if len(self.functions) != len(self.times):
            raise ValueError(f"A Series has {len(self.times)} times, but functions = "
                             f"{describe(functions)} is no list of as many. Give a Function for "
                             "each time.")
        for n, function in enumerate(self.functions):
            if not (isinstance(function, fd.Function)
                    and function.function_space() == self.functions[0].function_space()):
                raise ValueError(f"A Series has functions[{n}] = {describe(function)}. Give "
                                 "Functions that are all in one space.")
            if n and function is self.functions[n - 1] and len(set(map(id, self.functions))) == 1:
                raise ValueError("A Series has the very same Function at every time. If you have "
                                 "changed it in a loop, keep function.copy(deepcopy=True).")
        with stop_annotating():
            super().__init__(self.functions[0].function_space())
        self.move_to(self.times[0])
        EXISTING[self.count()] = self

    def require_cover(self, first: float, last: float) -> None:
        start, end = self.times[[0, -1]]
        if first < start - _SAME * (end - start) or last > end + _SAME * (end - start):
            raise ValueError(f"A Series runs from {start:g} to {end:g}, which does not cover the "
                             f"times from {first:g} to {last:g} at which it is needed. Extend the "
                             "Series, or shorten times.")

    def move_to(self, time: float) -> None:
        """Take the values of that time, or of the nearest end."""
        place = np.interp(time, self.times, np.arange(len(self.times)))
        n = min(int(place), len(self.times) - 2)
        #: The two of the `functions` that it now mixes, each with its share.
        self.shares = list(zip(self.functions[n:n + 2], (n + 1 - place, place - n), strict=True))
        _firedrake.set_values(self, sum(share * _firedrake.values_of(function)
                                        for function, share in self.shares))
