"""A linear map that is written down once, and can then be applied or transposed."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from fd_bddc.common.arrays import Floats, Values

#: The value of each node of a `Graph`. One that is missing is zero.
NodeValues = dict[Hashable, Any]


@dataclass(frozen=True)
class _Edge:
    sources: Sequence[Hashable]
    targets: Sequence[Hashable]
    forward: Callable[[NodeValues], NodeValues]
    backward: Callable[[NodeValues], NodeValues]


class Graph:
    """A list of statements "targets += a linear map of sources", which run in their order.

    A node holds a rank's part of an array, or a number that all ranks share. A statement whose
    input is zero is skipped, so it costs nothing.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._edges = comm, list[_Edge]()

    def add(self, sources: Sequence[Hashable], targets: Sequence[Hashable],
            forward: Callable[[NodeValues], NodeValues],
            backward: Callable[[NodeValues], NodeValues]) -> None:
        """`forward` maps the sources to the targets, and `backward` is its transpose."""
        self._edges.append(_Edge(sources, targets, forward, backward))

    def link(self, source: Hashable, target: Hashable, forward: Callable[[Any], Any],
             backward: Callable[[Any], Any]) -> None:
        """`add`, for one source and one target."""
        self.add([source], [target], lambda nodes: {target: forward(nodes[source])},
                 lambda nodes: {source: backward(nodes[target])})

    def scale(self, source: Hashable, target: Hashable, factor: Callable[[], Values]) -> None:
        """target += factor × source, entry by entry. The factor is found only if it is needed."""
        self.link(source, target, lambda x: factor() * x, lambda x: factor() * x)

    def dot(self, source: Hashable, target: Hashable, vector: Callable[[], Floats]) -> None:
        """The number `target` += the inner product of an array with the source."""
        self.link(source, target, lambda x: self._comm.allreduce(float(vector() @ x)),
                  lambda number: number * vector())

    def forward(self, inputs: NodeValues) -> NodeValues:
        """The values of all nodes, from those of the inputs."""
        nodes = dict(inputs)
        for edge in self._edges:
            if given := {name: nodes[name] for name in edge.sources if name in nodes}:
                accumulate(nodes, edge.forward(given))
        return nodes

    def backward(self, outputs: NodeValues, inputs: Collection[Hashable]) -> NodeValues:
        """The transpose of the map from some `inputs` to the `outputs`."""
        reached, edges = set(inputs), []
        for edge in self._edges:
            if not reached.isdisjoint(edge.sources):
                reached.update(edge.targets)
                edges.append(edge)
        nodes = dict(outputs)
        for edge in reversed(edges):
            if given := {name: nodes[name] for name in edge.targets if name in nodes}:
                accumulate(nodes, edge.backward(given))
        return {name: nodes[name] for name in inputs if name in nodes}


def accumulate(nodes: dict[Any, Any], more: dict[Any, Any]) -> None:
    """Add to some entries of a dict. No array is changed in place."""
    for name, value in more.items():
        nodes[name] = nodes[name] + value if name in nodes else value
