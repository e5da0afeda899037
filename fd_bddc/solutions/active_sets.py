"""The active sets of a solution, as Functions."""

from collections.abc import Iterator, Mapping

import firedrake as fd

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Floats, Indices, Mask, Values
from fd_bddc.problems.laws import CONTROL_SETS, STATE_SETS


def as_function(space: Space, values: Values | Indices | Mask, name: str) -> fd.Function:
    """A Function with these values as the rank's own unknowns."""
    function = fd.Function(space, name=name)
    _firedrake.set_values(function, values)
    return function


class ActiveSets(Mapping[str, fd.Function]):
    """Indicator Functions by name, each made when it is first asked for."""

    def __init__(self, control_space: Space, control_sets: Indices | Floats, state_space: Space,
                 state_sets: Indices | Floats) -> None:
        self._control, self._state = (control_space, control_sets), (state_space, state_sets)
        self._indicators: dict[str, fd.Function] = {}

    def __getitem__(self, name: str) -> fd.Function:
        for (space, sets), names in (self._control, CONTROL_SETS), (self._state, STATE_SETS):
            if name in names and name not in self._indicators:
                self._indicators[name] = as_function(space, sets == names.index(name), name)
        return self._indicators[name]

    def __iter__(self) -> Iterator[str]:
        return iter(CONTROL_SETS + STATE_SETS)

    def __len__(self) -> int:
        return len(CONTROL_SETS + STATE_SETS)

    def __repr__(self) -> str:
        return f"ActiveSets({', '.join(self)})"

    @property
    def codes(self) -> Indices | Floats:
        """The place in CONTROL_SETS of each of the rank's own unknowns of the control.

        It is NO_SET where the control does not act.
        """
        return self._control[1]

    def numbered_control(self) -> fd.Function:
        """The `codes` as a Function."""
        return as_function(*self._control, "control_sets")

    def numbered_state(self) -> fd.Function:
        """Each vertex's place in STATE_SETS, or NO_SET."""
        return as_function(*self._state, "state_sets")
