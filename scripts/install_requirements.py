"""Install whatever setup.cfg requires, with the given extras, that this Python lacks."""

import configparser
import subprocess
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from packaging.requirements import Requirement

# A working Firedrake has these, however it was installed. pip must never rebuild them.
COMPILED = {"firedrake", "mpi4py", "petsc4py"}


def is_missing(name: str) -> bool:
    try:
        version(name)
    except PackageNotFoundError:
        return name not in COMPILED
    return False


def main(extras: list[str]) -> int:
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
    lists = [setup["options"]["install_requires"],
             *(setup["options.extras_require"][extra] for extra in extras)]
    missing = [line for line in " ".join(lists).split() if is_missing(Requirement(line).name)]
    if not missing:
        return 0
    print(f"Installing {', '.join(missing)} into {sys.prefix}", file=sys.stderr)
    return subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
