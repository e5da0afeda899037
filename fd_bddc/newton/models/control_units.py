"""Brings controls of any kind and unit to one scale, so that the methods see them all alike."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fd_bddc.common.arrays import Floats, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.models.interface import roughness_of
from fd_bddc.newton.models.scales import nearly_constant
from fd_bddc.problems.laws import ControlLaw
from fd_bddc.problems.places import Place, VertexSpace

if TYPE_CHECKING:
    from fd_bddc.newton.models.stated import StatedLinearisation, StatedModel


@dataclass(frozen=True, eq=False)
class ControlUnits:
    """The scaling between the model's controls and the user's. By default they are the same.

    Once the units are `calibrated`, the `areas` of each control add up to the domain's volume, and
    the objective's curvature along each control is about one.
    """

    units: Values = 1.0
    """The user's value for a value of 1 in the model. Powers of two keep the bounds exact."""
    weights: Values = 1.0
    """The model's `areas` over the user's."""
    shift: Values = 0.0
    """A c that is added to α in the law, while c u is added to the law's argument m.

    That changes no solution, but gives a law to a control with α = 0. And if m depends on u far
    more strongly than αu does, it keeps the law from amplifying an error of u.
    """
    signs: Values = 1.0
    """−1 for a multiplier, over which the Lagrangian is maximised, and 1 for a control."""
    alphas: tuple[float, ...] = ()
    """For each of the user's controls, the cost of a smooth one, as an α in the model's units."""

    def law(self, law: ControlLaw) -> ControlLaw:
        """The controls' law in the model's units, from that in the user's."""
        if not any(map(np.ndim, (self.units, self.shift))):
            return law
        alpha = law.alpha * self.units ** 2 / self.weights
        return replace(law, alpha=alpha + self.shift, beta=law.beta * self.units / self.weights,
                       lower=law.lower / self.units, upper=law.upper / self.units,
                       target=alpha / (alpha + self.shift) * law.target / self.units)

    def user_control(self, control: Values) -> Values:
        """A control in the user's units, from one in the model's."""
        return control * self.units if np.ndim(self.units) and np.any(control) else control

    def user_means(self, means: Floats) -> Floats:
        """m in the user's units, from m in the model's."""
        return means * (self.weights / self.units) if np.ndim(self.units) else means

    @classmethod
    def provisional(cls, model: "StatedModel") -> "ControlUnits":
        """The user's own units, with a shift where α = 0, so that the model can be probed."""
        controls, alpha = model.controls, model.data.control_law.alpha
        ones = np.ones(controls.size)
        return cls(ones, ones, ones * (alpha == 0),
                   controls.joined([1.0] * len(controls.places), -1.0))

    @classmethod
    def calibrated(cls, linearisation: "StatedLinearisation") -> "ControlUnits":
        """The units in which a smooth change of each control has a curvature of about one.

        That curvature is the control's own, from α and J, plus that of the state which it gives.
        The multipliers' units depend on the result, and are left to `with_multipliers`.
        """
        model, old = linearisation.model, linearisation.model.units
        controls, volume = model.controls, model.volume
        areas, alpha = model.user_areas, model.data.control_law.alpha + 0 * model.areas
        units, weights, shift = np.ones((3, controls.size))
        alphas = []
        for place in controls.places:
            part = controls.entries[place]
            w = areas[part] * (1 if place.region is None
                               else controls.spread(place, 1.0 * place.region))
            size = model.total(w) or 1
            smooth, rough = _curvatures(linearisation, place)
            own = model.total(w @ (alpha[part] + smooth)) / size
            natural = (own + _through_state(linearisation, place) / size
                       or _if_decisive(linearisation, place) / size)
            units[part] = unit = _power_of_two(volume / (natural * size))
            weights[part] = weight = volume / size
            if place in controls.among_numbers:
                own = rough = natural
            elif isinstance(place, VertexSpace) or model.is_flat(place):
                rough = rough + natural * (alpha[part] == 0)
            else:
                rough = rough + natural  # The adjoint and the multipliers may yet add curvature.
            shift[part] = rough * unit ** 2 / weight
            alphas.append((own or parameters.TINY_ALPHA * natural) * unit ** 2 / weight)
        weights[controls.multiplier_entries] = volume
        return cls(units, weights, shift, old.signs, tuple(alphas))

    def with_multipliers(self, linearisation: "StatedLinearisation") -> "ControlUnits":
        """These units, with one for each multiplier of a constraint that makes its curvature one.

        A multiplier's curvature is the change of G that a change of the multiplier causes, through
        the controls and the state. The linearisation's model must already have these units.
        """
        model, scales = linearisation.model, linearisation.scales
        controls, zero, control = model.controls, 0 * model.mass, model.idle_control()
        excess = controls.numbers_of(model.means(model.first_state, control, zero))
        energy = (scales.sizes(model.first_state, zero)[2]
                  + np.sum((model.first_pull * scales.units[0]) ** 2) / scales.stiffness)
        units = controls.numbers_of(self.units).copy()
        for slot in range(controls.count - controls.multipliers, controls.count):
            probe = controls.with_numbers(0.0, np.eye(controls.count)[slot])
            pull = model.by_field(abs(linearisation.apply(0.0, 0.0, probe)[0])) @ scales.units[0]
            curvature = (model.control_norm(model.primal(linearisation.means(0.0, 0.0, probe))) ** 2
                         + pull ** 2 / (scales.stiffness * model.volume))
            # A G such as ‖u‖² has no slope at zero, but gains one on the way to its bound.
            if not model.has_affine_constraints and (distance := model.volume * abs(excess[slot])):
                multiplier = (energy or model.volume) / distance
                curvature += 2 * distance / multiplier * _bend(linearisation, multiplier * probe)
            units[slot] = _power_of_two(model.volume / float(curvature or 1))
        return replace(self, units=controls.with_numbers(self.units, units))


