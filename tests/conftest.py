"""Lets the tests start MPI programs, also with more ranks than the machine has cores."""

import os
import subprocess
from functools import partial

import pytest

os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
os.environ.setdefault("MPLBACKEND", "agg")

# A worker of pytest-xdist must not take itself for the MPI process that started it.
if "PYTEST_XDIST_WORKER" in os.environ and "_PYTEST_MPI_CHILD_PROCESS" not in os.environ:
    for name in os.environ.keys() - os.environ["FD_BDDC_CLEAN_VARIABLES"].split():
        if name.startswith(("OMPI_", "ORTE_", "OPAL_", "PMIX_", "PRTE_")):
            del os.environ[name]
os.environ.setdefault("FD_BDDC_CLEAN_VARIABLES", " ".join(os.environ))


@pytest.fixture(autouse=True)
def environment_from_before_mpi(monkeypatch):
    """Open MPI marks its process's environment, and mpiexec refuses to start under that mark."""
    monkeypatch.setattr(subprocess, "run", partial(subprocess.run, env=os.environ))
