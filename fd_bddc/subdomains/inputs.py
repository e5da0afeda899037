"""Watches what element kernels read, to tell which cells have changed and which are alike."""

from collections.abc import Hashable, Iterable

import numpy as np

from fd_bddc._firedrake import KernelInput
from fd_bddc.common.arrays import Floats, Indices, Mask
from fd_bddc.common.fingerprint import fingerprint
from fd_bddc.substructuring.subdomain_shapes import SubdomainShapes


class _Watched:
    """One input of an element kernel, with enough of its last values to tell a change.

    To save space, values that are all 0 or 1 are kept as truth values. Of coordinates, which seldom
    move, only a fingerprint is kept.
    """

    def __init__(self, source: KernelInput) -> None:
        self.source = source
        #: The input itself, and no copy.
        self.values = source.values()
        #: The subdomains' labels for these values, once they are known.
        self.labels: Indices | None = None
        self._kept = self._compress()

    def update(self) -> Mask | bool:
        """Read the input. Returns the cells in which it has changed, or True for all of them."""
        self.values, nodes = self.source.values(), self.source.nodes
        if isinstance(self._kept, bytes):
            before, self._kept = self._kept, self._compress()
            self.labels = self.labels if before == self._kept else None
            return before != self._kept
        if not (differs := self.values != self._kept).any():
            return False
        self._kept, self.labels = self._compress(), None
        if nodes is None:
            return True
        if differs.ndim > 1:
            differs = differs.reshape(len(differs), -1).any(axis=1)
        return np.logical_or.reduce([differs.take(corner) for corner in nodes.T])

    def _compress(self) -> bytes | Mask | Floats:
        if self.source.relative:
            return fingerprint(self.values)
        truth = self.values == 1
        binary = np.count_nonzero(truth) == np.count_nonzero(self.values != 0)
        return truth if binary else self.values.copy()


class Inputs:
    """The inputs of some element kernels. One that several kernels read is watched once."""

    def __init__(self, sources: Iterable[KernelInput]) -> None:
        self._sources = {source.key: source for source in sources}
        self._seen: dict[Hashable, _Watched] = {}

    def forget(self) -> None:
        """Make the next `refresh` report every cell."""
        self._seen = {}

    def refresh(self) -> dict[Hashable, Mask | bool]:
        """Read all inputs. For the key of each, returns the cells where it changed. Collective."""
        if self._seen:
            return {key: watched.update() for key, watched in self._seen.items()}
        self._seen = {key: _Watched(source) for key, source in self._sources.items()}
        return dict.fromkeys(self._seen, True)

    def labels(self, key: Hashable, shapes: SubdomainShapes) -> Indices:
        """A label for each subdomain, shared by those with the same shape and values of an input.
        """
        watched = self._seen[key]
        if watched.labels is None:
            assert watched.source.nodes is not None
            watched.labels = shapes.twins(watched.source.nodes, watched.values,
                                          watched.source.relative)
        return watched.labels
