"""Points of the optimality system. They are values: whatever they compute, they keep."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fd_bddc.common.arrays import Floats, Indices, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.models.interface import Linearisation, Model, Rows
from fd_bddc.problems.laws import NO_SET, ControlLaw, StateLaw, pointwise


@dataclass(frozen=True, eq=False)
class Point:
    """Any state, control and adjoint."""

    model: Model
    state: Floats
    control: Floats
    adjoint: Floats
    mean: Floats
    """The model's `means` of that state and adjoint."""

    @cached_property
    def linearisation(self) -> Linearisation:
        return self.model.linearise(self.state, self.control)

    @cached_property
    def rows(self) -> Rows:
        """−(J′ + Aᵀp) and −F, without the state's multiplier."""
        return self.model.rows(self.state, self.control, self.adjoint)

    @cached_property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.model.total([row @ row for row in (*self.rows, self.mean)])))

    def defects(self, multiplier: Values) -> Rows:
        """The right-hand side of a Newton system: the rows with a multiplier λ of the state."""
        first, second = self.rows
        if self.model.has_state_bounds:
            first = first - self.model.mass * multiplier
            first[self.model.fixed] = 0
        return self.linearisation.nullspace.spread([first, second])


@dataclass(frozen=True, eq=False)
class Iterate(Point):
    """A point whose state and control follow their pointwise laws. Only such a point is returned.

    It carries z = y + λ/c, because finding the multiplier λ from y or p would amplify round-off.
    """

    z: Floats
    argument: Floats
    """That of the control's law. It is the `mean`, except within a nonlinear problem's solve."""

    @classmethod
    def of(cls, model: Model, z: Floats, adjoint: Floats, mean: Floats,
           argument: Floats | None = None, near: Floats | None = None) -> "Iterate":
        """With a tiny α, the last digit of the argument is worth many of the control's. Those are
        taken from the control `near`, where that is free and agrees with the law."""
        argument, law = mean if argument is None else argument, model.control_law
        control = pointwise(ControlLaw.__call__, law, argument)
        if near is not None:
            doubt = parameters.ROUND_OFF * abs(argument) * law.slope(law.sets(argument))
            control = np.clip(near, np.maximum(control - doubt, law.lower),
                              np.minimum(control + doubt, law.upper))
        return cls(model, state_of(model, z), control, adjoint, mean, z, argument)

    @classmethod
    def guessed(cls, model: Model, state: Floats, adjoint: Floats,
                multiplier: Floats | None = None) -> "Iterate":
        """Without a multiplier, the penalty's is taken. The state must meet its conditions."""
        law = model.state_law
        z = pointwise(StateLaw.inverse, law, state) if model.has_state_bounds else state
        if multiplier is not None:
            held = state - law.excess(state) + (1 + law.gamma) * multiplier / model.curvature
            held[model.fixed] = z[model.fixed]
            z = held
        return cls.of(model, z, adjoint, model.means(state_of(model, z), adjoint))

    def with_control(self, control: Floats) -> "Iterate":
        """This iterate, but with the control of a guess. The law's argument then lags behind."""
        law = self.model.control_law
        control = np.clip(control, law.lower, law.upper)
        return Iterate.of(self.model, self.z, self.adjoint, self.mean, np.where(
            control == self.control, self.mean, law.inverse(control)), near=control)

    @property
    def lawful(self) -> "Iterate":
        """This iterate, with the control that its own state and adjoint ask for."""
        if self.argument is self.mean:
            return self
        return Iterate.of(self.model, self.z, self.adjoint, self.mean, near=self.control)

    @property
    def multiplier(self) -> Values:
        model = self.model
        if not model.has_state_bounds:
            return 0.0
        return model.curvature * pointwise(StateLaw.multiplier, model.state_law, self.z)

    @cached_property
    def state_sets(self) -> Indices:
        if not self.model.has_state_bounds:
            return np.full(len(self.z), NO_SET, np.int8)
        return pointwise(StateLaw.sets, self.model.state_law, self.z)

    @cached_property
    def control_sets(self) -> Indices:
        return pointwise(ControlLaw.sets, self.model.control_law, self.argument)

    @cached_property
    def references(self) -> Floats:
        return self.linearisation.scales.references(self.state, self.adjoint)

    @cached_property
    def residual(self) -> float:
        """The relative residual of the two equations."""
        if not self.is_finite:
            return np.inf
        return relative(self.model.dual_norms(*self.defects(self.multiplier)), self.references)

    def changes_from(self, other: "Iterate") -> float:
        """How many points are in another set."""
        return self.model.total(np.count_nonzero(self.control_sets != other.control_sets)
                                + np.count_nonzero(self.state_sets != other.state_sets))


def state_of(model: Model, z: Floats) -> Floats:
    return pointwise(StateLaw.__call__, model.state_law, z) if model.has_state_bounds else z


def relative(norms: Floats, references: Floats) -> float:
    """The Euclidean norm of their ratios. A norm that has no reference yet counts as 1."""
    return float(np.hypot.reduce(
        np.divide(norms, references, np.sign(norms), where=references > 0).ravel()))
