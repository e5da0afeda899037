"""How a steady problem, and one in time, depend on the user's Functions."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.newton.in_time.model import TransientModel
from fd_bddc.newton.in_time.stage import Groups, Stage, Trajectory
from fd_bddc.newton.sensitivity.chain import Chain
from fd_bddc.newton.sensitivity.graph import NodeValues
from fd_bddc.newton.sensitivity.lagrangian import VALUE, Lagrangian
from fd_bddc.newton.sensitivity.samples import OF_CONTROLS, Samples
from fd_bddc.problems.pointwise_data import PointwiseData
from fd_bddc.problems.statement import Statement
from fd_bddc.problems.step_expansion import ADJOINT, FIRST_CONTROL, RATE, STATE
from fd_bddc.problems.transient import StatementInTime

_GROUPS = {"state": STATE, "rate": RATE, "adjoint": ADJOINT}


class Dependence:
    """The arrays are a model's, in the user's units. It keeps its compiled forms between calls."""

    def __init__(self, statement: Statement, pointwise: PointwiseData) -> None:
        self.chain = Chain(())
        self._lagrangians = [Lagrangian(statement, None, self.chain)]
        self._samples = Samples(statement, pointwise, self.chain)

    def begin(self, model: Any, inputs: Collection[Any], changes: Any = ()) -> list[str]:
        """Start a derivative, as `Chain.begin` does. Returns the names of the data that vary."""
        self.chain.begin(inputs, changes)
        for lagrangian in self._lagrangians:
            lagrangian.read()
        return self._samples.varying()

    def forms_vary(self) -> bool:
        """Whether the Lagrangian's own data depend on the inputs."""
        return any(lagrangian.varies() for lagrangian in self._lagrangians)

    def change(self, name: str) -> Floats:
        """How a datum's array changes with the inputs."""
        return self._samples.change(name)

    def pull(self, name: str, gradient: Floats) -> None:
        """The transpose of `change`. The chain gathers the result."""
        self._samples.pull(name, gradient)

    def gradient(self, point: NodeValues, direction: NodeValues, weight: float,
                 names: Collection[str], is_tangent: bool) -> NodeValues:
        """`Lagrangian.gradient`. The unknowns are "state", "adjoint", "control" and "start"."""
        return self._lagrangians[0].gradient(point, direction, weight, names, is_tangent)


