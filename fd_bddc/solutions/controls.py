"""A solution has one control, or a tuple of them. These functions treat both cases alike."""

from collections.abc import Iterable
from typing import Any, TypeVar

from fd_bddc._firedrake import Space

_Item = TypeVar("_Item")


def each(items: _Item | tuple[_Item, ...]) -> tuple[_Item, ...]:
    """The items of a tuple, or the only one."""
    return items if isinstance(items, tuple) else (items,)


def as_given(items: Iterable[object], is_list: bool) -> Any:
    """The inverse of `each`: a tuple if the controls were given in a list, else the only item."""
    found = tuple(items)
    return found if is_list else found[0]


def list_length(control: object) -> int:
    """How many controls the problem's list had, or 0 if its control was not given in a list."""
    return len(control) if isinstance(control, tuple) else 0


def names(stem: str, length: int) -> list[str]:
    """A name for each control: "stem_0", "stem_1", ..., or "stem" if the `list_length` is 0."""
    return [f"{stem}_{position}" for position in range(length)] or [stem]


def by_name(stem: str, items: _Item | tuple[_Item, ...]) -> dict[str, _Item]:
    """The items under their `names`."""
    return dict(zip(names(stem, list_length(items)), each(items), strict=True))


def is_real(space: Space) -> bool:
    """Whether the space holds a number, or a vector of numbers, which every rank knows."""
    return bool(space.ufl_element().family() == "Real")


def is_continuous(space: Space) -> bool:
    """Whether a control's space has a value at each vertex. The others have the degree 0."""
    return bool(space.ufl_element().degree() == 1)
