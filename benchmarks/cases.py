"""The cases that are timed, as plain data. This module does not import Firedrake."""

from dataclasses import dataclass, replace
from math import log2


@dataclass(frozen=True)
class Case:
    """A mesh and a problem. Meshes are measured in cells to a unit of length."""

    geometry: str
    """``square`` or ``cube`` for a grid, or else the name of a file in geometries/."""
    n: float
    """The resolution of the mesh that is solved on."""
    coarsest: float | None
    """The resolution of the mesh that it is refined from, or None if it has no hierarchy."""
    solvers: tuple[str, ...]
    """The solvers that are run unless others are asked for."""
    experiment: int = 1
    """Which of the paper's experiments gives the data. The third solves on every mesh from the
    coarsest on."""
    alpha: float = 1e-4
    jittered: bool = False
    contrast: float = 1
    """The conductivity of winding channels, over that of the rest."""
    betas: tuple[float, ...] = (1.8e-3,)
    """Experiment 1 is solved for each in turn, and a solver keeps what it can between them."""
    gamma: float | None = None
    """If given, Experiment 1 has the state bound y ≤ 0.1 with this penalty. Zero makes it exact."""
    parallel: bool = False
    """Whether fd_bddc is also run on two cores: as a serial script, and on two ranks."""

    @property
    def on_grid(self) -> bool:
        return self.geometry in ("square", "cube")

    @property
    def dimension(self) -> int:
        return 3 if self.geometry in ("cube", "block") else 2

    @property
    def refinements(self) -> int:
        return max(int(log2(self.n / self.coarsest) + 1e-9), 0) if self.coarsest else 0

    def resized(self, n: int) -> "Case":
        """The case on another mesh, or on its own if n is 0."""
        return replace(self, n=n or self.n)

    def miniature(self) -> "Case":
        """A case that takes no time, but compiles the same kernels."""
        small = 12 if self.dimension == 2 else 6
        return replace(self, n=2 * small, coarsest=self.coarsest and small)


def _refined(geometry: str, h: float, times: int, *solvers: str) -> Case:
    return Case(geometry, 2 ** times / h, 1 / h, ("bddc", *solvers))


def _unrefined(geometry: str, h: float, *solvers: str) -> Case:
    return Case(geometry, 1 / h, None, ("bddc", *solvers))


_GRID = Case("square", 512, 32, ("bddc", "block-multigrid", "boomeramg", "cholmod"))
# The peers in `EXPERTS` take neither a boundary control nor a state bound.
_OTHER_GRID = replace(_GRID, solvers=("bddc", "multigrid"))
_PLATE = _refined("plate", 0.032, 4, "block-multigrid", "boomeramg", "cholmod")
_BLOCK = _refined("block", 0.08, 2, "block-multigrid", "boomeramg")

CASES = {
    "plate": replace(_PLATE, parallel=True),
    "plate-small-alpha": replace(_PLATE, alpha=1e-6),
    "graded": replace(_refined("graded", 0.068, 4), solvers=_PLATE.solvers),
    "block": replace(_BLOCK, parallel=True),
    "plate-no-hierarchy": _unrefined("plate", 0.002, "boomeramg", "cholmod"),
    "block-no-hierarchy": _unrefined("block", 0.019, "boomeramg"),
    "plate-small": _refined("plate", 0.052, 4),
    "plate-large": _refined("plate", 0.032, 5),
    "experiment1": _GRID,
    "experiment2": replace(_OTHER_GRID, experiment=2),
    "experiment3": replace(_OTHER_GRID, experiment=3, alpha=0.1),
    "tiny-alpha": replace(_GRID, alpha=1e-8),
    "channels": replace(_PLATE, contrast=1e6, solvers=("bddc", "boomeramg", "cholmod")),
    "sweep": replace(_PLATE, betas=(4e-3, 3.5e-3, 3e-3, 2.5e-3, 2e-3, 1.5e-3, 1e-3, 5e-4)),
    "state-penalty": replace(_refined("plate", 0.032, 3), gamma=1e-6),
    "state-exact": replace(_refined("plate", 0.032, 3), gamma=0),
    "small-alpha": replace(_GRID, alpha=1e-6),
    "jittered": replace(_GRID, jittered=True,
                        solvers=("bddc", "multigrid", "boomeramg", "cholmod")),
    "cube": replace(_GRID, geometry="cube", n=48, coarsest=6, solvers=_BLOCK.solvers),
}
#: A run of these takes under ten minutes, most of which Firedrake spends on building meshes.
DEFAULT_CASES = ("plate",)

SOLVERS = {
    "bddc": "fd_bddc",
    "baseline": "fd_bddc, baseline",
    "own2": "own two-field form",
    "own4": "own four-field form",
    "block-multigrid": "block GMRES on geometric multigrid",
    "boomeramg": "block GMRES on BoomerAMG",
    "cholmod": "Newton-CG on CHOLMOD",
    "multigrid": "geometric multigrid",
    "amg": "algebraic multigrid",
    "mumps2": "two-field MUMPS",
    "mumps4": "four-field MUMPS",
    "poisson": "one Poisson solve",
}
#: The solvers that run on a mesh hierarchy.
GEOMETRIC = ("block-multigrid", "multigrid", "poisson")
#: The solvers that assemble the state operator once, and work on arrays.
EXPERTS = ("block-multigrid", "boomeramg", "cholmod")
#: fd_bddc is compared with the fastest and the leanest of these.
PEERS = (*EXPERTS, "multigrid", "amg", "mumps2", "mumps4")
