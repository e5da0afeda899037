"""The active sets of a solution in time."""

from collections.abc import Iterator, Mapping

import firedrake as fd
import numpy as np

from fd_bddc._firedrake import Space
from fd_bddc.problems.laws import CONTROL_SETS, STATE_SETS
from fd_bddc.solutions.active_sets import as_function
from fd_bddc.solutions.frames import Frames


class SetsInTime(Mapping[str, Frames | fd.Function]):
    """Indicators by name, with a frame for each step. A static control's are single Functions."""

    def __init__(self, control_space: Space, control_codes: np.ndarray, state_space: Space,
                 state_codes: np.ndarray) -> None:
        """The codes are those of `ActiveSets`, in a row for each step unless they are static."""
        self.control_space, self.codes = control_space, control_codes
        self.state_space, self.state_codes = state_space, state_codes
        self._indicators: dict[str, Frames | fd.Function] = {}

    def __getitem__(self, name: str) -> Frames | fd.Function:
        for space, codes, names in ((self.control_space, self.codes, CONTROL_SETS),
                                    (self.state_space, self.state_codes, STATE_SETS)):
            if name in names and name not in self._indicators:
                self._indicators[name] = _field(space, codes == names.index(name), name)
        return self._indicators[name]

    def __iter__(self) -> Iterator[str]:
        return iter(CONTROL_SETS + STATE_SETS)

    def __len__(self) -> int:
        return len(CONTROL_SETS + STATE_SETS)

    def __repr__(self) -> str:
        return f"SetsInTime({', '.join(self)})"

    def numbered_control(self) -> Frames | fd.Function:
        """Each unknown's place in CONTROL_SETS, or NO_SET."""
        return _field(self.control_space, self.codes, "control_sets")

    def numbered_state(self) -> Frames:
        """Each vertex's place in STATE_SETS, or NO_SET."""
        return Frames(self.state_space, self.state_codes, "state_sets")


def _field(space: Space, values: np.ndarray, name: str) -> Frames | fd.Function:
    return Frames(space, values, name) if values.ndim > 1 else as_function(space, values, name)
