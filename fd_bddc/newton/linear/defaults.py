"""The solver parameters for Newton's systems, and what they say of the solver."""

from collections.abc import Mapping
from dataclasses import dataclass

from fd_bddc._firedrake import Space
from fd_bddc.newton.parameters import FIXED_TOLERANCE
from fd_bddc.options import Options

_SUBSTRUCTURING = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python",
                   "pc_python_type": "fd_bddc.BDDC"}
# A user who gives an option with one of these prefixes has chosen the linear solver, unless its
# value is the default.
_CHOOSING = ("pc_", "fd_bddc_", "mat_type", "ksp_type")


@dataclass(frozen=True)
class SolverChoice:
    """The options of Newton's linear solver, and what they imply for the system that it is
    given."""

    parameters: dict[str, object]
    name: str
    """What the history calls the solver."""
    is_default: bool
    """Whether the user has left the choice to us, so that MUMPS may take over."""
    eliminates_control: bool
    """Whether it may get the system with the DG0 controls eliminated. Other solvers get the paper's
    four fields, which their options may refer to by number."""
    takes_units: bool
    """Whether it gets the system in natural units. A user's own preconditioner may expect the
    paper's scaling."""
    bounds_residual: bool
    """Whether its tolerance bounds the true residual, and with that Newton's next residual. That is
    so for the default, which is GCR with BDDC."""

    @classmethod
    def of(cls, given: Mapping[str, object], V: Space, chooses_tolerance: bool) -> "SolverChoice":
        """The user's options, laid over the defaults that suit them and the state's space."""
        parameters = _defaults(given, V) | dict(given)
        ours = all(parameters.get(key) == value for key, value in _SUBSTRUCTURING.items())
        bounds_residual = (ours and chooses_tolerance and not Options.parse(given).follows_paper
                           and not any(key.startswith("fd_bddc_ksp_") for key in given))
        if bounds_residual:
            parameters |= {"fd_bddc_ksp_type": "python",
                           "fd_bddc_ksp_python_type": "fd_bddc.substructuring.gcr.GCR"}
        name = str(parameters[{"python": "pc_python_type", "lu": "pc_factor_mat_solver_type",
                               "cholesky": "pc_factor_mat_solver_type"}.get(
                                   str(parameters["pc_type"]), "pc_type")])
        name = "bddc" if name == "fd_bddc.BDDC" else name
        is_default = all(value in ("auto", _SUBSTRUCTURING.get(key, "auto"))
                         for key, value in given.items()
                         if key.startswith(_CHOOSING) and key != "fd_bddc_threads")
        return cls(parameters, name, is_default, ours,
                   name == "bddc" or parameters["pc_type"] in ("lu", "cholesky"), bounds_residual)


def _defaults(given: Mapping[str, object], V: Space) -> dict[str, object]:
    """The default options for the kind of solver that the `given` options ask for."""
    rtol = given.get("ksp_rtol", FIXED_TOLERANCE)
    common = {"ksp_rtol": rtol, "ksp_atol": 0}
    if given.get("pc_type", "python") in ("lu", "cholesky"):
        # ICNTL(14) is MUMPS's room for pivoting, in per cent of the factors. In 3D these are large,
        # so the share is smaller. Its matching (6) and default scaling (8) would suit only the
        # first active sets. The ordering (7) by minimum fill is best for the cells' unknowns, but
        # it delays a flow's pressure pivots until the factors are nearly dense. So for a mixed
        # state MUMPS chooses its own.
        mixed = len(V) > 1
        return {**common, "mat_type": "aij", "ksp_type": "preonly",
                "pc_factor_mat_solver_type": "mumps",
                "mat_mumps_icntl_14": 100 if mixed or V.mesh().topological_dimension > 2 else 400,
                "mat_mumps_icntl_6": 0, "mat_mumps_icntl_7": 7 if mixed else 2,
                "mat_mumps_icntl_8": 8}
    if given.get("pc_type", "python") != "python":
        return {**common, "mat_type": "aij"}
    defaults = {**common, "mat_type": "matfree", "pc_type": "python",
                "pc_python_type": "fd_bddc.BDDC"}
    if given.get("pc_python_type", "fd_bddc.BDDC") == "firedrake.AssembledPC":
        return defaults
    if given.get("ksp_type", "gmres" if given.get("fd_bddc_ksp_type") == "preonly"
                 else "preonly") != "preonly":
        return {**defaults, "ksp_type": "gmres", "ksp_gmres_restart": 200}
    return {**defaults, "ksp_type": "preonly", "fd_bddc_ksp_type": "gmres",
            "fd_bddc_ksp_rtol": rtol}
