"""The solver parameters for Newton's systems, and what they say of the solver."""

from collections.abc import Mapping
from dataclasses import dataclass

from fd_bddc._firedrake import Space
from fd_bddc.newton.parameters import FIXED_TOLERANCE
from fd_bddc.options import Options

_SUBSTRUCTURING = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python",
                   "pc_python_type": "fd_bddc.BDDC"}
# Whoever gives an option that begins so, other than a default, has chosen the linear solver.
_CHOOSING = ("pc_", "fd_bddc_", "mat_type", "ksp_type")


@dataclass(frozen=True)
class Plan:
    """A linear solver."""

    parameters: dict[str, object]
    name: str
    """As the history gives it."""
    is_default: bool
    """Whether the user has left the choice to us, so that MUMPS may take over."""
    eliminates_control: bool
    """Whether it may be given two fields. Others get the paper's four, which options may name."""
    takes_units: bool
    """Whether it may be given the system in natural units. A user's own may expect the paper's."""
    bounds_residual: bool
    """Whether its tolerance bounds the true residual, and so Newton's next one."""

    @classmethod
    def of(cls, given: Mapping[str, object], V: Space, chooses_tolerance: bool) -> "Plan":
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
    rtol = given.get("ksp_rtol", FIXED_TOLERANCE)
    common = {"ksp_rtol": rtol, "ksp_atol": 0}
    if given.get("pc_type", "python") in ("lu", "cholesky"):
        # MUMPS needs room for pivoting (14), in per cent of factors that in 3D are large. Its
        # matching (6) and default scaling (8) suit only the first active sets, and minimum fill
        # (7) orders the cells' unknowns best. But that order makes it delay a flow's pressure
        # pivots until the factors are nearly dense, so for a mixed state it chooses its own.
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
