"""The controls of all steps, as one array."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from fd_bddc.common.arrays import Floats, Values
from fd_bddc.problems.controls import Controls
from fd_bddc.problems.group_law import GroupLaw
from fd_bddc.problems.laws import ControlLaw
from fd_bddc.problems.places import NumberSpace, Place


class ControlsInTime(Controls):
    """A control that changes has its entries once for each step, and counts as a field.

    They run step by step. With groups they run place by place, so that a group stays together.
    """

    def __init__(self, step: Controls, changing: Sequence[Place], lengths: Floats,
                 has_groups: bool) -> None:
        """`step` is the layout of a single step, and `lengths` are the τ."""
        super().__init__(step.mesh, step.places, step.multipliers, step.is_list,
                         dict.fromkeys(changing, len(lengths)))
        self.step, self.changing, self.lengths = step, list(changing), lengths
        self.has_groups = has_groups

    def by_step(self, place: Place, values: np.ndarray) -> np.ndarray:
        """One control's entries in an array, with a row for each step. It may be a view."""
        part, steps = values[self.entries[place]], len(self.lengths)
        if place not in self.changing:
            return np.tile(part, (steps, 1))
        if self.has_groups:
            part = part.reshape(-1, steps, place.components).swapaxes(0, 1)
        return np.ascontiguousarray(part).reshape(steps, place.size)

    def flattened(self, place: Place, rows: np.ndarray) -> np.ndarray:
        """The inverse of `by_step`. The rows of a static control are added up."""
        if place not in self.changing:
            return rows.sum(axis=0)
        if self.has_groups:
            rows = rows.reshape(len(rows), place.size // place.components,
                                place.components).swapaxes(0, 1)
        return rows.ravel()

    def spread(self, place: Place, values: Values) -> Values:
        if place not in self.changing or not np.ndim(values):
            return values
        return self.flattened(place, np.tile(values, (len(self.lengths), 1)))

    def numbers_by_step(self, values: np.ndarray) -> np.ndarray:
        """`by_step`, for all that are numbers within a step: Real controls and multipliers."""
        return np.hstack([*(self.by_step(place, values) for place in self.step.among_numbers),
                          np.tile(values[self.multiplier_entries], (len(self.lengths), 1))])

    def add_numbers(self, rows: Floats, values: Floats) -> None:
        """Add the transpose of that to `values`."""
        if not self.comm.rank:
            for place, part in self.step.among_numbers.items():
                values[self.entries[place]] += self.flattened(place, rows[:, part])
            values[self.multiplier_entries] += rows[:, self.step.count - self.multipliers:].sum(0)

    def areas(self) -> Floats:
        return super().areas() * self._lengths_of_entries()

    def law(self, laws: Sequence[ControlLaw]) -> ControlLaw:
        """From that of each step, or from one for all. A static control meets all their bounds."""
        values = {field.name: self._datum(field.name, [getattr(law, field.name) for law in laws])
                  for field in fields(ControlLaw)}
        if not self.has_groups:
            return ControlLaw(**values)
        sizes = [place.components * (len(self.lengths) if place in self.changing else 1)
                 for place in self.places]
        places = [np.arange(self.entries[place].stop - self.entries[place].start) % size * 1.0
                  for place, size in zip(self.places, sizes, strict=True)]
        return GroupLaw(**values, leads=np.asarray(self.joined(places)) == 0,
                        weights=self._lengths_of_entries())

    def _lengths_of_entries(self) -> Values:
        lengths = self.lengths[:, None]
        return self.joined([self.flattened(place, lengths.repeat(place.size, axis=1))
                            if place in self.changing else 1.0 for place in self.places], 1.0)

    def _datum(self, name: str, given: Sequence[Values]) -> Values:
        if len(given) == 1 and not np.ndim(given[0]):
            return given[0]
        rows = np.array([np.broadcast_to(values, self.step.size) for values in given], float)
        parts: list[Values] = []
        for place in self.places:
            own = rows[:, self.step.entries[place]]
            if place in self.changing:
                parts.append(self.spread(place, own[0]) if len(own) == 1
                             else self.flattened(place, own))
            else:
                parts.append(own.min(axis=0) if name == "upper" else own.max(axis=0))
        return self.joined(parts, rows[0, self.step.multiplier_entries])

    def on_all_ranks(self, place: Place, values: np.ndarray) -> np.ndarray:
        """A control as users see it: a row for each step if it changes. Collective."""
        part = self.by_step(place, values) if place in self.changing else values[
            self.entries[place]]
        return self.comm.bcast(part) if isinstance(place, NumberSpace) else part
