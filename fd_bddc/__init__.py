"""Optimal control of PDEs in Firedrake, by semismooth Newton and BDDC."""

from fd_bddc.frontends.elliptic import ControlProblem
from fd_bddc.frontends.transient import TransientControlProblem
from fd_bddc.frontends.variational import VariationalControlProblem
from fd_bddc.newton.continuation import continuation
from fd_bddc.newton.solver import SemismoothNewton
from fd_bddc.preconditioner import BDDC
from fd_bddc.problems.series import Series
from fd_bddc.problems.time_derivative import Dt
from fd_bddc.solutions.solution import Solution

__all__ = ["BDDC", "ControlProblem", "Dt", "SemismoothNewton", "Series", "Solution",
           "TransientControlProblem", "VariationalControlProblem", "continuation"]
__version__ = "0.1.0"
