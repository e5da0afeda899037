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


@pytest.fixture(autouse=True)
def environment_from_before_mpi(monkeypatch):
    """Open MPI marks its process's environment, and mpiexec refuses to start under that mark."""
    monkeypatch.setattr(subprocess, "run", partial(subprocess.run, env=os.environ))
