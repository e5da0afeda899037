"""Joins the nodes of a `Derivative` to the parts of a `Solution`."""

from functools import partial

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.newton.sensitivity.graph import Graph
from fd_bddc.problems.controls import Controls
from fd_bddc.problems.controls_in_time import ControlsInTime
from fd_bddc.problems.places import Place
from fd_bddc.problems.statement import Statement
from fd_bddc.problems.transient import StatementInTime
from fd_bddc.solutions.solution import COSTS
from fd_bddc.solutions.tape import Key


def add_results(graph: Graph, statement: Statement | StatementInTime) -> None:
    """Give the graph a node for each `Key`, with the values of that part in one flat array."""
    controls = statement.controls
    for name in "adjoint", "state_multiplier", "objective", "state_violation":
        graph.scale(name, Key(name), lambda: 1.0)
    for name in COSTS:
        graph.scale(("costs", name), Key("costs", name), lambda: 1.0)
    for name in "control", "multiplier":
        for position, place in enumerate(controls.places):
            graph.link(name, Key(name, position), partial(_part, controls, place),
                       partial(_whole, controls, place))
    for constraint in set(statement.owners):
        graph.dot("control", Key("constraint_multipliers", constraint),
                  partial(_multipliers, controls, np.equal(statement.owners, constraint)))
    if isinstance(statement, StatementInTime):
        _add_states(graph, statement)
    else:
        graph.scale("state", Key("state"), lambda: 1.0)


def _add_states(graph: Graph, statement: StatementInTime) -> None:
    """The states of a solution in time begin with the initial one."""
    steps, controls = len(statement.moments), statement.controls
    if statement.initial:
        graph.link("control", "y0", partial(_part, controls, statement.initial),
                   partial(_whole, controls, statement.initial))
    else:
        graph.scale("start", "y0", lambda: 1.0)
    graph.link("y0", Key("state"), lambda y0: np.pad(y0, (0, steps * len(y0))),
               lambda states: states[:len(states) // (steps + 1)])
    graph.link("state", Key("state"), lambda later: np.pad(later, (len(later) // steps, 0)),
               lambda states: states[len(states) // (steps + 1):])


def _part(controls: Controls, place: Place, values: Floats) -> Floats:
    """One control's values. All ranks get those of a ``Real`` control."""
    if isinstance(controls, ControlsInTime):
        return controls.on_all_ranks(place, values).ravel()
    return controls.parts(values)[controls.places.index(place)]


def _whole(controls: Controls, place: Place, part: Floats) -> Floats:
    """The transpose of `_part`."""
    if isinstance(controls, ControlsInTime) and place in controls.changing:
        part = controls.flattened(place, part.reshape(len(controls.lengths), -1)[:, :place.size])
    result = np.zeros(controls.size)
    result[controls.entries[place]] = part if place.size else 0
    return result


def _multipliers(controls: Controls, are_chosen: np.ndarray) -> Floats:
    """An array of the controls that is 1 at some of the multipliers, and else 0."""
    return np.asarray(controls.joined([0.0] * len(controls.places), are_chosen * 1.0))
