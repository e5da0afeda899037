"""Meshes the files in geometries/ with Gmsh, once, and keeps the meshes outside the checkout."""

import hashlib
import os
import shutil
import subprocess
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.cases import Case

GEOMETRIES = Path(__file__).parent / "geometries"


class GmshError(RuntimeError):
    """Gmsh is missing, or made no mesh."""


def mesh_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fd_bddc" / "meshes"


def mesh_file(case: Case) -> Path:
    """The case's coarsest mesh, or its only one. Gmsh makes it if it is not there yet."""
    source, h = GEOMETRIES / f"{case.geometry}.geo", f"{1 / (case.coarsest or case.n):.6g}"
    digest = hashlib.sha256(source.read_bytes()).hexdigest()[:8]
    path = mesh_folder() / f"{case.geometry}-{h}-{digest}.msh"
    if path.exists():
        return path
    if not shutil.which("gmsh"):
        raise GmshError(f"Meshing the {case.geometry} needs the program gmsh, which is not on the "
                        "PATH. Install it with `apt-get install gmsh`, with `conda install -c "
                        "conda-forge gmsh`, or from https://gmsh.info.")
    path.parent.mkdir(parents=True, exist_ok=True)
    # Under another name first, so that an interrupted run leaves no half of a mesh.
    draft = path.with_suffix(f".{os.getpid()}.msh")
    try:
        process = subprocess.run(
            ["gmsh", f"-{case.dimension}", "-setnumber", "h", h, source, "-o", draft],
            env=os.environ, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        if process.returncode:
            raise GmshError(f"gmsh failed on {source} with h = {h}:\n{process.stdout[-1000:]}")
        return draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def make_all(cases: Iterable[Case]) -> None:
    """Make the cases' meshes side by side. A failure shows when its mesh is asked for again."""
    distinct = {(case.geometry, case.coarsest or case.n): case for case in cases}
    with ThreadPoolExecutor() as pool:
        for case in distinct.values():
            if not case.on_grid:
                pool.submit(mesh_file, case)
