"""Newton's own options, which carry the names of PETSc's SNES."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from fd_bddc.options import check_choice, suggestion

_FLAGS = {"none": True, "": True, "true": True, "1": True, "yes": True, "on": True,
          "false": False, "0": False, "no": False, "off": False}
_PLAIN = ("basic", "none")


@dataclass(frozen=True)
class NewtonOptions:
    """Each attribute is the option ``snes_<name>``."""

    rtol: float = 1e-9
    atol: float = 0.0
    max_it: int = 200
    linesearch_type: str = "exact"
    ksp_ew: bool = True
    monitor: bool = False
    converged_reason: bool = False

    @property
    def globalised(self) -> bool:
        """Whether steps are safeguarded. If not, each is taken whole, as in plain Newton."""
        return self.linesearch_type not in _PLAIN

    @classmethod
    def parse(cls, parameters: Mapping[str, Any]) -> "NewtonOptions":
        """Read and check the ``snes_`` entries of flat solver parameters."""
        types = {f"snes_{field.name}": field.type for field in fields(cls)}
        # A Krylov tolerance that the user gives must hold, so by default Newton then chooses none.
        given: dict[str, Any] = {"ksp_ew": not {"ksp_rtol", "fd_bddc_ksp_rtol"} & parameters.keys()}
        for key, value in parameters.items():
            if key in types:
                given[key.removeprefix("snes_")] = _convert(key, value, types[key])
            elif key.startswith("snes_"):
                warnings.warn(f"SemismoothNewton ignores {key}. {suggestion(key, types)}",
                              stacklevel=4)
        options = cls(**given)
        check_choice("snes_linesearch_type", options.linesearch_type, ("exact", *_PLAIN))
        return options


def _convert(key: str, value: Any, kind: Any) -> Any:
    """An option's value as the type `kind`. It may be a string, as from the command line."""
    if kind is str:
        return value
    if kind is bool:
        check_choice(key, str(value).lower(), _FLAGS)
        return _FLAGS[str(value).lower()]
    try:
        if (number := float(value)) >= 0 and number == kind(number):
            return kind(number)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{key} = {value!r} is not valid. Give "
                     f"{'an integer' if kind is int else 'a number'}, zero or positive.")
