"""The derivative of a solution by the problem's data, with the active sets held fixed.

A change of the data moves the unknowns that a bound or a Dirichlet condition holds, and puts a load
on the others. One solve with Newton's matrix finds how they give way. Every result then follows
pointwise. The objective needs no solve, since it is stationary in the unknowns that are free.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fd_bddc.common.arrays import Floats, Mask, Values
from fd_bddc.newton.sensitivity.dependence import Dependence
from fd_bddc.newton.sensitivity.graph import Graph, NodeValues
from fd_bddc.newton.sensitivity.lagrangian import VALUE
from fd_bddc.newton.sensitivity.system import SystemAtOptimum, Triple
from fd_bddc.problems.laws import LOWER, NO_SET, STATE_LOWER, STATE_UPPER, UPPER

_UNKNOWNS = "state", "adjoint", "control"
#: For each unknown, the change of the Lagrangian's derivative by it.
_SLOPES = tuple(("slope", name) for name in _UNKNOWNS)
#: The right-hand side of Newton's system, and its solution.
_LOADS = tuple(("load", name) for name in _UNKNOWNS)
_STEPS = tuple(("step", name) for name in _UNKNOWNS)
#: A node with no value of its own. It stands for the data in F, J and the constraints.
_FORMS = "forms"


class Derivative:
    """A `Graph` whose nodes hold changes. They have the names of the data and of the results.

    The data's names are those of `Samples`. The results are "state", "adjoint", "control",
    "multiplier", "state_multiplier", "objective", "state_violation" and ("costs", name).
    """

    def __init__(self, system: SystemAtOptimum, dependence: Dependence) -> None:
        self._system, self._dependence = system, dependence
        self._model, self._optimum = model, optimum = system.model, system.optimum
        self._law, self._weights = model.data.control_law, model.user_areas
        region, u = model.controls.region(), optimum.control
        #: 1 for the entries at which a control acts.
        self._acts: Values = 1.0 if region is None else 1.0 * region
        self._is_free = np.ones(len(model.mass), bool)
        self._is_free[model.fixed] = False
        self._point: NodeValues = {"state": optimum.state, "adjoint": optimum.adjoint, "control": u,
                                   "start": model.data.first_state}
        self.graph = Graph(model.comm)
        self._move_held_controls()
        if model.has_state_bounds:
            self._move_held_states()
        self._load()
        self._solve()
        self._find_multiplier()
        if model.has_state_bounds:
            self._find_state_multiplier()
        self._find_costs()

    def tangent(self, inputs: Sequence[Any], changes: Sequence[Floats]) -> NodeValues:
        """The change of every node, for changes of the values of some of the user's Functions."""
        dependence = self._dependence
        nodes: NodeValues = {name: dependence.change(name)
                             for name in dependence.begin(self._model, inputs, changes)}
        if dependence.forms_vary():
            nodes[_FORMS] = 0.0
        return self.graph.forward(nodes)

    def adjoint(self, inputs: Sequence[Any], weights: NodeValues) -> list[Floats]:
        """The gradient of a weighted sum of nodes, by the values of each of some Functions."""
        dependence = self._dependence
        self._varying = names = dependence.begin(self._model, inputs)
        found = self.graph.backward(weights, [*names, *[_FORMS] * dependence.forms_vary()])
        for name in names:
            if name in found:
                dependence.pull(name, found[name])
        return [dependence.chain.gradient(function) for function in inputs]

    @cached_property
    def _excess(self) -> Floats:
        """u − u_d."""
        return self._acts * (self._optimum.control - self._law.target)

    @cached_property
    def _norms(self) -> Floats:
        """|u| or the norm of its group, but infinite where that is zero."""
        norms = self._law.norms(self._optimum.control)
        return np.where(norms > 0, norms, np.inf)

    @cached_property
    def _direction(self) -> Floats:
        """The derivative of that norm: the sign of u, for a scalar."""
        return self._optimum.control / self._norms

    def _move_held_controls(self) -> None:
        """A control follows the bound that holds it: of two equal ones, that which it presses."""
        law, sets, graph = self._law, self._optimum.control_sets, self.graph

        def pressure() -> Floats:
            return self._optimum.multiplier - law.beta * self._direction

        def is_upper() -> Mask:
            return (sets == UPPER) | (sets == LOWER) & (law.lower == law.upper) & (pressure() > 0)

        graph.scale("lower", "control", lambda: self._acts * ((sets == LOWER) & ~is_upper()))
        graph.scale("upper", "control", lambda: self._acts * is_upper())
        graph.dot("control", "objective", lambda: -self._weights * pressure())

    def _move_held_states(self) -> None:
        """Beyond a bound b the state is b + γλ. Newton's system finds the change of λ."""
        graph, mass, sets = self.graph, self._model.mass, self._optimum.state_sets
        multiplier = self._optimum.state_multiplier
        graph.scale("state_lower", "bound", lambda: sets == STATE_LOWER)
        graph.scale("state_upper", "bound", lambda: sets == STATE_UPPER)
        graph.scale("gamma", "bound", lambda: multiplier)
        graph.scale("bound", "state", lambda: self._is_free)
        graph.dot("bound", "objective", lambda: -mass * multiplier)
        graph.dot("gamma", "objective", lambda: mass * multiplier ** 2 / 2)
        graph.dot("bcs", "objective", lambda: mass * multiplier)

    def _load(self) -> None:
        """What the data and the held unknowns do to the equations of the free ones."""
        graph, model, law, weights = self.graph, self._model, self._law, self._weights
        graph.add([_FORMS, "bcs", "start"], [*_SLOPES, "objective"], self._of_forms, self._to_forms)
        if tracking := model.data.tracking:
            graph.scale("tracked", _SLOPES[0], lambda: -model.mass)
            graph.dot("tracked", "objective",
                      lambda: model.mass * (tracking.target - self._optimum.state))
            graph.dot("bcs", "objective", lambda: -model.mass * tracking.target)
        graph.scale("offsets", _SLOPES[2], lambda: -1.0)
        graph.dot("offsets", "objective", lambda: -self._optimum.control)
        self._add_symmetric(_UNKNOWNS, _SLOPES, lambda x, _: self._system.product(*x))
        for slope, load in zip(_SLOPES, _LOADS, strict=True):
            graph.scale(slope, load, lambda: -1.0)
        graph.scale("alpha", "cost_slope", lambda: self._excess)
        graph.scale("target", "cost_slope", lambda: -law.alpha * self._acts)
        graph.scale("cost_slope", _LOADS[2], lambda: -weights)
        graph.scale("beta", _LOADS[2], lambda: -weights * self._direction)
        if not law.is_entrywise:
            def bend(change: Floats) -> Floats:
                """A held component changes its group's norm, which the others feel."""
                return (weights * law.beta / self._norms * self._direction
                        * law.products(self._direction, change))

            graph.link("control", _LOADS[2], bend, bend)

    def _solve(self) -> None:
        self._add_symmetric(_LOADS, _STEPS, lambda x, back: self._system.solve(x, back))
        self._add_symmetric(_STEPS, _SLOPES, lambda x, _: self._system.product(*x))
        for step, unknown in zip(_STEPS, _UNKNOWNS, strict=True):
            self.graph.scale(step, unknown, lambda: 1.0)
        self.graph.scale("bcs", "state", lambda: 1.0)

    def _find_multiplier(self) -> None:
        """μ = −L_u/w − α(u − u_d)."""
        self.graph.scale(_SLOPES[2], "multiplier", lambda: -self._acts / self._weights)
        self.graph.scale("cost_slope", "multiplier", lambda: -1.0)
        self.graph.scale("control", "multiplier", lambda: -self._law.alpha * self._acts)

    def _find_state_multiplier(self) -> None:
        """λ = −L_y/M beyond a bound. Under a Dirichlet condition it is (y − b)/γ."""
        graph, model, is_free = self.graph, self._model, self._is_free
        multiplier, gamma = self._optimum.state_multiplier, model.data.state_law.gamma
        is_held = self._optimum.state_sets != NO_SET

        def stiffness() -> Floats:
            return (is_held & ~is_free) / np.where(gamma > 0, gamma, np.inf)

        def at_worst() -> Floats:
            """The sign of λ at one vertex where the state exceeds its bounds most, and else 0."""
            excess, result = np.abs(np.asarray(gamma * multiplier)), np.zeros(len(is_free))
            worst = model.comm.allgather(np.max(excess, initial=0))
            if max(worst) > 0 and np.argmax(worst) == model.comm.rank:
                result[excess.argmax()] = 1
            return result * np.sign(multiplier)

        graph.scale(_SLOPES[0], "state_multiplier", lambda: (is_held & is_free) / -model.mass)
        graph.scale("bcs", "state_multiplier", stiffness)
        graph.scale("bound", "state_multiplier", lambda: -stiffness())
        graph.dot("state_multiplier", "state_violation", lambda: at_worst() * gamma)
        graph.dot("gamma", "state_violation", lambda: at_worst() * multiplier)
        graph.dot("state_multiplier", ("costs", "penalty"), lambda: model.mass * gamma * multiplier)
        graph.dot("gamma", ("costs", "penalty"), lambda: model.mass * multiplier ** 2 / 2)

    def _find_costs(self) -> None:
        """The misfit is what the other costs leave of the objective."""
        graph, law, weights = self.graph, self._law, self._weights
        for total in "objective", ("costs", "control"):
            graph.dot("alpha", total, lambda: weights * self._excess ** 2 / 2)
            graph.dot("target", total, lambda: -weights * law.alpha * self._excess)
        for total in "objective", ("costs", "sparsity"):
            graph.dot("beta", total, lambda: weights * self._optimum.control * self._direction)
        graph.dot("control", ("costs", "control"), lambda: weights * law.alpha * self._excess)
        graph.dot("control", ("costs", "sparsity"), lambda: weights * law.beta * self._direction)
        graph.scale("objective", ("costs", "misfit"), lambda: 1.0)
        for name in "control", "sparsity", "penalty":
            graph.scale(("costs", name), ("costs", "misfit"), lambda: -1.0)

    def _add_symmetric(self, sources: Sequence[Hashable], targets: Sequence[Hashable],
                       apply: Callable[[Triple, bool], Triple]) -> None:
        """A map from three nodes to three. It is told whether it runs backwards."""
        def between(given: Sequence[Hashable], found: Sequence[Hashable],
                    is_backward: bool) -> Callable[[NodeValues], NodeValues]:
            return lambda nodes: dict(zip(found, apply(
                tuple(nodes.get(name, 0.0) for name in given), is_backward), strict=True))

        self.graph.add(sources, targets, between(sources, targets, False),
                       between(targets, sources, True))

    def _of_forms(self, nodes: NodeValues) -> NodeValues:
        direction = _renamed(nodes, {"bcs": "state", "start": "start"})
        slopes = self._dependence.gradient(self._point, direction, 0.0, _UNKNOWNS, is_tangent=True)
        return _renamed(slopes, {**dict(zip(_UNKNOWNS, _SLOPES, strict=True)), VALUE: "objective"})

    def _to_forms(self, nodes: NodeValues) -> NodeValues:
        names = {unknown: datum for unknown, datum in (("state", "bcs"), ("start", "start"))
                 if datum in self._varying}
        return _renamed(self._dependence.gradient(
            self._point, _renamed(nodes, dict(zip(_SLOPES, _UNKNOWNS, strict=True))),
            nodes.get("objective", 0.0), names, is_tangent=False), names)


def _renamed(nodes: NodeValues, names: dict[Any, Any]) -> NodeValues:
    """Those nodes that have a new name, under that."""
    return {new: nodes[old] for old, new in names.items() if old in nodes}
