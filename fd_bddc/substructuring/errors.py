"""The ways in which the algebra can fail, or ask for other constraints."""

from fd_bddc.common.arrays import Floats, Mask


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


class BetterConstraints(Exception):
    """Asks for the constraints with these weights, which have a row for each interface node."""

    def __init__(self, weights: Floats) -> None:
        super().__init__()
        self.weights = weights
