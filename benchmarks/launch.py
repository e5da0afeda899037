"""Starts measurements, each in a process of its own, and without importing Firedrake."""

import json
import os
import resource
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

from benchmarks.cases import CASES
from benchmarks.gmsh_files import GmshError, mesh_file

ROOT = Path(__file__).parents[1]
# `benchmarks.measure` from this checkout, with fd_bddc from the one in the first argument.
_WITH_OTHER_PACKAGE = """
import sys
checkout, *words = sys.argv[1:]
sys.argv = ["measure"]
sys.path.insert(0, checkout)
import fd_bddc
sys.path.remove(checkout)
from benchmarks.measure import main
main(*words)
"""


class Result(TypedDict, total=False):
    """What `benchmarks.measure` prints, or under "failure" the reason why there is nothing."""

    failure: str
    seconds: float
    coarse: float
    """The seconds of all levels above the first."""
    compilation: float
    gigabytes: float
    nodes: int
    steps: int
    iterations: int
    objective: float | None
    phases: dict[str, float]
    traffic: dict[str, float]


@dataclass(frozen=True)
class Launcher:
    cache: str | None
    """A folder for compiled kernels, or None for Firedrake's own. An empty one shows the time of
    their compilation."""
    seconds: float = 900
    gigabytes: float = 21
    baseline: Path | None = None
    """The checkout whose fd_bddc is the solver "baseline"."""

    def measure(self, name: str, solver: str, n: int = 0, ranks: int = 1,
                options: Sequence[str] = ()) -> Result:
        case = CASES[name].resized(n)
        if not case.on_grid:
            try:
                mesh_file(case.miniature()), mesh_file(case)
            except GmshError as error:
                return {"failure": " ".join(str(error).split())}
        mpi = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        cap = int(self.gigabytes * 1e9 / ranks)
        program = ["-m", "benchmarks.measure"]
        if solver == "baseline" and self.baseline:
            program = ["-c", _WITH_OTHER_PACKAGE, str(self.baseline.resolve())]
        try:
            process = subprocess.run(
                [*mpi, sys.executable, *program, name, solver, str(n), *options], cwd=ROOT,
                env=self._environment(), capture_output=True, text=True, timeout=self.seconds,
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (cap, cap)))
        except subprocess.TimeoutExpired:
            return {"failure": f"stopped after {self.seconds:g} s"}
        if process.returncode:
            errors = [line for line in process.stderr.splitlines() if "Error" in line]
            return {"failure": errors[-1][:100] if errors else f"exit code {process.returncode}"}
        return json.loads(process.stdout.splitlines()[-1])

    def _environment(self) -> dict[str, str]:
        environment = {**os.environ, "OMP_NUM_THREADS": "1",
                       "OMPI_MCA_rmaps_base_oversubscribe": "1",  # Open MPI 4, and then 5.
                       "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
                       "OMPI_MCA_mpi_yield_when_idle": "1"}
        if self.cache:
            environment |= {"PYOP2_CACHE_DIR": f"{self.cache}/pyop2",
                            "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": f"{self.cache}/tsfc"}
        for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
            environment.pop(name, None)
        return environment
