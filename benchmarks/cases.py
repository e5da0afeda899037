"""The problems that are timed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from examples import paper_problems


def jitter(mesh: Any, n: int) -> None:
    """Move each inner vertex by up to a fifth of h along each axis."""
    x = mesh.coordinates.dat.data
    inner = ((x > 0) & (x < 1)).all(axis=1)
    # A hash of the position, so that meshes numbered differently are moved alike.
    noise = np.sin(np.round(x[inner] * n) @ [[12.9898, 39.3468], [78.233, 11.135]]) * 43758.5453
    x[inner] += 0.4 * (noise % 1 - 0.5) / n


@dataclass(frozen=True)
class Case:
    problem: Callable[..., Any]
    n: int = 512
    coarsest: int = 32
    grid: Callable[..., Any] = lambda n: fd.UnitSquareMesh(n, n)
    jittered: bool = False
    continued: bool = False
    """Whether every mesh from the coarsest on is solved, with γ = h²."""

    def meshes(self, n: int, coarsest: int, hierarchy: bool) -> list[tuple[Any, int]]:
        """The meshes to solve on, each with its cells a side."""
        sizes = [coarsest << level for level in range(max(n // coarsest, 1).bit_length())]
        if hierarchy:
            meshes = list(zip(fd.MeshHierarchy(self.grid(coarsest), len(sizes) - 1), sizes,
                              strict=True))
        else:
            meshes = [(self.grid(size), size) for size in (sizes if self.continued else [n])]
        if self.jittered:
            jitter(*meshes[-1])
        return meshes if self.continued else meshes[-1:]


CASES = {
    "experiment1": Case(paper_problems.distributed),
    "small-alpha": Case(partial(paper_problems.distributed, alpha=1e-6)),
    "experiment2": Case(paper_problems.boundary),
    "experiment3": Case(paper_problems.state_constrained, continued=True),
    "jittered": Case(paper_problems.distributed, jittered=True),
    "cube": Case(paper_problems.distributed, 48, 6, lambda n: fd.UnitCubeMesh(n, n, n)),
}
