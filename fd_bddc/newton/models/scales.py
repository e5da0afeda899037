"""The natural sizes of a problem's quantities, which make every decision independent of units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fd_bddc.common.arrays import Floats, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.models.interface import Linearisation, Model


@dataclass(frozen=True, eq=False)
class Scales:
    """What the operators do to smooth functions, field by field and to within a modest factor.

    For one field, with the curvature c, the gain a and the force b, a smooth state y costs about
    (c + α a²/b²) ‖y‖²/2. Several fields are first brought to their natural `units`.
    """

    model: Model
    gains: Floats
    """a: the lowest eigenvalue of each block of A, by equation and field."""
    curvatures: Floats
    """c: J″ for each field, per unit volume."""
    forces: Floats
    """b: the load on each equation from a control of one, per unit volume."""
    shares: Values = 1.0
    """For each equation, the ratio by which a reaction or a Robin term weakens a load's effect."""

    @classmethod
    def probed(cls, linearisation: Linearisation) -> "Scales":
        """Estimate the scales from what the operators do to a constant and to noise."""
        model, count = linearisation.model, len(linearisation.model.fields)
        random, volumes = np.random.default_rng(model.comm.rank), model.by_field(model.mass)
        gains, (curvatures, reactions) = np.zeros((count, count)), np.zeros((2, count))
        roughness = model.roughness()
        for column, field in enumerate(model.fields):
            probe = np.zeros(len(model.mass))
            probe[field] = 1
            smooth, reaction = linearisation.apply(probe, 0.0, 0.0)
            reactions[column] = model.by_field(abs(reaction))[column] / volumes[column]
            probe = probe * random.uniform(-1, 1, len(probe))
            probe[model.fixed] = 0
            rough, image = linearisation.apply(probe, 0.0, 0.0)
            # A misfit of values shows on a constant, and one of gradients on noise.
            curvatures[column] = max(model.by_field(abs(smooth))[column],
                                     model.by_field(abs(rough) / roughness)[column])
            gains[:, column] = _geometric_means(model, abs(image) / model.mass / roughness, column)
        force = linearisation.apply(0.0, 0.0, nearly_constant(random, len(model.areas)))[1]
        # A reaction or a Robin term resists a smooth load too, which the gain on noise misses.
        share = 1 + reactions / np.where(gains.diagonal(), gains.diagonal(), np.inf)
        return cls(model, gains, curvatures / volumes, model.by_field(abs(force)) / volumes / share,
                   share)

    def response(self, load: Floats) -> float:
        """The size of the state that a load gives, in the units of the first field."""
        forces = self.model.by_field(abs(load)) / self.model.by_field(self.model.mass) / self.shares
        return float((forces * self.units[1]).max() / self.units[2])

    @cached_property
    def units(self) -> tuple[Floats, Floats, float]:
        """Units for the fields of the state, for those of the adjoint, and for the Lagrangian.

        In them each block of Newton's matrix has a gain as near to one as it can have. The first
        pass finds powers of two, so that a change of units by such a power changes no digit.
        """
        count, model = len(self.curvatures), self.model
        control = self.forces ** 2 * (model.volume / model.control_volume / model.typical_alpha)
        blocks = np.block([[np.diag(self.curvatures), np.zeros_like(self.gains)],
                           [self.gains, np.diag(control)]])
        rows, columns = np.nonzero(blocks)
        # The first field keeps its unit, and the Lagrangian's takes its place among the unknowns.
        terms = np.eye(2 * count)[rows] + np.eye(2 * count)[columns]
        terms[:, 0] = -1
        # A decides, and the two couplings settle only what it leaves open.
        weights = np.where(rows == columns, parameters.COUPLING_WEIGHT, 1)
        units = np.ones(2 * count)
        for rounded in np.round, np.positive:
            fields = np.append(1, units[1:])
            sizes = blocks[rows, columns] * fields[rows] * fields[columns] / units[0]
            exponents = np.linalg.lstsq(weights[:, None] * terms, -weights * np.log2(sizes))[0]
            units *= 2 ** rounded(exponents + 1 / np.pi * (rounded is np.round))
        return np.append(1, units[1:count]), units[count:], float(units[0])

    @cached_property
    def curvature(self) -> float:
        """c: the largest J″ of any field, in the units of the first field."""
        return float((self.curvatures * self.units[0] ** 2).max())

    @cached_property
    def _control_per_state(self) -> float:
        """a/b: the smooth control that gives a state of one, in the first field's units.

        It is zero if b is.
        """
        force = (self.forces * self.units[1]).max()
        return float(force and self.units[2] / force)

    @cached_property
    def stiffness(self) -> float:
        """c + α a²/b²: the objective's curvature along a smooth state and the control it takes.

        It is in the units of the first field.
        """
        density = self.model.control_volume / self.model.volume
        return (self.curvature + self.model.typical_alpha * self._control_per_state ** 2 * density
                or 1.0)

    @property
    def grid_stiffness(self) -> float:
        """α a²/b² for the roughest state that the mesh has: what it costs to move one vertex."""
        model = self.model
        roughness = model.total(model.roughness()) / model.total(len(model.mass))
        return (model.typical_alpha * (self._control_per_state * roughness) ** 2
                * model.control_volume / model.volume or self.stiffness)

    @property
    def natural_alpha(self) -> float:
        """α + c b²/a²: the objective's curvature along a smooth control."""
        density = self.model.control_volume / self.model.volume
        return (self.stiffness / (self._control_per_state ** 2 * density)
                if self._control_per_state else self.model.typical_alpha)

    def sizes(self, state: Floats, adjoint: Floats) -> tuple[Floats, Floats, float]:
        """The size of each field of a state and of an adjoint, and the objective that is at stake.

        A state's size is its norm without its mean, plus the change that the adjoint would cause. A
        field whose exact values are zero takes its size from the others. The objective *at stake*
        is an estimate of how much of it depends on the controls.
        """
        model, (state_units, adjoint_units, unit) = self.model, self.units
        y = model.norms(model.centred(state)) + parameters.OFFSET_SHARE * model.norms(state)
        p = model.norms(adjoint)
        # If the problem has no solution, the adjoint grows without bound. It must not make the
        # residual look small, so its pull is capped by what J′ can explain.
        pull = min(unit * float((p / adjoint_units).max()), float(
            ((model.first_pull + self.curvatures * model.norms(state)) * state_units).max()))
        energy = float(self.curvatures @ y ** 2) + pull ** 2 / self.stiffness
        least = parameters.LEAST_FIELD * np.sqrt(energy / self.stiffness)
        return (y + state_units * (pull / self.stiffness + least),
                p + adjoint_units * least * self.stiffness / unit, energy)

    def references(self, state: Floats, adjoint: Floats) -> Floats:
        """The sizes of the terms of each equation, against which `dual_norms` are measured."""
        y, p, _ = self.sizes(state, adjoint)
        return np.array([self.curvatures * y + self.gains.T @ p, self.gains @ y])


def nearly_constant(random: np.random.Generator, size: int) -> Floats:
    """A probe of ones with a little noise, in case an operator maps constants to zero."""
    return 1 + random.random(size) / parameters.SIGNAL_TO_NOISE


def _geometric_means(model: Model, values: Floats, own: int) -> Floats:
    """The geometric mean of each field's positive values.

    In such a mean, no stiff or finely meshed part of the domain decides alone. In the fields other
    than `own`, whole rows may cancel, as a pressure's gradient does at the vertices of a quadratic
    velocity. Their round-off is left out.
    """
    largest = np.array([model.largest(values[field]) for field in model.fields])
    ratios = np.empty_like(values)
    for i, (field, size) in enumerate(zip(model.fields, largest, strict=True)):
        is_kept = i == own or values[field] > parameters.NULL_FOUND * size
        ratios[field] = is_kept * values[field] / (size or 1)
    logarithms = np.log(ratios, np.zeros_like(ratios), where=ratios > 0)
    return largest * np.exp(model.by_field(logarithms) / np.maximum(model.by_field(ratios > 0), 1))
