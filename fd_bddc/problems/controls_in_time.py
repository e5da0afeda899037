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
    """The layout of the controls in time. One that changes has its entries once for each step.

    Such a control counts as a field. Its entries run step by step. But with groups they run place
    by place, with all steps of one place together, since these form one group.
    """

    def __init__(self, step: Controls, changing: Sequence[Place], lengths: Floats,
                 has_groups: bool) -> None:
        """`step` is the layout of a single step, and `lengths` are the steps' τ."""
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
        """One control's entries, from a row for each step: the transpose of `by_step`.

        So the rows of a static control are added up.
        """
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
        """A row for each step, with that step's numbers: its Real controls, and the multipliers."""
        return np.hstack([*(self.by_step(place, values) for place in self.step.among_numbers),
                          np.tile(values[self.multiplier_entries], (len(self.lengths), 1))])

    def add_numbers(self, rows: Floats, values: Floats) -> None:
        """Add the transpose of `numbers_by_step`, applied to `rows`, to `values`."""
        if not self.comm.rank:
            for place, part in self.step.among_numbers.items():
                values[self.entries[place]] += self.flattened(place, rows[:, part])
            values[self.multiplier_entries] += rows[:, self.step.count - self.multipliers:].sum(0)

    def areas(self) -> Floats:
        return super().areas() * self._lengths_of_entries()

    def law(self, laws: Sequence[ControlLaw]) -> ControlLaw:
        """The law of all steps, from the law of each step or from one that serves them all.

        A static control must meet the bounds of every step.
        """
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
        """τ for each entry of a control that changes, and 1 for the others."""
        lengths = self.lengths[:, None]
        return self.joined([self.flattened(place, lengths.repeat(place.size, axis=1))
                            if place in self.changing else 1.0 for place in self.places], 1.0)

    def _datum(self, name: str, given: Sequence[Values]) -> Values:
        """One attribute of the law for all entries, from its values in each step or in all."""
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
        """One control's values as users see them, with a row for each step if it changes.

        Every rank gets those of a ``Real`` control. Collective.
        """
        part = self.by_step(place, values) if place in self.changing else values[
            self.entries[place]]
        return self.comm.bcast(part) if isinstance(place, NumberSpace) else part
