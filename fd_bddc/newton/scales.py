"""The natural sizes of a problem's quantities, which make Newton independent of units."""

from abc import ABC, abstractmethod

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.newton.model import Model
from fd_bddc.problems.datum import Values
from fd_bddc.problems.statement import Tracking


class Scales(ABC):
    """Rough sizes, right to within a modest factor.

    With c the `curvature`, λ the lowest eigenvalue of the state operator, and b the force that a
    unit control exerts, a smooth state y costs about (c + α λ²/b²) ‖y‖²/2.
    """

    curvature: float = 0.0
    """c: J″ per unit volume. It is positive."""
    stiffness: float
    """c + α λ²/b²."""
    control_per_state: float
    """The control that moves the state by 1, or that costs as much if that is smaller."""
    natural_alpha: float
    """The α at which the two terms of the `stiffness` would be equal."""

    @abstractmethod
    def size(self, state: Floats) -> float:
        """The norm of a state, plus that of the state which J asks for."""

    @abstractmethod
    def references(self, state: Floats, adjoint: Floats, lenient: bool = False) -> Floats:
        """The norms against which the `dual_norms` of the two equations' residuals are measured."""

    def update(self) -> None:  # noqa: B027
        """Follow a move of the expansion's point. A linear problem's never moves."""

    def _weigh_control(self, model: Model, misfit: float, eigenvalue_per_force: float) -> None:
        """Find the rest from J″ and λ/b. If J″ is zero, the control's cost sets the curvature."""
        density = model.volume / model.total(model.areas)
        alpha = _mean(model, model.data.control_law.alpha)
        control = float(np.clip(eigenvalue_per_force * density, 0, 1e100))
        self.stiffness = misfit + alpha * control ** 2 / density or 1.0
        self.curvature = self.curvature or misfit or self.stiffness
        self.control_per_state = min(control or np.inf, np.sqrt(self.curvature * density / alpha))
        self.natural_alpha = self.curvature * density / control ** 2 if control > 1e-100 else alpha


class TrackingScales(Scales):
    """Those of the paper's problem, from its coefficients."""

    def __init__(self, model: Model, tracking: Tracking) -> None:
        self._model = model
        diameter = model.volume ** (1 / model.dimension)
        self._weigh_control(model, 1.0, tracking.sigma + tracking.kappa * (np.pi / diameter) ** 2)
        self._force_per_state = self.control_per_state * model.total(model.areas) / model.volume
        self._target = float(np.sqrt(model.total(model.mass * tracking.target ** 2)))

    def size(self, state: Floats) -> float:
        return self._target + float(self._model.norms(state)[0])

    def references(self, state: Floats, adjoint: Floats, lenient: bool = False) -> Floats:
        return self.size(state) * np.array([[1], [self._force_per_state]])


class ProbedScales(Scales):
    """Those of any problem, field by field, from what its operators do to random vectors."""

    def __init__(self, model: Model) -> None:
        self._model, fields = model, model.fields
        random = np.random.default_rng(model.comm.rank)
        self._noise = random.random(len(model.mass)) * 2 - 1
        self._noise[model.data.fixed] = 0
        rough = self._probe()
        volumes = self._sums(model.mass)
        # A misfit of values shows on a constant, and one of gradients on noise.
        smooth = self._sums(abs(model.apply(1.0, 0.0, 0.0)[0]))
        spacing = (model.volume / self._sums(np.ones_like(model.mass))) ** (2 / model.dimension)
        self._curvatures = np.maximum(smooth, rough * spacing * self._per_noise) / volumes
        self._pull = model.dual_norms(model.constant[0])[0]
        driven = self._probe_control()
        stiffness = self._curvatures + (np.arange(len(fields)) == driven) * (
            self.stiffness - self._curvatures.max())
        pulls = self._sums(abs(model.constant[0])) / np.sqrt(volumes)
        #: For each field, the norm of the state that J asks for, and of the one that is affordable.
        self._wanted, self._affordable = (np.divide(pulls, c, np.zeros(len(fields)), where=c > 0)
                                          for c in (self._curvatures, stiffness))

    def update(self) -> None:
        self._probe()
        self._probe_control()

    def size(self, state: Floats) -> float:
        return float(np.linalg.norm(self._model.norms(state) + np.maximum(
            self._affordable, self._wanted)))

    def references(self, state: Floats, adjoint: Floats, lenient: bool = False) -> Floats:
        """Each is the size of the terms of its equation, if state and adjoint were smooth.

        A field whose exact values are zero has no such size. If `lenient`, a reference is at
        least so large that a residual of its size would change the Lagrangian by a thousandth.
        """
        y, p = self._model.norms(state) + 1e-3 * self._affordable, self._model.norms(adjoint)
        own = self._pull + self._curvatures * y
        found = np.array([(own if own.any() else self.curvature * y) + self._eigenvalues.T @ p,
                          self._eigenvalues @ y])
        if lenient:
            return np.maximum(found, 1e-3 * (found[0] @ y) / np.maximum([y, p], 1e-100))
        return found

    @property
    def _per_noise(self) -> float:
        """The Laplacian's lowest eigenvalue on a unit box, over h² times its gain on noise."""
        return 5 / self._model.volume ** (2 / self._model.dimension)

    def _probe(self) -> Floats:
        """Estimate the eigenvalue of each block of the operator. Returns ‖J″ noise‖₁ by field."""
        model, count = self._model, len(self._model.fields)
        self._eigenvalues, rough = np.zeros((count, count)), np.zeros(count)
        for column, field in enumerate(model.fields):
            noise = np.zeros_like(self._noise)
            noise[field] = self._noise[field]
            misfit, operator = model.apply(noise, 0.0, 0.0)
            rough[column] = model.total(abs(misfit[field]))
            # The geometric mean, so that no stiff or finely meshed part decides alone.
            gains = abs(operator) * model.mass ** (2 / model.dimension - 1)
            counts = self._sums(gains > 0)
            logarithms = self._sums(np.log(gains, np.zeros_like(gains), where=gains > 0))
            self._eigenvalues[:, column] = (
                (counts > 0) * np.exp(logarithms / np.maximum(counts, 1)) * self._per_noise)
        return rough

    def _probe_control(self) -> int:
        """Weigh the control. Returns the field whose equation it drives most."""
        model = self._model
        # With a little noise, in case a constant control exerts no force.
        control = 1 + np.random.default_rng(model.comm.rank).random(len(model.areas)) / 100
        forces = self._sums(abs(model.apply(0.0, 0.0, control)[1]))
        driven = int(np.argmax(forces))
        self._weigh_control(model, float(self._curvatures.max()), forces[driven] and (
            self._eigenvalues[driven, driven] * model.total(model.areas) / forces[driven]))
        return driven

    def _sums(self, values: np.ndarray) -> Floats:
        return self._model.comm.allreduce(
            np.array([values[field].sum() for field in self._model.fields], float))


def _mean(model: Model, values: Values) -> float:
    return model.total(values) / model.total(np.size(values))
