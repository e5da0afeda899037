"""The ways in which the algebra can fail, and the messages that several modules give."""

SINGULAR = ("fd_bddc finds the operator singular to working precision. Check its boundary "
            "conditions, or pass its whole nullspace.")
NO_MEMORY = ("fd_bddc ran out of memory for its subdomains. Use more ranks, or another "
             "fd_bddc_subdomain_size.")


class SingularOperatorError(ArithmeticError):
    """A local or coarse problem could not be solved."""


class InterfaceSolveError(ArithmeticError):
    """The Krylov method inside the preconditioner did not converge."""
