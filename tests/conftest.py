"""Lets the tests start MPI programs, also on more ranks than cores, and compile forms quickly."""

import gc
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from compilers import precompile_headers, spare_repeated_work
from ranks import Launcher

os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# A rank that waits for another to compile should leave its core to the other worker.
os.environ.setdefault("OMPI_MCA_threads_pthreads_yield_strategy", "nanosleep")
os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
# Looking for a fast network delays each process by a second.
os.environ.setdefault("OMPI_MCA_btl", "^ofi,openib,uct")
os.environ.setdefault("MPLBACKEND", "agg")
# The tests' forms are many and their meshes small, so compiling the forms takes most of the time.
os.environ.setdefault("PYOP2_CFLAGS", "-Og -Wl,--as-needed" if sys.platform == "linux" else "-Og")
os.environ.setdefault("LOOPY_NO_CACHE", "1")  # PyOP2 keeps what loopy makes.

# A worker of pytest-xdist must not take itself for the MPI process that started it.
if "PYTEST_XDIST_WORKER" in os.environ and "_PYTEST_MPI_CHILD_PROCESS" not in os.environ:
    for name in os.environ.keys() - os.environ["FD_BDDC_CLEAN_VARIABLES"].split():
        if name.startswith(("OMPI_", "ORTE_", "OPAL_", "PMIX_", "PRTE_")):
            del os.environ[name]
    # mpi-pytest reads from this how to start pytest on more ranks, and warns of a worker's "-c".
    sys.argv[0] = str(Path(pytest.__file__).with_name("__main__.py"))
os.environ.setdefault("FD_BDDC_CLEAN_VARIABLES", " ".join(os.environ))


def pytest_configure(config):
    from mpi4py import MPI  # This starts MPI, which reads the variables above.

    if MPI.COMM_WORLD.size == 1:
        config.pluginmanager.register(Launcher())
    precompile_headers(config)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    """Spare the garbage collector the millions of objects in the form compilers' caches."""
    spare_repeated_work()
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def environment_from_before_mpi(monkeypatch):
    """Open MPI marks its process's environment, and mpiexec refuses to start under that mark."""
    monkeypatch.setattr(subprocess, "run", partial(subprocess.run, env=os.environ))
