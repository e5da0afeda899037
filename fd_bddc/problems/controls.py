"""All of a problem's controls, as one array and as Functions in forms."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import firedrake as fd
import numpy as np

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Mesh
from fd_bddc.common.arrays import Floats, Mask, Values, offsets
from fd_bddc.problems.places import NumberSpace, Place


class Controls:
    """The layout of the array of all controls: the *fields*, and then the *numbers*.

    The fields are the DG0 and the continuous controls. The numbers are the components of the
    ``Real`` controls, and after them the multipliers of the constraints' bounds. Only the first
    rank has entries for them. Newton's method treats a multiplier as a control that is maximised
    over.
    """

    def __init__(self, mesh: Mesh, places: Sequence[Place], multipliers: int = 0,
                 is_list: bool = False, repeats: Mapping[Place, int] | None = None) -> None:
        """`multipliers` is their count, and `is_list` says whether the user gave a list.

        A control in `repeats` has its entries so many times, once for each time step. It then
        counts as a field, even if it is ``Real``.
        """
        repeats = repeats or {}
        #: The place of each control, in the user's order.
        self.places, self.is_list, self.multipliers = list(places), is_list, multipliers
        numbers = [p for p in places if isinstance(p, NumberSpace) and p not in repeats]
        self.fields = [place for place in places if place not in numbers]
        self.mesh, self.comm = mesh, mesh.comm
        ordered = self.fields + numbers
        starts = offsets(np.array([p.size * repeats.get(p, 1) for p in ordered])).tolist()
        #: The entries of each control on this rank.
        self.entries = {place: slice(*ends)
                        for place, ends in zip(ordered, pairwise(starts), strict=True)}
        counts = offsets(np.array([place.components for place in numbers], int)).tolist()
        #: Where each ``Real`` control stands among the numbers, on any rank.
        self.among_numbers = {place: slice(*ends)
                              for place, ends in zip(numbers, pairwise(counts), strict=True)}
        #: How many numbers there are.
        self.count = counts[-1] + multipliers
        self.size = starts[-1] + (0 if self.comm.rank else multipliers)
        #: The rank's entries for the numbers, and for the multipliers among them.
        self.number_entries = slice(starts[len(self.fields)], self.size)
        self.multiplier_entries = slice(starts[-1], self.size)

    def __str__(self) -> str:
        return " and on ".join(dict.fromkeys(map(str, self.places)))

    def joined(self, parts: Sequence[Values], multipliers: Values = 0.0) -> Values:
        """One array from the values of each control, in the user's order, and of the multipliers.

        If there is one field and nothing else, its values are returned as they are.
        """
        if len(self.places) == len(self.fields) == 1 and not self.multipliers:
            return parts[0]
        result = np.empty(self.size)
        for place, part in zip(self.places, parts, strict=True):
            result[self.entries[place]] = part if place.size else 0
        if not self.comm.rank:
            result[self.multiplier_entries] = multipliers
        return result

    def parts(self, values: np.ndarray) -> list[np.ndarray]:
        """The inverse of `joined`. All ranks get a ``Real`` control's values. Collective."""
        numbers = self.numbers_of(values)
        return [numbers[self.among_numbers[place]] if place in self.among_numbers
                else values[self.entries[place]] for place in self.places]

    def numbers_of(self, values: np.ndarray | float) -> np.ndarray:
        """The numbers in an array, on all ranks. Collective."""
        if not isinstance(values, np.ndarray):
            return np.full(self.count, values)
        own = values[self.number_entries]
        return self.comm.bcast(own) if self.count else own

    def with_numbers(self, values: Values, numbers: Values) -> Floats:
        """A copy of an array, with its entries for the numbers replaced."""
        result = np.full(self.size, values, float)
        if not self.comm.rank:
            result[self.number_entries] = numbers
        return result

    def spread(self, place: Place, values: Values) -> Values:
        """A value for each of a control's entries, from one for each unknown of its space.

        They are the same here. In time, the values are repeated for each step.
        """
        return values

    def region(self) -> Mask | None:
        """Whether its control acts at each entry, or None if every control acts everywhere."""
        if all(place.region is None for place in self.places):
            return None
        parts = [1.0 if p.region is None else self.spread(p, 1.0 * p.region) for p in self.places]
        return np.asarray(self.joined(parts, 1.0)) > 0

    def areas(self) -> Floats:
        """The weight of each entry in the controls' costs. It is 1 for a number."""
        return np.asarray(self.joined([self.spread(p, p.areas()) for p in self.places], 1.0))


class Symbols:
    """Functions that stand for the controls: one for each field, and a scalar for each number."""

    def __init__(self, controls: Controls) -> None:
        self._controls = controls
        self.fields = [fd.Function(place.space) for place in controls.fields]
        reals = controls.count and fd.FunctionSpace(controls.mesh, "R", 0)
        self.numbers = [fd.Function(reals) for _ in range(controls.count)]

    @property
    def functions(self) -> list[fd.Function]:
        return self.fields + self.numbers

    @property
    def multipliers(self) -> list[fd.Function]:
        return self.numbers[len(self.numbers) - self._controls.multipliers:]

    def __getitem__(self, place: Place) -> Expression:
        """The expression that stands for one of the user's controls."""
        if not isinstance(place, NumberSpace):
            return self.fields[self._controls.fields.index(place)]
        numbers = self.numbers[self._controls.among_numbers[place]]
        return fd.as_vector(numbers) if place.shape else numbers[0]

    def set_fields(self, values: Values) -> None:
        """Give the fields their values, from an array of all controls or from one number."""
        for place, function in zip(self._controls.fields, self.fields, strict=True):
            _firedrake.set_values(function, values[self._controls.entries[place]]
                                  if isinstance(values, np.ndarray) else values)

    def set_numbers(self, values: Values) -> None:
        """Give the numbers their values, from an array of all controls or one number.
        Collective."""
        for function, value in zip(self.numbers, self._controls.numbers_of(values), strict=True):
            _firedrake.set_values(function, float(value))
