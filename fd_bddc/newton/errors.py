"""The ways in which a solve fails. Users see each as Firedrake's ``ConvergenceError``."""


class Failure(Exception):
    """The solve cannot go on. All ranks raise it together."""


class LinearFailure(Failure):
    """A Newton system could not be solved."""

    def __init__(self, message: str, solver: str, is_avoidable: bool = False) -> None:
        super().__init__(message)
        self.solver = solver
        #: Whether the matrix was hard in a way that a more careful step avoids.
        self.is_avoidable = is_avoidable


class NoSolution(Failure):
    """It has been shown that the problem has no solution."""


class Stall(Failure):
    """No step makes progress. That shows nothing about the problem."""
