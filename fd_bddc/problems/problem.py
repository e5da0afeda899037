"""The base of all problem classes."""

from typing import TYPE_CHECKING

from fd_bddc._firedrake import Space
from fd_bddc.problems.pointwise_data import PointwiseData
from fd_bddc.problems.statement import Statement

if TYPE_CHECKING:
    from fd_bddc.problems.transient import StatementInTime


class Problem:
    """A control problem that `SemismoothNewton` can solve."""

    V: Space
    """The state's space."""
    _statement: "Statement | StatementInTime"
    _pointwise: "PointwiseData"

    def __repr__(self) -> str:
        """A summary. It does not communicate, so one rank alone may print it."""
        fields = " × ".join(
            f"{V.ufl_element().family()} {V.ufl_element().degree()}"
            + (f" with {V.block_size} components" if V.value_shape else "") for V in self.V)
        return (f"{type(self).__name__}(state in {fields} on {self.V[0].mesh().ufl_cell()} cells, "
                f"control on {self._statement.controls}, {self._pointwise})")
