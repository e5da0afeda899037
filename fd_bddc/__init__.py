"""Elliptic optimal control in Firedrake, by semismooth Newton and BDDC."""

from fd_bddc.optimisation.continuation import continuation
from fd_bddc.optimisation.newton import SemismoothNewton
from fd_bddc.optimisation.problem import ControlProblem
from fd_bddc.optimisation.solution import Solution
from fd_bddc.preconditioner import BDDC

__all__ = ["BDDC", "ControlProblem", "SemismoothNewton", "Solution", "continuation"]
__version__ = "0.1.0"
