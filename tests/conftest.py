"""Lets the tests start MPI programs, also on more ranks than cores, and compile forms quickly."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import petsctools
import pytest

os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# A rank that waits for another to compile should leave its core to the other worker.
os.environ.setdefault("OMPI_MCA_threads_pthreads_yield_strategy", "nanosleep")
os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
os.environ.setdefault("MPLBACKEND", "agg")
# The tests' forms are many and their meshes small, so compiling the forms takes most of the time.
os.environ.setdefault("PYOP2_CFLAGS", "-Og")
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
    """Precompile the headers with which every form's kernel begins, which halves its compile time.

    GCC takes complex.h.gch for complex.h if it was made with PyOP2's flags, and else ignores it.
    """
    if "C_INCLUDE_PATH" in os.environ:
        return
    folder = TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    header = Path(folder.name, "kernel.h")
    header.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
    flags = f"-fPIC -std=gnu11 -march=native -ffast-math {os.environ['PYOP2_CFLAGS']}".split()
    subprocess.run(["mpicc", *flags, *petsctools.get_petsc_dirs(prefix="-I", subdir="include"),
                    "-c", header, "-o", header.with_name("complex.h.gch")])
    os.environ["C_INCLUDE_PATH"] = folder.name


@pytest.fixture(autouse=True)
def environment_from_before_mpi(monkeypatch):
    """Open MPI marks its process's environment, and mpiexec refuses to start under that mark."""
    monkeypatch.setattr(subprocess, "run", partial(subprocess.run, env=os.environ))
