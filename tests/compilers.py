"""Shortens the way from a form to a loaded kernel. The generated code stays the same."""

import gc
import os
import subprocess
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import petsctools

#: The first line of a script or a notebook that a test runs.
PRELUDE = (f"import sys; sys.path.append({str(Path(__file__).parent)!r}); "
           "import compilers; compilers.spare_repeated_work(); del sys, compilers\n")


def precompile_headers(config):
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


@cache
def spare_repeated_work():
    """For each process that compiles many forms. The examples go without, as a user's do."""
    import firedrake  # noqa: F401  It tells PyOP2 where its cache is.
    from loopy import VERSION
    from pyop2.compilation import set_default_compiler

    # Else PyOP2 asks the compiler for its name and version whenever it loads a kernel.
    set_default_compiler(petsctools.get_petscvariables()["CC"])
    if VERSION[:2] == (2025, 2):
        _hasten_loopy()
    gc.freeze()
    gc.set_threshold(50_000)


def _hasten_loopy():
    """Takes a third off loopy's time. It names internals, and so is for one release only."""
    from loopy import LoopKernel, check, symbolic
    from loopy.codegen import control
    from pymbolic.mapper import CachedMapper
    from pyop2.codegen import loopycompat

    # These look for mistakes in loops that are written by hand.
    check.pre_schedule_checks = lambda program: None

    # It defines a class anew for each loop, and needs only its constructor.
    control.dataclass = lambda **_: dataclass(eq=False, repr=False)

    # The keys of its caches are dear to hash.
    LoopKernel.__hash__ = lambda kernel: hash(kernel.name)
    CachedMapper.get_cache_key = lambda _, expr, *args, **kwargs: (
        type(expr), expr, args, *kwargs.items())

    # All kernels have the same few index expressions.
    loopycompat.simplify_via_aff = cache(loopycompat.simplify_via_aff)
    convert, converted = symbolic.pwaff_from_expr, {}

    def convert_once(space, expr, vars_to_zero=None):
        if (key := (str(space), expr, frozenset(vars_to_zero or ()))) not in converted:
            converted[key] = convert(space, expr, vars_to_zero)
        return converted[key]

    symbolic.pwaff_from_expr = convert_once
