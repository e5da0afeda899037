"""The pointwise costs and bounds, which all ways of stating a control problem share."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from fd_bddc._firedrake import Mesh, Space
from fd_bddc.common.arrays import Floats, Mask, Values
from fd_bddc.options import check_choice
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.controls import Controls
from fd_bddc.problems.datum import Datum, Sampler, describe
from fd_bddc.problems.group_law import GroupLaw
from fd_bddc.problems.laws import ControlLaw, StateLaw
from fd_bddc.problems.places import NumberSpace, Place
from fd_bddc.problems.sampling import at_vertices, is_number

Bounds = tuple[object, object]


class PointwiseData:
    """α, β, u_d and the bounds of each control, and γ and the bounds of the state."""

    def __init__(self, V: Space, controls: Controls, keys: Sequence[fd.Function] = (), *,
                 state_bounds: Bounds, gamma: object, sparsity: str = "components",
                 **of_controls: object) -> None:
        """The arguments `of_controls` may be dicts, whose `keys` are the user's controls."""
        check_choice("sparsity", sparsity, ("components", "groups"))
        self._V, self._controls, on_mesh = V, controls, (V[0].mesh(),)
        self.has_groups = sparsity == "groups" and any(p.components > 1 for p in controls.places)
        given = {name: _by_control(name, value, keys, len(controls.places))
                 for name, value in of_controls.items()}
        values = [value for pairs in given.values() for _, value in pairs]
        #: The data as they were given: those of the controls, the state's bounds, and γ.
        self.inputs = values, state_bounds, gamma
        self._costs = [_Costs(on_mesh[0], place, self.has_groups,
                              **{name: pairs[i] for name, pairs in given.items()})
                       for i, place in enumerate(controls.places)]
        self.uniform_alpha = len(self._costs) == 1 and self._costs[0].alpha.uniform
        self._state_bounds = bounds_of("state_bounds", state_bounds, on_mesh)
        self.gamma = None if gamma is None else Datum("gamma", gamma, on_mesh)
        #: Whether the state may be bounded, now or after a Constant has changed.
        self.bounds_state = not all(bound.is_infinite() for bound in self._state_bounds)
        self.uniform_gamma = self.gamma.uniform if self.gamma and self.bounds_state else None

    @property
    def of_controls(self) -> list[dict[str, Datum]]:
        """The data of each control, by their names in its `ControlLaw`."""
        return [costs.data for costs in self._costs]

    @property
    def of_state(self) -> dict[str, Datum]:
        """The state's bounds and γ by name, if the state may be bounded."""
        if not (self.bounds_state and self.gamma):
            return {}
        lower, upper = self._state_bounds
        return {"state_lower": lower, "state_upper": upper, "gamma": self.gamma}

    def __str__(self) -> str:
        words = list(dict.fromkeys(word for costs in self._costs for word in costs.words()))
        words += _words("state_bounds", self._state_bounds)
        return ", ".join(words + [f"gamma={self.gamma}"] * (self.gamma is not None))

    def control_law(self, multiplier_bounds: tuple[Floats, Floats] | None = None) -> ControlLaw:
        """The law of all controls. The constraints' multipliers get their bounds, and no cost."""
        controls, laws = self._controls, [costs.law() for costs in self._costs]
        ends = dict(zip(("lower", "upper"), multiplier_bounds or (), strict=False))
        values: dict[str, Any] = {
            field.name: controls.joined([getattr(law, field.name) for law in laws],
                                        ends.get(field.name, 0.0)) for field in fields(ControlLaw)}
        if not self.has_groups:
            return ControlLaw(**values)
        return GroupLaw(**values, leads=np.asarray(controls.joined(
            [np.arange(p.size) % p.components * 1.0 for p in controls.places])) == 0)

    def state_law(self) -> StateLaw:
        nodal = partial(at_vertices, self._V)
        bounds = sample_bounds(self._state_bounds,
                               (partial(nodal, keep="highest"), partial(nodal, keep="lowest")))
        if self.gamma is None:
            for bound, values in zip(self._state_bounds, bounds, strict=True):
                bound.require(values, np.isinf(values), "None unless gamma is given. Pass "
                              "gamma=0 for an exact bound, or gamma > 0 for a penalty")
        gamma = self.gamma.checked(nodal, "zero or positive") if self.gamma else 1.0
        return StateLaw(gamma if self.bounds_state else 1.0, *bounds)


