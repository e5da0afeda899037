"""Runs each lab in a fresh kernel and each solution as a script, and checks what they say."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jupytext
import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest
from compilers import PRELUDE
from pytest import approx

ROOT = Path(__file__).parents[1]
LABS = ROOT / "examples" / "labs"


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Run a lab as a notebook, and evaluate expressions after its last cell."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=":")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)

    def run(number, *names, **expressions):
        (path,) = LABS.glob(f"lab{number}_*.py")
        notebook = jupytext.read(path)
        assert "## Exercises" in notebook.cells[-1].source
        items = ", ".join(f"{name!r}: {expressions.get(name, name)}"
                          for name in (*names, *expressions))
        notebook.cells.insert(0, nbformat.v4.new_code_cell(PRELUDE))
        notebook.cells.append(nbformat.v4.new_code_cell(
            f"import json\nprint(json.dumps({{{items}}}, default=lambda array: array.tolist()))"))
        nbclient.execute(notebook, cwd=str(tmp_path))
        for cell in notebook.cells:
            pictures = sum("image/png" in out.get("data", ()) for out in cell.get("outputs", ()))
            assert pictures or "\nplt.show()" not in cell.source
        return SimpleNamespace(**json.loads("".join(o.text for o in notebook.cells[-1].outputs)))

    return run


@pytest.fixture
def solution(tmp_path, monkeypatch):
    """Run the solutions to a lab, and return their variables."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))
    plt.switch_backend("agg")

    def run(number):
        (path,) = LABS.glob(f"solutions/solution{number}_*.py")
        return SimpleNamespace(**runpy.run_path(str(path), run_name="__main__"))

    return run


def rises(values):
    return bool((np.diff(values) > 0).all())


def falls(values):
    return rises(values[::-1])


def test_every_lab_and_solution_is_tested_and_listed():
    readme = (LABS / "README.md").read_text()
    for path in [*LABS.glob("lab*.py"), *LABS.glob("solutions/*.py")]:
        assert f"test_{path.stem}" in globals()
        assert f"({path.relative_to(LABS)})" in readme


def test_lab1_optimality_system(lab):
    found = lab(1, "orders", "our_objective", "gradient_ratio", "misfits", "efforts",
                objective="solution.objective", cooling="solution.control.dat.data_ro.min()")
    assert found.orders == approx({"without the gradient": 1, "with it": 2}, abs=0.02)
    assert found.objective == approx(found.our_objective, rel=1e-9)
    assert found.gradient_ratio < 1e-7
    assert found.cooling < -1
    assert falls(found.misfits) and rises(found.efforts)


def test_solution1_optimality_system(solution):
    found = solution(1)
    assert (found.state_order, found.control_order) == approx((2, 1), abs=0.05)
    assert found.taylor_orders == approx({"lumped": 2, "dx": 1}, abs=0.05)
    assert rises(found.descent_steps)
    assert np.less(found.descent_steps, found.descent_bounds).all()


def test_lab2_bounds_and_sparsity(lab):
    found = lab(2, "law_error", "ratios", "supports", "period", "changed",
                plain="[step.residual for step in plain.last_iterate.history]",
                lengths="[step.step_length for step in damped.history]",
                residual="damped.history[-1].residual")
    assert found.law_error < 1e-9
    assert falls(found.ratios) and found.ratios[-1] < 0.01
    # The last two values of β lie just below and just above the one at which the control vanishes.
    assert falls(found.supports) and found.supports[-2] > 0 and found.supports[-1] == 0
    assert found.period > 1 and min(found.plain) > 1
    assert found.period == 4 and 0 < found.changed[2] < 20 and found.changed[1] > 7000
    assert found.plain[-1] == approx(found.plain[-1 - found.period], rel=1e-4)
    assert min(found.lengths) < 0.5 and found.lengths[-1] == approx(1, abs=0.01)
    assert found.residual < 1e-9


