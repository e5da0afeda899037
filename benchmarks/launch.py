"""Starts measurements, each in a process of its own, and without importing Firedrake."""

import json
import os
import resource
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Launcher:
    cache: str
    """A folder for compiled kernels. An empty one shows the time of their compilation."""
    seconds: float = 900
    gigabytes: float = 21

    def measure(self, case: str, solver: str, n: int = 0, ranks: int = 1,
                options: Sequence[str] = ()) -> dict[str, Any]:
        """The result of `benchmarks.measure`, or under "failure" the reason why there is none."""
        environment = {**os.environ, "OMP_NUM_THREADS": "1",
                       "OMPI_MCA_rmaps_base_oversubscribe": "1",
                       "PYOP2_CACHE_DIR": f"{self.cache}/pyop2",
                       "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": f"{self.cache}/tsfc"}
        for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
            environment.pop(name, None)
        mpi = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        cap = int(self.gigabytes * 1e9 / ranks)
        try:
            process = subprocess.run(
                [*mpi, sys.executable, "-m", "benchmarks.measure", case, solver, str(n), *options],
                env=environment, capture_output=True, text=True, timeout=self.seconds,
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (cap, cap)))
        except subprocess.TimeoutExpired:
            return {"failure": f"stopped after {self.seconds:g} s"}
        if process.returncode:
            errors = [line for line in process.stderr.splitlines() if "Error" in line]
            return {"failure": errors[-1][:100] if errors else f"exit code {process.returncode}"}
        return json.loads(process.stdout.splitlines()[-1])
