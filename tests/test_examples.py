"""Every example script, run as a user runs it."""

import re

import pytest
from checks import ROOT, run_python
from sweep import Counts

# Experiment 1 at n = 64, from a separate NumPy/SciPy solver.
OBJECTIVE = 0.0296979019261


def example(name, folder, *arguments):
    return run_python(ROOT / "examples" / name, *arguments, cwd=folder)


def objective(output):
    return float(re.search(r"objective (\S+)", output)[1])


def test_quickstart(tmp_path):
    output = example("quickstart.py", tmp_path, "--cells", 64)
    assert objective(output) == pytest.approx(OBJECTIVE, rel=1e-8)
    assert "4 Newton residual" in output and (tmp_path / "experiment1.png").exists()


def test_own_form(tmp_path):
    assert objective(example("own_form.py", tmp_path)) == pytest.approx(OBJECTIVE, rel=1e-8)


@pytest.mark.parametrize("name, result, direct", [
    ("two_materials.py", "two_materials.png", 0.0600828901753),
    ("cube.py", "results/cube.pvd", 0.014582161672)])
def test_against_mumps(name, result, direct, tmp_path):
    """`direct` is the objective that the script gives with pc_type: lu."""
    assert objective(example(name, tmp_path)) == pytest.approx(direct, rel=1e-8)
    assert (tmp_path / result).exists()


@pytest.mark.parametrize("name, experiment, count", [("experiment1.py", "distributed", 8.2),
                                                     ("experiment2.py", "boundary", 8.8)])
def test_table_resumes_and_shows_the_papers_counts(name, experiment, count, tmp_path):
    saved = tmp_path / "counts.csv"
    saved.write_text("experiment,level,H_over_h,alpha,beta,method,rtol,mean_gmres_iterations\n"
                     f"{experiment},8,8,0.0001,0.0,edges,1e-12,77\n")
    output = example(name, tmp_path, "--levels", 6, 8, "--sizes", 8, "--betas", 0,
                     "--methods", "edges", "--output", saved)
    assert re.search(r"\| 8 \| 8 \| 1e-04 \| 77.0 \((7.2|12.0)\)", output)
    assert Counts(saved)[experiment, 6, 8, 1e-4, 0, "edges", 1e-12] == pytest.approx(count, abs=1)


def test_experiment_3(tmp_path):
    output = example("experiment3.py", tmp_path, "--level", 5, "--methods", "edges")
    assert objective(output) == pytest.approx(41.6168528118, rel=1e-8)
    assert (tmp_path / "results" / "state_constrained.png").exists()
