"""The options of the preconditioner, and their checks."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

from petsc4py import PETSc

PREFIX = "fd_bddc_"
#: Options that begin with these go to a PETSc KSP.
DELEGATED = ("ksp_", "coarse_")
_CHOICES = {"type": ("bddc", "bnn"), "primal": ("corners", "edges", "moments", "adaptive", "auto"),
            "local": ("coupled", "decoupled", "auto"), "scaling": ("stiffness", "deluxe", "auto")}
_COUNTS = {"subdomain_size": "H/h, the cells across a subdomain",
           "threads": "the most threads that a rank may use, or auto"}
_PAPER = {"local": "coupled", "scaling": "stiffness", "levels": "2"}
_COMMON_KSP_OPTIONS = ("ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_monitor",
                       "ksp_converged_reason", "ksp_gmres_restart", "ksp_pc_side", "ksp_norm_type",
                       "coarse_ksp_type", "coarse_ksp_rtol", "coarse_pc_type",
                       "coarse_pc_factor_mat_solver_type")


def suggestion(word: str, choices: Collection[str]) -> str:
    """A sentence that offers the nearest choice."""
    return f"Did you mean {get_close_matches(word, choices, 1, 0)[0]}?"


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Raise a ValueError that lists the choices, unless `value` is one of them."""
    if value not in choices:
        raise ValueError(f"{name} = {value!r} does not exist. Choose from {', '.join(choices)}.")


@dataclass(frozen=True)
class Options:
    """Each attribute is the option ``fd_bddc_<name>``."""

    type: str | None = None
    primal: str = "auto"
    local: str | None = None
    scaling: str | None = None
    levels: str | None = None
    subdomain_size: int | None = None
    threshold: float = 8.0
    threads: int | None = None

    @property
    def follows_paper(self) -> bool:
        """Whether the options that are not given take the paper's values.

        Whoever names the method or its primal space is studying it, and gets it as published.
        """
        return self.type is not None or self.primal not in ("auto", "adaptive")

    def chosen(self, name: str) -> str:
        """The value of ``local``, ``scaling`` or ``levels``, with its default filled in."""
        value = getattr(self, name)
        if self.type == "bnn" or (value is None and self.follows_paper):
            return _PAPER[name]
        return value or "auto"

    @classmethod
    def parse(cls, parameters: Mapping[str, Any]) -> "Options":
        """Read and check the ``fd_bddc_`` entries of flat solver parameters."""
        names = [field.name for field in fields(cls)]
        given = {key.removeprefix(PREFIX): value for key, value in parameters.items()
                 if key.startswith(PREFIX)}
        given = {key: value for key, value in given.items() if not key.startswith(DELEGATED)}
        for name in sorted(given.keys() - names):
            raise ValueError(f"{PREFIX}{name} is not an option. " + suggestion(
                PREFIX + name, [PREFIX + known for known in (*names, *_COMMON_KSP_OPTIONS)]))
        if given.get("threads") == "auto":
            del given["threads"]
        for name in sorted(given.keys() & _COUNTS):
            count = str(given[name]).removesuffix(".0")
            if not count.isdecimal() or int(count) < 1:
                raise ValueError(f"{PREFIX}{name} = {given[name]!r} is not a positive integer. "
                                 f"Give {_COUNTS[name]}.")
            given[name] = int(count)
        if "levels" in given:
            given["levels"] = levels = str(given["levels"]).removesuffix(".0")
            if levels != "auto" and not (levels.isdecimal() and int(levels) >= 2):
                raise ValueError(f"{PREFIX}levels = {levels!r} is not a number of levels. Give 2, "
                                 "a larger integer, or auto.")
        if "threshold" in given:
            given["threshold"] = _threshold(given["threshold"])
        for name in sorted(given.keys() & _CHOICES):
            check_choice(PREFIX + name, given[name], _CHOICES[name])
        for name, value in _PAPER.items() if given.get("type") == "bnn" else ():
            if given.get(name, value) not in (value, "auto"):
                raise ValueError(f"{PREFIX}{name} = {given[name]!r} is for BDDC only. Remove it, "
                                 f"or {PREFIX}type: bnn.")
        return cls(**given)


def _threshold(value: Any) -> float:
    try:
        if float(value) > 1:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{PREFIX}threshold = {value!r} is not a number above 1. Give the largest "
                     "eigenvalue that needs no constraint.")


def in_database(prefix: str) -> dict[str, Any]:
    """The ``fd_bddc_`` options that PETSc holds for a PC with this prefix, marked as used."""
    database = PETSc.Options()
    found = {key.removeprefix(prefix): value for key, value in database.getAll().items()
             if key.startswith(prefix + PREFIX)}
    for key in found:
        if not key.removeprefix(PREFIX).startswith(DELEGATED):
            database.hasName(prefix + key)
    return found


def check_delegated(prefix: str) -> None:
    """Refuse an option that no KSP has read and that is nearly a common one. Call after set-up."""
    common = [PREFIX + name for name in _COMMON_KSP_OPTIONS]
    for key in sorted(in_database(prefix).keys() - common):
        if not PETSc.Options().used(prefix + key) and get_close_matches(key, common, 1, 0.92):
            raise ValueError(f"{key} is not an option. {suggestion(key, common)}")