def test_solution2_bounds_and_sparsity(solution):
    found = solution(2)
    assert np.ptp(list(found.newton_steps.values())) <= 2
    assert np.divide(found.free_areas[:-1], found.free_areas[1:]) == approx([4, 8], rel=0.1)
    assert found.staged.objective == approx(found.solution.objective, rel=1e-9)
    assert sum(found.stage_steps) > len(found.solution.history)
    ranges = found.multiplier_ranges
    assert ranges["negative"] == approx((-1, -1)) and ranges["positive"] == approx((1, 1))
    assert ranges["lower"][1] <= -1 <= ranges["zero"][0] < ranges["zero"][1] <= 1
    assert ranges["upper"][0] >= 1


def test_lab3_state_bounds_and_boundary_control(lab):
    found = lab(3, "gammas", "violations", "inflow", "loss", "adjoint_errors", "lowest",
                first_residuals="[s.history[-1].residual for s in firsts.values()]",
                peaks="[s.state.dat.data_ro.max() for s in path]",
                objectives="[s.objective for s in path]", cold_objective="cold.objective",
                path_steps="[len(s.history) for s in path]",
                cold_methods="[step.method for step in cold.history]",
                level_steps="[len(s.history) for s in levels]",
                hottest="mesh.coordinates.dat.data_ro[rim.state.dat.data_ro.argmax()]")
    assert found.violations == approx(np.subtract(found.peaks, 0.01))
    assert falls(found.violations) and rises(np.divide(found.violations, found.gammas))
    assert rises(found.objectives)
    assert found.cold_objective == approx(found.objectives[-1], rel=1e-8)
    assert "interior point" in found.cold_methods
    # The warm start has the larger residual and a dip in its state, but the better adjoint.
    assert rises(found.first_residuals) and falls(list(found.adjoint_errors.values()))
    assert found.lowest["from the previous γ"] < -1 < found.lowest["from zero"]
    assert sum(found.path_steps) > len(found.cold_methods) > found.path_steps[-1]
    assert max(found.level_steps) <= 6
    assert found.inflow == approx(found.loss, abs=1e-9)
    assert found.hottest[0] == 1


def test_solution3_state_bounds_and_boundary_control(solution):
    found = solution(3)
    integral, l2_norm, maximum = np.transpose(found.sizes)
    assert integral[-1] == approx(integral[-3], rel=0.01)
    assert l2_norm[-1] > 1.2 * l2_norm[-3] and maximum[-1] > 2 * maximum[-3]
    assert found.quotient == approx(found.derivative, rel=1e-3)
    assert rises([found.objectives[name] for name in ("all", "right", "left", "none")])
    assert set(found.depths) == {0} and (found.points[:, 0] > 0.5).all()


def test_lab4_bddc_by_hand(lab):
    found = lab(4, "differences", "singular", "kernel", "iterations", "plain_eigenvalues",
                "regular", condition="decomposition.graph_condition",
                coarse_size="len(S_0)", distance="abs(eigenvalues - 1).max()",
                flagged="np.flatnonzero(decomposition.singular)")
    assert found.differences == approx(dict.fromkeys(("K_i", "S", "H_i", "P", "z"), 0), abs=1e-8)
    assert found.singular == found.flagged and len(found.singular) == 2
    assert found.kernel == approx([0, 1] * 16, abs=1e-8)
    assert found.regular == [14] and found.condition
    # 9 corners, and 24 edges of three nodes.
    assert found.coarse_size == 2 * (9 + 24)
    assert np.less(found.plain_eigenvalues, 0).tolist() == [True] * 81 + [False] * 81
    assert found.distance < 0.1
    assert found.iterations["PS"] < 10 and found.iterations["S"] > 100


def test_solution4_bddc_by_hand(solution):
    found = solution(4)
    assert [choice.coarse_size for choice in found.choices.values()] == [18, 66, 114]
    assert falls([abs(spectrum - 1).max() for spectrum in found.spectra.values()])
    assert found.rank == 162 - 66
    assert [len(singular) for singular in found.singular.values()] == [0, 4, 0]
    assert found.exact_error < 1e-10 and found.exact.coarse_size == len(found.exact.interface)


