"""Install whatever setup.cfg requires, with the given extras, that this Python lacks.

Firedrake is never replaced. One of another version gets a warning, since it may still work.
"""

import configparser
import subprocess
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import InvalidVersion, Version

# A working Firedrake has these, however it was installed. pip must never rebuild them.
COMPILED = {"firedrake", "mpi4py", "petsc4py"}


def is_missing(name: str) -> bool:
    try:
        version(name)
    except PackageNotFoundError:
        return name not in COMPILED
    return False


def check_firedrake(required: Requirement) -> None:
    try:
        found = version("firedrake")
        if required.specifier.contains(Version(found), prereleases=True):
            return
    except (PackageNotFoundError, InvalidVersion):
        found = "of an unknown version"
    print(f"Warning: {sys.executable} has Firedrake {found}, but fd_bddc requires {required}. It "
          "goes on with this one, and may fail. To have ./run build one that fits, deactivate this "
          "environment and unset FD_BDDC_ENV. See install_notes.md.", file=sys.stderr)


def main(extras: list[str]) -> int:
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
    lists = [setup["options"]["install_requires"],
             *(setup["options.extras_require"][extra] for extra in extras)]
    required = {line.name: line for line in map(Requirement, " ".join(lists).split())}
    check_firedrake(required["firedrake"])
    missing = [str(line) for name, line in required.items() if is_missing(name)]
    if not missing:
        return 0
    print(f"Installing {', '.join(missing)} into {sys.prefix}", file=sys.stderr)
    return subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
