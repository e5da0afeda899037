"""The types of arrays, and arithmetic on indices."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
#: A value for each point, or one for all.
Values = Floats | float


def offsets(sizes: Indices) -> Indices:
    """Where consecutive runs of these sizes start, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def ranges(starts: Indices, sizes: Indices) -> Indices:
    """``concatenate([arange(start, start + size), ...])``."""
    first = offsets(sizes)
    return np.arange(first[-1]) + np.repeat(starts - first[:-1], sizes)


def interleave(nodes: Indices, fields: int) -> Indices:
    """The unknowns of some nodes, in a numbering with the fields of a node adjacent."""
    unknowns = np.stack([nodes * fields + field for field in range(fields)], axis=-1)
    return unknowns.reshape(*nodes.shape[:-1], nodes.shape[-1] * fields)


def sparse_row(values: Floats) -> sparse.csr_array:
    """A matrix of one row. SciPy's own conversion takes several times as long."""
    kept = np.flatnonzero(values != 0)
    return sparse.csr_array((values[kept], kept, [0, len(kept)]), (1, len(values)))


def by_item(vectors: Floats, fields: int) -> Floats:
    """A view of a vector, or of one in each column, with a row for each item of `fields` values."""
    return vectors.reshape(len(vectors) // fields, fields * prod(vectors.shape[1:]))


def places_in_runs(sizes: Indices) -> Indices:
    """``concatenate([arange(size), ...])``: each item's place within its run."""
    return ranges(np.zeros_like(sizes), sizes)


def block_entries(unknowns: Indices, sizes: Indices) -> tuple[Indices, Indices]:
    """The row and the column of each entry of some dense, row-major matrices, in turn.

    Matrix i couples the i-th run of `unknowns`, which has ``sizes[i]`` of them.
    """
    lengths = np.repeat(sizes, sizes)
    return (np.repeat(unknowns, lengths),
            unknowns[ranges(np.repeat(offsets(sizes)[:-1], sizes), lengths)])