class DependenceInTime(Dependence):
    """It visits each step in turn. The initial state is one more datum, called "start"."""

    def __init__(self, statement: StatementInTime, pointwise: PointwiseData) -> None:
        self.chain, self._whole, self._clock = (Chain(statement.clock.series), statement,
                                                statement.clock)
        self._lagrangians = [Lagrangian(part, statement.rate, self.chain)
                             for part in (statement.step, statement.final) if part]
        self._statement, self._pointwise = statement.step, pointwise
        self._samples = Samples(statement.step, pointwise, self.chain)

    def begin(self, model: TransientModel, inputs: Collection[Any], changes: Any = ()) -> list[str]:
        self._stages = model.stages
        has_start = not self._whole.initial and self._statement.state in set(inputs)
        return super().begin(model, inputs, changes) + ["start"] * has_start

    def change(self, name: str) -> Floats:
        if name == "start":
            return self.chain.change(self._statement.state)
        rows = np.concatenate([self._samples.change(name) for _ in self._visits(name)])
        return rows[self._origins(name)]

    def pull(self, name: str, gradient: Floats) -> None:
        if name == "start":
            self.chain.pull(self._statement.state, gradient)
            return
        count, size = len(self._times(name)), self._samples.size(name)
        rows = np.bincount(self._origins(name), gradient, count * size).reshape(count, size)
        for n in self._visits(name):
            self._samples.pull(name, rows[n])

    def gradient(self, point: NodeValues, direction: NodeValues, weight: float,
                 names: Collection[str], is_tangent: bool) -> NodeValues:
        result, controls, initial = Trajectory(), self._whole.controls, self._whole.initial
        wanted = {*names, *["state", "rate"] * bool({"state", "start"} & set(names))}
        value = 0.0
        for stage, lagrangian in zip(self._stages, self._lagrangians, strict=True):
            slopes = []
            with self._clock.borrowed():
                for moment, length, at, along in zip(
                        stage.moments, stage.weights, self._by_step(stage, point),
                        self._by_step(stage, direction), strict=True):
                    self._clock.move_to(moment)
                    slopes.append(lagrangian.gradient(at, along, weight, wanted, is_tangent,
                                                      length))
            value += stage.weights @ [step.pop(VALUE, 0.0) for step in slopes]
            stage.scatter(self._groups(stage, slopes), result)
        if initial and result.control is not None and result.start is not None:
            result.control[controls.entries[initial]] += result.start
        return {VALUE: value} | {name: values.ravel() for name in names
                                 if (values := getattr(result, name)) is not None}

    def _by_step(self, stage: Stage, unknowns: NodeValues) -> list[NodeValues]:
        """The unknowns that each step's Lagrangian sees."""
        controls, initial, control = self._whole.controls, self._whole.initial, unknowns.get(
            "control")
        start = control[controls.entries[initial]] if initial and control is not None else (
            unknowns.get("start"))
        state, adjoint = (unknowns[name].reshape(len(controls.lengths), -1) if name in unknowns
                          else None for name in ("state", "adjoint"))
        groups = stage.gather(Trajectory(start, state, adjoint, control),
                              range(len(stage.forms.sizes)))
        rows = {name: groups[group] for name, group in _GROUPS.items() if group in groups}
        if control is not None:
            rows["control"] = np.hstack([groups[group] for group in sorted(groups)
                                         if group >= FIRST_CONTROL])
        return [{name: values[n] for name, values in rows.items()}
                for n in range(len(stage.moments))]

    @staticmethod
    def _groups(stage: Stage, slopes: list[NodeValues]) -> Groups:
        """The derivatives of all steps, as the stage takes them."""
        rows = {name: np.array([step[name] for step in slopes]) for name in slopes[0]}
        groups = {group: rows[name] for name, group in _GROUPS.items() if name in rows}
        if "control" in rows:
            groups |= dict(enumerate(np.hsplit(
                rows["control"], np.cumsum(stage.forms.sizes[FIRST_CONTROL:-1])), FIRST_CONTROL))
        return groups

    def _times(self, name: str) -> Floats:
        """Those at which a datum is sampled. One will do if it does not change."""
        times = self._whole.moments if name in OF_CONTROLS else self._whole.times[1:]
        return times if self._clock.moves(self._samples.expressions(name)) else times[:1]

    def _visits(self, name: str) -> Iterator[int]:
        with self._clock.borrowed():
            for n, time in enumerate(self._times(name)):
                self._clock.move_to(time)
                yield n

    def _origins(self, name: str) -> Indices:
        """For each entry of a datum's array, its place among the samples of all `_times`."""
        controls, size = self._whole.controls, self._samples.size(name)
        count, steps = len(self._times(name)), len(controls.lengths)
        places = size * (np.arange(steps) % count)[:, None] + np.arange(size)
        if name not in OF_CONTROLS:
            return places.ravel()
        # A static control meets the bounds of all steps, so it feels only the tightest.
        static = places[0]
        if name in ("lower", "upper") and count > 1:
            bounds = np.array([np.broadcast_to(getattr(self._pointwise.control_law(), name), size)
                               for _ in self._visits(name)])
            static = static + size * (bounds.argmax(0) if name == "lower" else bounds.argmin(0))
        own = controls.step.entries
        return np.asarray(controls.joined(
            [controls.flattened(place, places[:, own[place]]) if place in controls.changing
             else static[own[place]] for place in controls.places],
            static[controls.step.multiplier_entries])).astype(int)
