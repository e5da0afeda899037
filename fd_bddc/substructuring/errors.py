"""The ways in which the algebra can fail."""


class SingularOperatorError(ArithmeticError):
    """A local or coarse problem could not be solved."""


class InterfaceSolveError(ArithmeticError):
    """The Krylov method inside the preconditioner did not converge."""