def test_lab5_your_own_form(lab):
    found = lab(5, "error", "by_size", "by_number",
                norms="[norms[-1] for norms in state_norms.values()]")
    assert found.error < 1e-7
    for counts in found.by_size.values():
        assert set(np.diff(counts)) <= {0, 1, 2, 3} and counts[-1] > counts[0]
    for counts in found.by_number.values():
        assert counts[-1] <= counts[-2] + 1 < 20
    assert falls([found.by_size[primal][-1] for primal in ("corners", "edges", "moments")])
    # Three methods on the uniform grid, and then on the shaken one, of which LU is the first.
    assert found.norms == approx(np.repeat(found.norms[::3], 3), rel=1e-7)
    assert 1e-7 < abs(found.norms[3] / found.norms[0] - 1) < 1e-3


def test_solution5_your_own_form(solution):
    found = solution(5)
    # Two fields on three cuts each way, of 31 nodes, which cross in 9.
    assert found.interface_sizes == [2 * (6 * 31 - 9)] * 2
    assert found.state_norms[0] == approx(found.state_norms[1], rel=0.01)
    assert max(found.by_alpha["coupled"]) <= 8 and max(found.by_alpha["auto"]) < 20
    assert found.by_alpha["decoupled"][1] < 20 < found.by_alpha["decoupled"][3]
    assert np.less(found.by_type["bddc"], found.by_type["bnn"]).all()
    assert found.cubic_norm == approx(found.cubic_norm_by_lu, rel=1e-7)


def test_lab6_your_own_equation(lab):
    found = lab(6, "orders", "our_objective", "distances", objective="solution.objective",
                extremes="[f(solution.control.dat.data_ro) for f in (min, max)]",
                residuals="[step.residual for step in solution.history]")
    assert found.orders == approx({"derived by UFL": 2, "frozen conductivity": 1}, abs=0.03)
    assert found.objective == approx(found.our_objective, rel=1e-7)
    assert found.distances["solution"] < 1e-5 and found.distances["guess"] > 1
    assert found.extremes == [0, 60]
    assert found.residuals[-1] < 0.01 * found.residuals[-2]


def test_solution6_your_own_equation(solution):
    found = solution(6)
    assert found.differences["by hand"] < 1e-12
    assert min(found.differences["frozen"], found.differences["transposed"]) > 1e-3
    assert found.order_at_zero == approx(2, abs=0.05)
    assert found.temperatures["linear"] < 1.4 and found.temperatures["nonlinear"] > 1.95
    warm, cold, zero = found.found.values()
    assert rises([warm.objective, cold.objective, zero.objective])
    assert warm.state.dat.data_ro.max() > 0.9 and cold.state.dat.data_ro.min() < -0.9
    assert not zero.control.dat.data_ro.any()


def test_lab7_a_channel(lab):
    found = lab(7, "ratios", "repaired", "distance", "iterations", "second", "third",
                largest="list(largest.values())", on_channel="height[F][abs(weights) > 0.05]",
                added="adaptive.adaptive_constraints.max().item()",
                adapted="adaptive.spectrum().real[-1]")
    assert found.largest[0] < 2 and found.largest[2] > 50 * found.largest[1] > 100
    assert found.second > found.largest[2] / 2 and max(found.ratios[-2], found.third) < 8
    assert found.ratios[-1] == approx(found.largest[2], rel=0.01)
    assert found.repaired == approx(found.ratios[-2])
    assert found.on_channel == approx([9 / 32, 10 / 32, 11 / 32])
    assert found.added == 1 and found.adapted < 2 and found.distance < 1e-2
    assert found.iterations["default"] < 15 and found.iterations["the paper's"] > 60