def _power_of_two(square: float) -> float:
    """The power of two that is about the square root of `square`.

    The offset 1/π keeps round numbers away from a tie, which round-off would decide.
    """
    return float(2 ** np.round(np.log2(square) / 2 + 1 / np.pi))


def _probe(model: "StatedModel", part: slice, values: Values) -> Floats:
    """A change of the entries `part` in the model's units, from `values` in the user's."""
    probe = np.zeros(len(model.areas))
    probe[part] = values
    return probe / model.units.units


def _hessian(linearisation: "StatedLinearisation", probe: Floats) -> Floats:
    """The Lagrangian's second derivative by the controls times a `probe`, in the user's m."""
    units = linearisation.model.units
    return units.user_means(units.shift * probe - linearisation.means(0.0, 0.0, probe))


def _curvatures(linearisation: "StatedLinearisation", place: Place) -> tuple[Values, Values]:
    """The curvature that J and F add to a control's α: for a smooth change, and for one entry's.

    The two differ only for a continuous control, which may have an H¹ cost.
    """
    model = linearisation.model
    part = model.controls.entries[place]
    if not model.is_implicit:
        return 0.0, 0.0
    smooth = abs(_hessian(linearisation, _probe(model, part, 1.0))[part])
    if not isinstance(place, VertexSpace):
        return smooth, smooth
    rough = np.maximum(abs(model.diagonal(linearisation, place)) / model.user_areas[part], smooth)
    w = place.areas()
    roughness = model.controls.spread(
        place, roughness_of(model.total(w) / place.components / w, place.dimension))
    return np.maximum(smooth, rough / np.maximum(roughness, 1)), rough


def _bend(linearisation: "StatedLinearisation", multipliers: Floats) -> float:
    """The curvature that some multipliers add to the Lagrangian, through nonlinear constraints.

    It is taken along a smooth state and a smooth control, each of a size that now has the curvature
    one.
    """
    model, scales = linearisation.model, linearisation.scales
    other = model.linearise(model.first_state, model.idle_control() + multipliers)
    dy = nearly_constant(np.random.default_rng(model.comm.rank), len(model.mass))
    for field, unit in zip(model.fields, scales.units[0], strict=True):
        dy[field] *= unit / np.sqrt(scales.stiffness)
    du = np.ones(len(model.areas))
    return sum(abs(other.curvature(*step) - linearisation.curvature(*step))
               for step in ((dy, 0 * du), (0 * dy, du))) / model.volume


def _if_decisive(linearisation: "StatedLinearisation", place: Place) -> float:
    """A guess of the objective's curvature along a control that has no effect yet.

    Such is the position of a source whose strength is still zero. The guess is that a change of the
    control by its own size would be worth all of J.
    """
    model, scales = linearisation.model, linearisation.scales
    law, part = model.data.control_law, model.controls.entries[place]
    sizes = abs(np.array(np.broadcast_arrays(
        model.units.user_control(model.idle_control()), law.lower, law.upper))[:, part])
    size = model.largest(sizes[0]) or model.largest(sizes[np.isfinite(sizes)]) or 1
    pull = np.sum((model.first_pull * scales.units[0]) ** 2)
    return float(scales.curvature and pull / scales.curvature or 1) / size ** 2


def _through_state(linearisation: "StatedLinearisation", place: Place) -> float:
    """J″ along the state that results if this control is one everywhere."""
    model, scales = linearisation.model, linearisation.scales
    part = model.controls.entries[place]
    ones = nearly_constant(np.random.default_rng(model.comm.rank), part.stop - part.start)
    force = linearisation.apply(0.0, 0.0, _probe(model, part, ones))[1]
    return scales.curvature * scales.response(force) ** 2 * model.volume
