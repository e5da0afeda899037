"""The ways in which a solve fails. Users see each as Firedrake's ``ConvergenceError``."""


class Failure(Exception):
    """The solve cannot go on. All ranks raise it together."""


class LinearFailure(Failure):
    """A Newton system could not be solved. `solver` is the name that the history gives."""

    def __init__(self, message: str, solver: str, is_avoidable: bool = False) -> None:
        super().__init__(message)
        self.solver = solver
        #: Whether a more careful step, Gauss–Newton's or a damped one, would avoid this matrix.
        self.is_avoidable = is_avoidable


class NoSolution(Failure):
    """It has been shown that the problem has no solution."""


class Stall(Failure):
    """No step makes progress. The problem may still have a solution."""


class Breakdown(ArithmeticError):
    """One way of solving a Newton system has failed.

    The linear solver then tries another, or raises a `LinearFailure`.
    """
