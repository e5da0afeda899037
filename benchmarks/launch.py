"""Starts measurements, each in a process of its own, and without importing Firedrake."""

import argparse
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
# Runs a module of this checkout, with fd_bddc from the one in the first argument.
_WITH_OTHER_PACKAGE = """
import importlib, sys
checkout, module, *words = sys.argv[1:]
sys.argv = [module]
sys.path.insert(0, checkout)
import fd_bddc
sys.path.remove(checkout)
importlib.import_module(module).main(*words)
"""


class Result(TypedDict, total=False):
    """What `benchmarks.measure` and `benchmarks.calibrate` print.

    If nothing could be measured, there is only "failure", with the reason.
    """

    failure: str
    seconds: float
    """The time of the first solve on the mesh."""
    later: float
    """The seconds of a second solve on that mesh, by a new solver."""
    coarse: float
    """The seconds of all levels above the first."""
    compilation: float
    gigabytes: float
    """The peak memory of the process, up to the end of the first solve."""
    mesh_gigabytes: float
    """The peak memory before that solve, when only the mesh is built."""
    tolerance: float
    error: float
    """The control's relative error in L², at that tolerance."""
    nodes: int
    steps: int
    iterations: int
    objective: float | None
    tight_objective: float
    """The objective from the search for the tolerance, with a tighter one if it had not settled."""
    phases: dict[str, float]
    later_phases: dict[str, float]
    traffic: dict[str, float]


@dataclass(frozen=True)
class Launcher:
    """Runs measurements in new processes, each within a limit of `seconds` and `gigabytes`."""

    cache: str | None
    """A folder for compiled kernels, or None for Firedrake's own. An empty one shows the time of
    their compilation."""
    seconds: float = 900
    gigabytes: float = 21
    baseline: Path | None = None
    """The checkout whose fd_bddc is the solver "baseline"."""

    def measure(self, name: str, solver: str, n: int = 0, ranks: int = 1,
                options: Sequence[str] = (), tolerance: float = 0, cores: int = 1) -> Result:
        """Measure one solver on one case.

        A serial run is held to `cores` cores. A tolerance of 0 stands for the solver's own.
        """
        if failure := _mesh_failure(name, n):
            return {"failure": failure}
        output, failure = self.run(
            "benchmarks.measure", [name, solver, str(n), str(tolerance), *options],
            solver == "baseline", ranks, cores)
        return {"failure": failure} if failure else json.loads(output.splitlines()[-1])

    def calibrate(self, name: str, solvers: Sequence[str], n: int = 0,
                  options: Sequence[str] = ()) -> dict[str, Result]:
        """Each solver's tolerance. All but the baseline share one process and one mesh."""
        if failure := _mesh_failure(name, n):
            return {solver: {"failure": failure} for solver in solvers}
        found: dict[str, Result] = {}
        for baseline in False, True:
            if group := [solver for solver in solvers if (solver == "baseline") == baseline]:
                output, failure = self.run(
                    "benchmarks.calibrate", [name, ",".join(group), str(n), *options], baseline)
                # If the process ended early, the solvers that it had dealt with still count.
                found |= {solver: {"failure": failure} for solver in group}
                for line in output.splitlines():
                    found |= json.loads(line) if line.startswith('{"') else {}
        return found

    def run(self, module: str, words: Sequence[str], baseline: bool = False, ranks: int = 1,
            cores: int = 1) -> tuple[str, str]:
        """What a module's `main` prints in a new process, and why it failed, if it did."""
        cpus = usable_cpus()
        if cpus and cores > len(cpus):
            return "", f"needs {cores} cores"
        cap = int(self.gigabytes * 1e9 / ranks)

        def confine() -> None:
            resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
            if cpus and ranks == 1:
                os.sched_setaffinity(0, cpus[-cores:])

        mpi = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        program = ["-m", module]
        if baseline and self.baseline:
            program = ["-c", _WITH_OTHER_PACKAGE, str(self.baseline.resolve()), module]
        try:
            process = subprocess.run(
                [*mpi, sys.executable, *program, *words], cwd=ROOT, env=environment(self.cache),
                capture_output=True, text=True, timeout=self.seconds, preexec_fn=confine)
        except subprocess.TimeoutExpired as expired:
            return (expired.stdout or b"").decode(), f"stopped after {self.seconds:g} s"
        if process.returncode:
            errors = [line for line in process.stderr.splitlines() if "Error" in line]
            return process.stdout, errors[-1][:100] if errors else f"exit code {process.returncode}"
        return process.stdout, ""


def environment(cache: str | None) -> dict[str, str]:
    """The variables of a timed process, whose compiled kernels are in `cache` if that is given."""
    variables = {**os.environ, "OMP_NUM_THREADS": "1",
                 "OMPI_MCA_rmaps_base_oversubscribe": "1",  # Open MPI 4, and then 5.
                 "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
                 "OMPI_MCA_mpi_yield_when_idle": "1"}
    if cache:
        variables |= {"PYOP2_CACHE_DIR": f"{cache}/pyop2",
                      "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": f"{cache}/tsfc"}
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        variables.pop(name, None)
    return variables


def check_baseline(parser: argparse.ArgumentParser, checkout: Path | None) -> None:
    """Refuse a value of ``--baseline`` that is no checkout of fd_bddc."""
    if checkout and not (checkout / "fd_bddc" / "__init__.py").exists():
        parser.error(f"--baseline {checkout} has no package fd_bddc. Give a checkout.")


def usable_cpus() -> list[int]:
    """The cores that this process may run on. Empty if the system cannot hold it to some."""
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def _mesh_failure(name: str, n: int) -> str:
    """Make the case's mesh files. Returns why that failed, if it did."""
    case = CASES[name].resized(n)
    try:
        if not case.on_grid:
            mesh_file(case.miniature()), mesh_file(case)
    except GmshError as error:
        return " ".join(str(error).split())
    return ""