def test_solution7_a_channel(solution):
    found = solution(7)
    assert found.large == {"edges": 6, "moments": 6, "adaptive": 0} and found.added == 3
    assert found.largest < 3
    assert (np.diff(found.sizes) <= 0).all() and (np.diff(found.counts) >= 0).all()
    assert found.counts[-1] > 2 * found.counts[1]


def test_lab8_an_inverse_problem(lab):
    found = lab(8, "residuals", "sizes", "errors", "corner",
                traces="[trace / NOISE for trace in traces.values()]",
                norms="[norm(s.control) for s in solutions]",
                misses="[errornorm(readings, Function(S).interpolate(s.state)) for s in solutions]",
                steps="[len(s.history) for s in (solutions[-1], cold)]",
                objectives="[s.objective for s in (solutions[-1], cold)]")
    assert falls(found.traces) and found.traces[0] > 1 > found.traces[-1]
    assert found.residuals == approx(found.misses) and found.sizes == approx(found.norms)
    assert falls(found.residuals) and rises(found.sizes)
    assert found.errors[found.corner] < 1.3 * min(found.errors)
    assert min(found.errors[0], found.errors[-1]) > 2 * found.errors[found.corner]
    assert rises(found.steps) and found.objectives[0] == approx(found.objectives[1], rel=1e-8)


def test_solution8_an_inverse_problem(solution):
    found = solution(8)
    assert falls(found.fitted) and 0 < found.validated < len(found.alphas) - 1
    assert max(found.discrepancy_error, found.validation_error) < 0.35
    assert found.largest == approx(found.by_hand, rel=1e-7)
    assert found.above == 0 < found.below
    assert found.error(found.sparse) > found.error(found.smooth)
    assert list(found.heats.values()) == approx([1, 1], abs=0.1)
    assert found.supports["β"] < found.supports["α alone"] / 5


def test_lab9_control_in_time(lab):
    found = lab(9, "differences", "greedy_objective", "planned", "unplanned", "last_misfits",
                "last_powers", "shares", objective="solution.objective",
                early="int((times[1:] < START).sum())")
    assert found.differences == approx(dict.fromkeys(("state", "adjoint", "control"), 0), abs=1e-6)
    assert found.greedy_objective > 1.3 * found.objective
    assert found.unplanned[:found.early] == approx([0] * found.early, abs=1e-9)
    assert found.planned[found.early - 1] > max(found.planned) / 2
    assert max(found.unplanned) > max(found.planned) and falls(found.planned[-4:])
    assert falls(found.last_misfits) and rises(found.last_powers)
    assert set(found.shares["groups"]) == {0, 1} and 0 < max(found.shares["components"]) < 1


def test_solution9_control_in_time(solution):
    found = solution(9)
    assert max(found.adjoint_error, found.law_error) < 1e-6
    assert found.fixed.objective > 1.5 * found.changing.objective
    assert rises(found.peaks) and np.less(found.peaks, (0.4, 0.65, 0.9)).all()
    assert found.energy(found.limited) == approx(found.budget)
    assert 0 < found.price == approx(found.quotient, rel=0.01)
    assert found.orders == approx({1: 1, 0.5: 2}, abs=0.15)


def test_run_lets_root_open_the_labs(tmp_path):
    """A JupyterLab that only prints its arguments comes first on the path."""
    (tmp_path / "jupyterlab.py").write_text("import sys; print(*sys.argv[1:])")
    (tmp_path / "jupyterlab-1.dist-info").mkdir()
    (tmp_path / "jupyterlab-1.dist-info" / "METADATA").write_text("Name: jupyterlab\nVersion: 1\n")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    process = subprocess.run([ROOT / "run", "labs", "--no-browser"], capture_output=True, text=True,
                             env=os.environ | {"PYTHONPATH": str(tmp_path), "PATH": path})
    assert process.stdout.split() == ["--allow-root"] * (os.geteuid() == 0) + ["--no-browser"]
