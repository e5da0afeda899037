"""./run warns of a Firedrake that the package does not support, and chooses how to build one."""

import configparser
import os
import re
import subprocess
import sys
from importlib.metadata import distribution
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


def install(tmp_path, route=""):
    """Run the installer with a micromamba that only notes its arguments, and fails if told to."""
    tool = tmp_path / "tools" / "micromamba"
    tool.parent.mkdir(exist_ok=True)
    tool.write_text(f'#!/bin/sh\necho "$*" >> {tmp_path}/calls\necho solving\n'
                    f'test ! -e {tmp_path}/offline\n')
    tool.chmod(0o755)
    return subprocess.run(
        [ROOT / "scripts" / "install-firedrake", tmp_path / "environment"], capture_output=True,
        text=True, env={"PATH": f"{tool.parent}:/usr/bin:/bin", "FD_BDDC_ROUTE": route})


def test_conda_is_chosen_where_it_is_on_the_path_and_a_build_resumes(tmp_path):
    (tmp_path / "offline").touch()
    failed = install(tmp_path)
    assert failed.returncode and "solving" in failed.stderr and "same command" in failed.stderr
    assert "--override-channels --channel conda-forge" in (tmp_path / "calls").read_text()

    # The first step now succeeds. The second fails, since nothing was really installed.
    (tmp_path / "offline").unlink()
    install(tmp_path)
    assert re.search(r"\[1/4\].*already done", install(tmp_path).stdout)
    assert len((tmp_path / "calls").read_text().splitlines()) == 2
    assert not (tmp_path / "environment" / "ready").exists()
    assert "holds a build begun with conda" in install(tmp_path, "apt").stderr


def test_conda_is_asked_for_the_petsc_that_firedrake_requires(tmp_path):
    firedrake = distribution("firedrake")
    if f"Building Firedrake {firedrake.version}." not in install(tmp_path).stdout:
        pytest.skip("The script builds another Firedrake than this one.")
    (pin,), = (required.specifier for required in map(Requirement, firedrake.requires)
               if required.name == "petsc4py" and not required.marker)
    assert {f"petsc{pin}=*real*", f"petsc4py{pin}"} <= set((tmp_path / "calls").read_text().split())


def test_another_system_is_told_what_to_do(tmp_path):
    (uname := tmp_path / "tools" / "uname").parent.mkdir()
    uname.write_text("#!/bin/sh\necho Darwin\n")
    uname.chmod(0o755)
    process = install(tmp_path)
    assert process.returncode and "not on Darwin. Install Firedrake" in process.stderr
    assert not (tmp_path / "environment").exists()


@pytest.mark.parametrize("path", [ROOT / "run", *sorted(ROOT.glob("scripts/install-*")),
                                  *sorted(ROOT.glob("scripts/**/*.sh"))], ids=lambda p: p.name)
def test_scripts_avoid_what_bash_3_refuses(path):
    """No newer bash can be made to refuse these, so the text is searched."""
    code = re.sub(r"(?m)(^| )#.*", "", path.read_text("utf-8"))
    newer = (r"\b(mapfile|readarray|coproc|globstar|wait -n)\b|(declare|local) -[Agnlu]|\[\[ -v "
             r"|&>>|\|&|;&|\$\{\w+(\^|,|@)|\[-\d+\]\}")
    assert not re.search(newer, code)
    if path.suffix == ".sh" or re.search(r"set -\w*u|nounset", code):
        # Under set -u it refuses an empty list. A script's own arguments can be one.
        assert "=()" not in code
        assert "$@" not in re.sub(r"(?ms)^\w+\(\) \{( [^\n]*|.*?^)\}", "", code)


def test_a_finished_environment_stays_in_use(tmp_path):
    (tmp_path / "environment").mkdir()
    (tmp_path / "environment" / "ready").touch()
    assert install(tmp_path).returncode == 0 and not (tmp_path / "calls").exists()


def test_an_unknown_route_is_named(tmp_path):
    process = install(tmp_path, "brew")
    assert process.returncode and "FD_BDDC_ROUTE is 'brew'. Set it to" in process.stderr
