"""The pointwise part of the optimality system: the control and the state as functions of the
dual variables, and the sets on which these functions are linear."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import firedrake as fd
import numpy as np

from fd_bddc.common import Floats, Indices, Mask
from fd_bddc.optimisation.datum import Values

CONTROL_SETS = ("positive", "negative", "zero", "lower", "upper")
STATE_SETS = ("state_lower", "state_upper")
POSITIVE, NEGATIVE, ZERO, LOWER, UPPER = range(5)
STATE_LOWER, STATE_UPPER = range(2)
NO_SET = -1
_Law = TypeVar("_Law", "ControlLaw", "StateLaw")
_BLOCK = 1 << 15


@dataclass(frozen=True)
class ControlLaw:
    """u = clip(shrink(p̄, β) / α, u_a, u_b), of the adjoint's cell mean p̄."""

    alpha: Values
    beta: Values
    lower: Values
    upper: Values

    def __call__(self, mean: Floats) -> Floats:
        control = np.clip(mean, -self.beta, self.beta)
        np.subtract(mean, control, out=control)
        control /= self.alpha
        return np.clip(control, self.lower, self.upper, out=control)

    def cost(self, mean: Floats, areas: Floats) -> float:
        """The control's terms of the objective."""
        size = abs(self(mean))
        return float(areas @ ((self.alpha / 2 * size + self.beta) * size))

    def sets(self, mean: Floats) -> Indices:
        """The set of each cell. Without sparsity, a cell with p̄ = 0 counts as inactive."""
        sets = (mean < 0).view(np.int8)
        if np.any(self.beta):
            sets[(mean <= self.beta) & (mean >= np.where(self.beta, -self.beta, 1))] = ZERO
        # A bound is reached at p̄ = α bound ± β.
        lower, upper = self.lower, self.upper
        reached = self.alpha * lower + np.where(lower > 0, 1, -1) * self.beta
        sets[mean < np.where(lower == upper, np.inf, reached)] = LOWER
        sets[mean > self.alpha * upper + np.where(upper < 0, -1, 1) * self.beta] = UPPER
        return sets

    def slope(self, sets: Indices) -> Floats:
        return ~self.active(sets) / self.alpha

    @staticmethod
    def active(sets: Indices) -> Mask:
        return sets >= ZERO


@dataclass(frozen=True)
class StateLaw:
    """The state y as a function of z = y + Φ_γ(y), where Φ_γ is the penalty's derivative."""

    gamma: Values
    lower: Values
    upper: Values

    def __call__(self, z: Floats) -> Floats:
        if self.unbounded:
            return z
        inside = np.clip(z, self.lower, self.upper)
        return inside + self.gamma / (1 + self.gamma) * (z - inside)

    @property
    def unbounded(self) -> bool:
        return bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    def inverse(self, y: Floats) -> Floats:
        return y + self.excess(y) / self.gamma

    def excess(self, y: Floats) -> Floats:
        return y - np.clip(y, self.lower, self.upper)

    def cost(self, z: Floats, target: Values, mass: Floats) -> float:
        """The state's terms of the objective."""
        y = self(z)
        return float(mass @ ((y - target) ** 2 + self.excess(y) ** 2 / self.gamma) / 2)

    def sets(self, z: Floats) -> Indices:
        sets = np.full(len(z), NO_SET, np.int8)
        np.putmask(sets, z < self.lower, STATE_LOWER)
        np.putmask(sets, z > self.upper, STATE_UPPER)
        return sets

    def slope(self, sets: Indices) -> Floats:
        return np.where(self.active(sets), self.gamma / (1 + self.gamma), 1)

    @staticmethod
    def active(sets: Indices) -> Mask:
        return sets != NO_SET


def restricted(law: _Law, points: Indices | slice) -> _Law:
    """The law at some of its cells or vertices."""
    values = (getattr(law, field.name) for field in fields(law))
    return type(law)(*(value[points] if np.ndim(value) else value for value in values))


def in_blocks(function: Callable[..., Any], law: _Law, *arrays: Any) -> Iterator[Any]:
    """``function(law, *arrays)`` for one block of points after another.

    The temporaries then stay in cache. For the whole mesh they would set the peak memory.
    """
    for start in range(0, len(arrays[0]) or 1, _BLOCK):
        block = slice(start, start + _BLOCK)
        yield function(restricted(law, block),
                       *(array[block] if np.ndim(array) else array for array in arrays))


def pointwise(function: Callable[..., Any], law: _Law, *arrays: Any, out: Any = None) -> Any:
    """``function(law, *arrays)``, found `in_blocks`."""
    for index, values in enumerate(in_blocks(function, law, *arrays)):
        if out is None:
            out = np.empty(len(arrays[0]), values.dtype)
        out[index * _BLOCK:(index + 1) * _BLOCK] = values
    return out


def as_function(space: Any, values: Any, name: str) -> Any:
    """A Function with these values at the rank's own nodes."""
    function = fd.Function(space, name=name)
    function.dat.data_wo[:] = values
    return function


class ActiveSets(Mapping[str, Any]):
    """Indicator Functions by name, each made when it is first asked for."""

    def __init__(self, control_space: Any, control_sets: Indices, state_space: Any,
                 state_sets: Indices) -> None:
        self._control, self._state = (control_space, control_sets), (state_space, state_sets)
        self._indicators: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        for (space, sets), names in (self._control, CONTROL_SETS), (self._state, STATE_SETS):
            if name in names and name not in self._indicators:
                self._indicators[name] = as_function(space, sets == names.index(name), name)
        return self._indicators[name]

    def __iter__(self) -> Iterator[str]:
        return iter(CONTROL_SETS + STATE_SETS)

    def __len__(self) -> int:
        return len(CONTROL_SETS + STATE_SETS)

    def __repr__(self) -> str:
        return f"ActiveSets({', '.join(self)})"

    def numbered(self) -> dict[str, Any]:
        """Two Functions that hold each point's place in CONTROL_SETS or STATE_SETS, or -1."""
        return {name: as_function(space, sets, name) for name, (space, sets)
                in (("control_sets", self._control), ("state_sets", self._state))}
