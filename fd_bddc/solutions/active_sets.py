"""The active sets of a solution, as Functions."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import TypeVar

import firedrake as fd
import numpy as np

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Indices, Mask, Values
from fd_bddc.problems.laws import CONTROL_SETS, STATE_SETS

_Field = TypeVar("_Field")


def as_function(space: Space, values: Values | Indices | Mask, name: str) -> fd.Function:
    """A Function with these values as the rank's own unknowns."""
    function = fd.Function(space, name=name)
    _firedrake.set_values(function, values)
    return function


class NamedSets(Mapping[str, _Field]):
    """The indicators of the active sets by name, each made when it is first asked for.

    The sets are stored as *codes*: for each of the rank's own unknowns, the position of its set in
    CONTROL_SETS or STATE_SETS. The code is NO_SET where the control does not act, and where the
    state is within its bounds.
    """

    def __init__(self, control_space: Space, codes: np.ndarray, state_space: Space,
                 state_codes: np.ndarray) -> None:
        self.control_space, self.codes = control_space, codes
        self.state_space, self.state_codes = state_space, state_codes
        self._indicators: dict[str, _Field] = {}

    def __getitem__(self, name: str) -> _Field:
        for space, codes, names in ((self.control_space, self.codes, CONTROL_SETS),
                                    (self.state_space, self.state_codes, STATE_SETS)):
            if name in names and name not in self._indicators:
                self._indicators[name] = self._field(space, codes == names.index(name), name)
        return self._indicators[name]

    def __iter__(self) -> Iterator[str]:
        return iter(CONTROL_SETS + STATE_SETS)

    def __len__(self) -> int:
        return len(CONTROL_SETS + STATE_SETS)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self)})"

    def numbered_control(self) -> _Field:
        """The control's codes as a field, which is how a file keeps them."""
        return self._field(self.control_space, self.codes, "control_sets")

    def numbered_state(self) -> _Field:
        """The state's codes as a field."""
        return self._field(self.state_space, self.state_codes, "state_sets")

    @abstractmethod
    def _field(self, space: Space, values: np.ndarray, name: str) -> _Field:
        """Wrap the rank's own values in the kind of field that users get."""


class ActiveSets(NamedSets[fd.Function]):
    """The active sets of a steady solution. Each indicator is a Function."""

    def _field(self, space: Space, values: np.ndarray, name: str) -> fd.Function:
        return as_function(space, values, name)
