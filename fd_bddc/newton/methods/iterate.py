"""Points of the optimality system. They never change, and cache whatever they compute."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fd_bddc.common.arrays import Floats, Indices, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.models.interface import Linearisation, Model, Rows
from fd_bddc.problems.laws import NO_SET, StateLaw, pointwise


@dataclass(frozen=True, eq=False)
class Point:
    """A state, a control and an adjoint, which need not obey the pointwise laws."""

    model: Model
    state: Floats
    control: Floats
    adjoint: Floats
    mean: Floats
    """m at this point, as `Model.means` gives it. The control is optimal if u = law(m)."""

    @cached_property
    def linearisation(self) -> Linearisation:
        return self.model.linearise(self.state, self.control)

    @cached_property
    def rows(self) -> Rows:
        """The residuals −(J′ + Aᵀp) and −F. The first lacks the state's multiplier."""
        return self.model.rows(self.state, self.control, self.adjoint)

    @cached_property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.model.total([row @ row for row in (*self.rows, self.mean)])))

    def defects(self, multiplier: Values) -> Rows:
        """The right-hand side of a Newton system: the `rows`, with a multiplier λ of the state.

        Their parts along unnoticed null vectors, which no step can change, are taken out.
        """
        first, second = self.rows
        if self.model.has_state_bounds:
            first = first - self.model.mass * multiplier
            first[self.model.fixed] = 0
        return self.linearisation.nullspace.spread([first, second])


@dataclass(frozen=True, eq=False)
class Iterate(Point):
    """A point with y = law(z) and u = law(argument). Users are only ever given such points.

    It carries z = y + λ/c, where λ is the multiplier of the state's bounds and c the model's
    `curvature`, because finding λ from y or p would amplify round-off.
    """

    z: Floats
    argument: Floats
    """The value of m from which the control was computed.

    Mostly it is the very array `mean`. It differs after a guess has set the control, after a step
    of a bilinear problem, and under an implicit law, where the `lag` then counts as a residual.
    """

    @classmethod
    def of(cls, model: Model, z: Floats, adjoint: Floats, mean: Floats,
           argument: Floats | None = None, near: Floats | None = None) -> "Iterate":
        """The iterate whose state follows from z, and whose control follows from `argument`.

        `argument` defaults to `mean`. Under an implicit law that is the only use of `mean`, which
        is then computed anew for the control.

        With a tiny α, the argument's last digit is worth many digits of the control. So where the
        control is free, these are taken from `near`, as far as the argument's round-off allows.
        """
        argument, law = mean if argument is None else argument, model.control_law
        control = pointwise(type(law).__call__, law, argument)
        if near is not None:
            doubt = parameters.ROUND_OFF * abs(argument) * law.slope(law.sets(argument))
            control = np.clip(near, np.maximum(control - doubt, law.lower),
                              np.minimum(control + doubt, law.upper))
        state = state_of(model, z)
        if model.is_implicit:
            mean = model.means(state, control, adjoint)
        return cls(model, state, control, adjoint, mean, z, argument)

    @classmethod
    def guessed(cls, model: Model, state: Floats, adjoint: Floats,
                multiplier: Floats | None = None, control: Floats | None = None) -> "Iterate":
        """The iterate for a guess of the state and the adjoint. The state must meet its bcs.

        Without a `multiplier` for the state's bounds, the penalty's derivative is taken. `control`
        matters only under an implicit law. It must lie within its bounds, and defaults to the
        model's `idle_control`.
        """
        law = model.state_law
        z = pointwise(StateLaw.inverse, law, state) if model.has_state_bounds else state
        if multiplier is not None:
            held = state - law.excess(state) + (1 + law.gamma) * multiplier / model.curvature
            held[model.fixed] = z[model.fixed]
            z = held
        if not model.is_implicit:
            return cls.of(model, z, adjoint, model.means(state_of(model, z), 0.0, adjoint))
        control = model.idle_control() if control is None else control
        mean = model.means(state_of(model, z), control, adjoint)
        return cls.of(model, z, adjoint, np.where(
            model.pointwise, mean, model.control_law.argument_for(control, mean)), near=control)

    def with_control(self, control: Floats) -> "Iterate":
        """This iterate with the control of a guess, and an `argument` that gives that control."""
        law = self.model.control_law
        control = np.clip(control, law.lower, law.upper)
        return Iterate.of(self.model, self.z, self.adjoint, self.mean,
                          law.argument_for(control, self.mean), near=control)

    @property
    def lawful(self) -> "Iterate":
        """This iterate with u = law(mean). Under an implicit law it is returned as it is."""
        if self.argument is self.mean or self.model.is_implicit:
            return self
        return Iterate.of(self.model, self.z, self.adjoint, self.mean, near=self.control)

    @property
    def multiplier(self) -> Values:
        """λ, the multiplier of the state's bounds."""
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
        return pointwise(type(law := self.model.control_law).sets, law, self.argument)

    @cached_property
    def references(self) -> Floats:
        """The size of the terms of each equation and field, by which its residual is divided."""
        return self.linearisation.scales.references(self.state, self.adjoint)

    @cached_property
    def lag(self) -> Floats:
        """α (law(m) − u): the residual of the control's law, in the units of m."""
        law = self.model.control_law
        return law.alpha * (pointwise(type(law).__call__, law, self.mean) - self.control)

    @cached_property
    def pull_size(self) -> float:
        """The reference for the `lag`: the norm at which it would be worth the whole objective."""
        model, energy = self.model, self.linearisation.scales.sizes(self.state, self.adjoint)[2]
        return float(np.sqrt(energy * model.typical_alpha)
                     + model.typical_alpha * model.control_norm(model.primal(self.control)))

    def relative_lag(self, lag: Floats) -> float:
        """The norm of a `lag` over its reference.

        Large multipliers of constraints bring large terms into the controls' entries, and so raise
        the reference of these. That of the multipliers' own entries stays, or a multiplier that
        grows without bound would excuse the violation of its constraint.
        """
        model, size, primal = self.model, self.pull_size, self.model.primal
        terms = model.typical_alpha ** 0.5 * model.control_norm(self.control - primal(self.control))
        norms = [model.control_norm(part) for part in (primal(lag), lag - primal(lag))]
        return relative(np.array(norms), np.array([size + terms, size]))

    @cached_property
    def residual(self) -> float:
        """The relative residual of the two equations, and of an implicit law."""
        if not self.is_finite:
            return np.inf
        found = relative(self.model.dual_norms(*self.defects(self.multiplier)), self.references)
        return float(np.hypot(found, self.relative_lag(self.lag) if self.model.is_implicit else 0))

    def changes_from(self, other: "Iterate") -> float:
        """How many cells and vertices are in another active set than in `other`."""
        return self.model.total(np.count_nonzero(self.control_sets != other.control_sets)
                                + np.count_nonzero(self.state_sets != other.state_sets))


def state_of(model: Model, z: Floats) -> Floats:
    """y = law(z)."""
    return pointwise(StateLaw.__call__, model.state_law, z) if model.has_state_bounds else z


def relative(norms: Floats, references: Floats) -> float:
    """The Euclidean norm of norms/references. A positive norm with no reference counts as 1."""
    return float(np.hypot.reduce(
        np.divide(norms, references, np.sign(norms), where=references > 0).ravel()))
