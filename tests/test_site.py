"""The site builds without a warning. Its labs are not run here, but in test_labs.py."""

import pytest
from checks import ROOT, run_python


def test_the_site_builds(tmp_path):
    pytest.importorskip("myst_nb", reason="./run docs installs what the site needs")
    run_python("-m", "sphinx", "-M", "html", ROOT, tmp_path, "--conf-dir", ROOT / "docs",
               "--fail-on-warning", "--define", "nb_execution_mode=off")
    site = tmp_path / "html"
    assert "docs/method.html" in (site / "index.html").read_text("utf-8")
    assert "fd_bddc.pyplot.plot_field" in (site / "docs/reference.html").read_text("utf-8")
    assert "nitsche" in (site / "examples/gallery/README.html").read_text("utf-8")
    assert len(list(site.glob("examples/labs/lab*.html"))) == len(
        list(ROOT.glob("examples/labs/lab*.py")))
