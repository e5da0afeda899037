"""./run says when it finds a Firedrake that the package does not support, and goes on."""

import configparser
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from checks import ROOT
from packaging.requirements import Requirement


@pytest.mark.parametrize("version, fits", [
    ("2026.10.0", True), ("2026.10.3", True), ("2026.10.1.dev0", True), ("2026.4.3", False),
    ("2026.11.0.dev0", False), ("2027.4.0", False), ("my build", False)])
def test_version_of_firedrake(version, fits, tmp_path):
    """An empty package of that version comes first on the path."""
    (tmp_path / "firedrake.py").touch()
    (tmp_path / "firedrake-0.dist-info").mkdir()
    (tmp_path / "firedrake-0.dist-info" / "METADATA").write_text(
        f"Name: firedrake\nVersion: {version}\n")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "PATH": path}
    process = subprocess.run([ROOT / "run", "python", "-c", "print('ran')"], capture_output=True,
                             text=True, env=environment)
    assert (process.returncode, process.stdout) == (0, "ran\n")
    if fits:
        assert not process.stderr
    else:
        name = "of an unknown version" if version == "my build" else version
        assert f"has Firedrake {name}, but fd_bddc requires firedrake" in process.stderr
        assert ">=2026.10" in process.stderr and "deactivate" in process.stderr


def test_the_script_builds_a_version_that_is_required():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    required, = (Requirement(line) for line in setup["options"]["install_requires"].split()
                 if line.startswith("firedrake"))
    script = (ROOT / "scripts" / "install-firedrake").read_text("utf-8")
    assert re.search(r"firedrake_version=(\S+)", script)[1] in required.specifier
