"""Elliptic optimal control in Firedrake, by semismooth Newton and BDDC."""

from fd_bddc.frontends.elliptic import ControlProblem
from fd_bddc.frontends.variational import VariationalControlProblem
from fd_bddc.newton.continuation import continuation
from fd_bddc.newton.solver import SemismoothNewton
from fd_bddc.preconditioner import BDDC
from fd_bddc.solutions.solution import Solution

__all__ = ["BDDC", "ControlProblem", "SemismoothNewton", "Solution", "VariationalControlProblem",
           "continuation"]
__version__ = "0.1.0"
