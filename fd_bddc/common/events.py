"""The phases that PETSc's profile shows."""

from collections.abc import Callable
from typing import TypeVar, cast

from petsc4py import PETSc

_Function = TypeVar("_Function", bound=Callable[..., object])


def event(name: str) -> Callable[[_Function], _Function]:
    """Time a function under this name in PETSc's ``-log_view``."""
    return cast(Callable[[_Function], _Function], PETSc.Log.EventDecorator(name))
