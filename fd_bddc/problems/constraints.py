"""Bounds on functionals of the state and the controls."""

from collections.abc import Sequence

import numpy as np
import ufl

from fd_bddc._firedrake import Mesh
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.problems.datum import describe
from fd_bddc.problems.given import Given
from fd_bddc.problems.pointwise_data import bounds_of, sample_bounds
from fd_bddc.problems.sampling import is_number, number_values


class CheckedConstraints:
    """The checked triples (G, lower, upper), and the multipliers of their bounds.

    Each finite bound b of a G has a multiplier λ, which adds λ (G − b) to the Lagrangian. That of
    an upper bound is positive or zero, and that of a lower bound negative or zero. If the two
    bounds are equal, the upper one's multiplier may have either sign, and the other is held at
    zero.
    """

    def __init__(self, given: object, mesh: Mesh) -> None:
        given = () if given is None else given
        remedy = "Give a list of triples (G, lower, upper), with None for a missing bound."
        if not isinstance(given, Sequence) or isinstance(given, str):
            raise ValueError(f"constraints = {describe(given)} is not a list. {remedy}")
        self.functionals: list[Given] = []
        self._bounds = []
        for number, triple in enumerate(given):
            name = f"constraints[{number}]"
            if not (isinstance(triple, tuple | list) and len(triple) == 3):
                raise ValueError(f"{name} = {describe(triple)} is not a triple. {remedy}")
            G, *pair = triple
            if isinstance(G, ufl.core.expr.Expr) and (G.ufl_shape or not is_number(G)):
                raise ValueError(f"{name}[0] = {describe(G)} is not one number. Give an integral "
                                 "such as y * dx, or a scalar expression of Real controls alone.")
            self.functionals.append(Given(f"{name}[0]", G, may_be_number=True))
            self._bounds.append(bounds_of(name, (pair[0], pair[1]), (mesh,), first=1))
            for bound in self._bounds[-1]:
                if not is_number(bound.expression):
                    raise ValueError(f"{bound.name} = {bound} varies in space. Give a number, a "
                                     "Constant or None.")
        slots = [(number, side) for number, pair in enumerate(self._bounds)
                 for side, bound in enumerate(pair) if not bound.is_infinite()]
        #: For each multiplier, the index of its constraint.
        self.owners: Indices = np.array([number for number, _ in slots], int)
        #: For each multiplier, its b.
        self.bounds = tuple(self._bounds[number][side] for number, side in slots)
        self._is_upper = np.array([side for _, side in slots], bool)

    def read(self) -> tuple[Floats, tuple[Floats, Floats]]:
        """For each multiplier λ, the present value of its b, and the bounds on λ. Collective."""
        ends = np.array([np.hstack(sample_bounds(pair, (number_values,) * 2))
                         for pair in self._bounds]).reshape(-1, 2)
        (lower, upper), is_upper = ends[self.owners].T, self._is_upper
        bound, equal = np.where(is_upper, upper, lower), lower == upper
        exists = np.isfinite(bound) & (is_upper | ~equal)
        return np.where(exists, bound, 0), (np.where(exists & (equal | ~is_upper), -np.inf, 0),
                                            np.where(exists & is_upper, np.inf, 0))
