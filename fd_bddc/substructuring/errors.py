"""The ways in which the algebra can fail."""

from fd_bddc.common import Mask


class SingularOperatorError(ArithmeticError):
    """A local or coarse problem could not be solved."""


class InterfaceSolveError(ArithmeticError):
    """The Krylov method inside the preconditioner did not converge."""


class TooFewConstraints(SingularOperatorError):
    """The primal constraints leave a motion free. More of them may mend that.

    `nodes` marks the rank's interface nodes where they are wanted.
    """

    def __init__(self, message: str, nodes: Mask) -> None:
        super().__init__(message)
        self.nodes = nodes
