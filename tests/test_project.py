"""The docs' code runs, the options page is complete, and imports follow the layers."""

import ast
import dataclasses
import re

import pytest
from checks import ROOT, run_python
from compilers import PRELUDE

from fd_bddc.newton.options import NewtonOptions
from fd_bddc.options import Options

PAGES = [ROOT / "README.md", ROOT / "install_notes.md", *sorted((ROOT / "docs").glob("*.md"))]
# From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [("common", "native", "progress", "options"), ("substructuring",), ("_firedrake",),
          ("subdomains",), ("preconditioner", "spacetime"), ("problems",), ("solutions",),
          ("newton",), ("frontends",), ("diagnostics",), ("pyplot", "__init__")]
FORBIDDEN = {"substructuring": ("firedrake", "ufl"),
             **dict.fromkeys(("problems", "solutions", "newton", "frontends"), (
                 "fd_bddc.subdomains", "fd_bddc.substructuring", "fd_bddc.preconditioner"))}
INTERNALS = {"node_set", "cell_set", "cell_node_map", "cell_subset", "dof_dset", "halo", "op2",
             "exterior_facets", "topology_dm", "functionspacedata"}


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


# The tutorial needs a mesh, and test_tutorial.py runs it.
@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p) and p.stem != "tutorial"],
                         ids=lambda page: page.name)
def test_code_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(PRELUDE + code_of(page) + "\nprint('the end')", "utf-8")
    output = run_python("page.py", cwd=tmp_path)
    assert output.rstrip().endswith("the end")
    if page.name == "README.md":
        assert "objective 0.02967279473" in output


@pytest.mark.quick
def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.quick
def test_options_page_has_the_options_and_defaults_of_the_code():
    text = "".join(p.read_text("utf-8") for p in PAGES if p.name in ("options.md", "newton.md"))
    rows = dict(re.findall(r"^\| `((?:snes|fd_bddc)_\w+)` \| `?([^|`]*)`? ?\|", text, re.MULTILINE))
    defaults = {prefix + field.name: field.default
                for prefix, kind in (("snes_", NewtonOptions), ("fd_bddc_", Options))
                for field in dataclasses.fields(kind)}
    assert {name for name in rows if not re.match("fd_bddc_(ksp|coarse)_", name)} == set(defaults)
    for name, default in defaults.items():
        if default is not None:
            assert default == (rows[name] if isinstance(default, str)
                               else ast.literal_eval(rows[name]))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.quick
def test_imports_point_down():
    height = {name: number for number, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "fd_bddc").rglob("*.py"):
        layer = path.relative_to(ROOT / "fd_bddc").parts[0].removesuffix(".py")
        for name in imports(path):
            assert not name.startswith(FORBIDDEN.get(layer, ())), f"{path} imports {name}"
            if name.startswith("fd_bddc."):
                assert height[name.split(".")[1]] <= height[layer], f"{path} imports {name}"


@pytest.mark.quick
def test_newtons_methods_know_no_firedrake():
    """Nor does any module of ours that they import, however indirectly.

    The package native/ takes its compiler from PyOP2, and nothing else.
    """
    waiting, seen = list((ROOT / "fd_bddc/newton/methods").glob("*.py")), set()
    while waiting:
        seen.add(path := waiting.pop())
        for name in imports(path):
            assert not name.startswith(("firedrake", "ufl", "pyop2", "fd_bddc._firedrake")), (
                f"{path} imports {name}")
            files = {ROOT / (module.replace(".", "/") + ".py")
                     for module in (name, name.rpartition(".")[0])}
            waiting += [file for file in files - seen if file.exists()]
    assert ROOT / "fd_bddc/newton/models/interface.py" in seen


@pytest.mark.quick
@pytest.mark.parametrize("layer", ["problems", "solutions", "newton", "pyplot", "subdomains",
                                   "frontends", "diagnostics"])
def test_only_one_folder_uses_firedrakes_internals(layer):
    for path in (ROOT / "fd_bddc" / layer).rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        assert not used & INTERNALS, f"{path} uses {used & INTERNALS}"
        assert not any(name.startswith(("pyop2", "tsfc")) for name in imports(path)), path