class _Costs:
    """The data of one control. Each comes with the name that it has in messages."""

    def __init__(self, mesh: Mesh, place: Place, has_groups: bool, *, alpha: tuple[str, object],
                 beta: tuple[str, object], control_target: tuple[str, object],
                 control_bounds: tuple[str, Any]) -> None:
        self._place, meshes = place, (mesh, place.mesh)
        self.alpha, self._beta, self._target = (
            Datum(*given, meshes, place.shape) for given in (alpha, beta, control_target))
        self._name, pair = control_bounds
        self._bounds = bounds_of(self._name, pair, meshes, place.shape)
        if has_groups and self._beta.expression.ufl_shape:
            raise ValueError(f'{beta[0]} = {self._beta} is a vector, but with sparsity="groups" it '
                             "weighs the norm of a whole vector. Give a scalar.")
        self.data = {"alpha": self.alpha, "beta": self._beta, "target": self._target,
                     "lower": self._bounds[0], "upper": self._bounds[1]}
        for datum in self.data.values():
            if isinstance(place, NumberSpace) and not is_number(datum.expression):
                raise ValueError(f"{datum.name} = {datum} varies in space, but a Real control is "
                                 "one number. Give that control a number or a Constant, in a dict "
                                 "by control.")

    def words(self) -> list[str]:
        return [f"{datum.name}={datum}" for datum in (self.alpha, self._beta, self._target)
                if not datum.is_zero()] + _words(self._name, self._bounds)

    def law(self) -> ControlLaw:
        place, sample = self._place, self._place.sample
        place.follow_coordinates()
        bounds = sample_bounds(self._bounds, (sample, sample), place.region)
        target = self._target.checked(sample)
        if place.region is not None and np.any(target):
            target = np.where(place.region, target, 0)
        alpha = self.alpha.checked(sample, "zero or positive")
        if isinstance(place, ControlSpace):
            self.alpha.require(alpha, alpha > 0, "positive. A DG0 control needs that cost to have "
                               "an optimum: give it one, or use a Real or a continuous control")
        return ControlLaw(alpha, self._beta.checked(sample, "zero or positive"), *bounds, target)


def _by_control(name: str, given: object, keys: Sequence[fd.Function],
                count: int) -> list[tuple[str, object]]:
    """An argument's name and value for each control."""
    if not (keys and isinstance(given, Mapping)):
        return [(name, given)] * count
    for key in given:
        if not any(key is control for control in keys):
            raise ValueError(f"{name} has the key {describe(key)}, which is not one of the "
                             "controls. Use the very Functions that you pass as control.")
    missing = (None, None) if name == "control_bounds" else 0
    return [(f"{name}[{key.name()}]", given.get(key, missing)) for key in keys]


def _words(name: str, pair: tuple[Datum, Datum]) -> list[str]:
    return [] if all(bound.is_infinite() for bound in pair) else [f"{name}=({pair[0]}, {pair[1]})"]


def bounds_of(name: str, pair: Bounds, meshes: tuple[Mesh, ...], shape: tuple[int, ...] = (),
              first: int = 0) -> tuple[Datum, Datum]:
    """The bounds are called ``name[first]`` and ``name[first + 1]``."""
    if not (isinstance(pair, tuple | list | np.ndarray) and np.iterable(pair) and len(pair) == 2):
        raise ValueError(f"{name} = {describe(pair)} is not a pair. Give (lower, upper), with "
                         "None for a missing bound.")

    def filled(bound: object, missing: float) -> object:
        if isinstance(bound, tuple | list):
            return [filled(component, missing) for component in bound]
        return missing if bound is None else bound

    return (Datum(f"{name}[{first}]", filled(pair[0], -np.inf), meshes, shape),
            Datum(f"{name}[{first + 1}]", filled(pair[1], np.inf), meshes, shape))


def sample_bounds(bounds: tuple[Datum, Datum], samplers: tuple[Sampler, ...],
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
