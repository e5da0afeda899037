"""What the two ways of stating a control problem share: the pointwise costs and bounds."""

from functools import partial

import numpy as np

from fd_bddc._firedrake import Mesh, Space
from fd_bddc.common.arrays import Mask
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.datum import Datum, Sampler, Values, describe
from fd_bddc.problems.laws import ControlLaw, StateLaw
from fd_bddc.problems.sampling import at_vertices
from fd_bddc.problems.statement import Statement

Bounds = tuple[object, object]


class Problem:
    """A control problem that `SemismoothNewton` can solve."""

    V: Space
    """The state's space."""
    _statement: Statement
    _pointwise: "PointwiseData"

    def __repr__(self) -> str:
        """A summary. It does not communicate, so one rank alone may print it."""
        fields = " × ".join(
            f"{V.ufl_element().family()} {V.ufl_element().degree()}"
            + (f" with {V.block_size} components" if V.value_shape else "") for V in self.V)
        return (f"{type(self).__name__}(state in {fields} on {self.V[0].mesh().ufl_cell()} cells, "
                f"control on {self._statement.control_space}, {self._pointwise})")


class PointwiseData:
    """α, β, u_d and the bounds of the control, and γ and the bounds of the state."""

    def __init__(self, V: Space, control: ControlSpace, *, alpha: object, beta: object,
                 control_bounds: Bounds, control_target: object, state_bounds: Bounds,
                 gamma: object) -> None:
        self._V, self._control = V, control
        self.inputs = (alpha, beta, control_bounds, control_target, state_bounds, gamma)
        on_mesh, on_control = (V[0].mesh(),), (V[0].mesh(), control.mesh)
        self.alpha = Datum("alpha", alpha, on_control, control.shape)
        self._beta = Datum("beta", beta, on_control, control.shape)
        self._target = Datum("control_target", control_target, on_control, control.shape)
        self._control_bounds = _bounds("control_bounds", control_bounds, on_control, control.shape)
        self._state_bounds = _bounds("state_bounds", state_bounds, on_mesh)
        self.gamma = None if gamma is None else Datum("gamma", gamma, on_mesh)
        #: Whether the state may be bounded, now or after a Constant has changed.
        self.bounds_state = not all(bound.is_infinite() for bound in self._state_bounds)
        self.uniform_gamma = self.gamma.uniform if self.gamma and self.bounds_state else None

    def __str__(self) -> str:
        words = [f"alpha={self.alpha}"]
        words += [f"{d.name}={d}" for d in (self._beta, self._target) if not d.is_zero()]
        for name, pair in ("control", self._control_bounds), ("state", self._state_bounds):
            if not all(bound.is_infinite() for bound in pair):
                words.append(f"{name}_bounds=({pair[0]}, {pair[1]})")
        return ", ".join(words + [f"gamma={self.gamma}"] * (self.gamma is not None))

    def control_law(self) -> ControlLaw:
        control = self._control
        control.follow_coordinates()
        bounds = _sample(self._control_bounds, (control.at_centres,) * 2, control.region)
        target = self._target.checked(control.at_centres)
        if control.region is not None and np.any(target):
            target = np.where(control.region, target, 0)
        return ControlLaw(self.alpha.checked(control.at_centres, "positive"),
                          self._beta.checked(control.at_centres, "zero or positive"),
                          *bounds, target)

    def state_law(self) -> StateLaw:
        nodal = partial(at_vertices, self._V)
        bounds = _sample(self._state_bounds,
                         (partial(nodal, keep="highest"), partial(nodal, keep="lowest")))
        if self.gamma is None:
            for bound, values in zip(self._state_bounds, bounds, strict=True):
                bound.require(values, np.isinf(values), "None unless gamma is given. Pass "
                              "gamma=0 for an exact bound, or gamma > 0 for a penalty")
        gamma = self.gamma.checked(nodal, "zero or positive") if self.gamma else 1.0
        return StateLaw(gamma if self.bounds_state else 1.0, *bounds)


def _bounds(name: str, pair: Bounds, meshes: tuple[Mesh, ...],
            shape: tuple[int, ...] = ()) -> tuple[Datum, Datum]:
    if not (isinstance(pair, tuple | list | np.ndarray) and np.iterable(pair) and len(pair) == 2):
        raise ValueError(f"{name} = {describe(pair)} is not a pair. Give (lower, upper), with "
                         "None for a missing bound.")

    def filled(bound: object, missing: float) -> object:
        if isinstance(bound, tuple | list):
            return [filled(component, missing) for component in bound]
        return missing if bound is None else bound

    return (Datum(f"{name}[0]", filled(pair[0], -np.inf), meshes, shape),
            Datum(f"{name}[1]", filled(pair[1], np.inf), meshes, shape))


def _sample(bounds: tuple[Datum, Datum], samplers: tuple[Sampler, ...],
            region: Mask | None = None) -> tuple[Values, Values]:
    """The values of two bounds, both of which are zero outside `region`."""
    lower, upper = (bound.sample(at) for bound, at in zip(bounds, samplers, strict=True))
    if region is not None:
        lower, upper = np.where(region, lower, 0), np.where(region, upper, 0)
    bounds[0].require(lower, lower < np.inf, "finite, or None or -inf for no bound")
    bounds[1].require(upper, upper > -np.inf, "finite, or None or inf for no bound")
    bounds[0].require(lower, lower <= upper,
                      f"at most {bounds[1].name} = {bounds[1]}: the bounds cross")
    return lower, upper
