"""Assembly of a linear form by several threads. The result does not depend on their number."""

import weakref
from collections.abc import Callable, Iterator
from functools import cache, partial

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler
from pyop2 import op2
from pyop2.global_kernel import compile_global_kernel
from pyop2.parloop import Parloop

from fd_bddc._firedrake.meshes import map_values
from fd_bddc.common import threads

# A thread takes this many cells at a time. Firedrake numbers cells in layers, and a run is longer
# than a layer, so that it shares nodes only with the runs next to it.
_RUN = 1 << 14
_Run = tuple[int, int]


def shared_assembler(form: ufl.Form, tensor: fd.Cofunction) -> Callable[[], fd.Cofunction]:
    """``assemble(form, tensor=tensor)``, without its set-up on each call."""
    # PETSc's events are not safe in threads.
    assembler = get_assembler(form, form_compiler_parameters={"add_petsc_events": False})
    if isinstance(form, ufl.Form) and form.integrals():
        for loop in assembler.parloops(tensor):
            if type(loop.iterset) is op2.Set and isinstance(loop.arguments[0].map_, op2.Map):
                _share_out(weakref.proxy(loop))
    return partial(assembler.assemble, tensor=tensor)


def _share_out(loop: Parloop) -> None:
    """Replace the part of the loop that calls its kernel. PyOP2 still exchanges the halos."""
    kernel = compile_global_kernel(loop.global_kernel, loop.comm)
    rounds = cache(partial(_rounds, loop.arguments[0].map_))

    def compute(part: op2.Set) -> None:
        arguments = loop.arglist

        def work(runs: Iterator[_Run]) -> None:
            for run in runs:
                kernel(*run, *arguments)

        for runs in rounds(part.offset, part.offset + part.size):
            threads.for_each(work, runs)

    loop._compute = compute


def _rounds(nodes: op2.Map, first: int, last: int) -> list[list[_Run]]:
    """Cut the entities from `first` up to `last` into runs, and sort these into rounds.

    Within a round no two runs write to one node, so threads can take them at once.
    """
    rounds: list[dict[_Run, tuple[int, int]]] = []
    for start in range(first, last, _RUN):
        run = start, min(start + _RUN, last)
        written = map_values(nodes)[slice(*run)]
        low, high = int(written.min()), int(written.max())
        free = [spans for spans in rounds if all(high < a or b < low for a, b in spans.values())]
        if free:
            free[0][run] = low, high
        else:
            rounds.append({run: (low, high)})
    return [list(spans) for spans in rounds]
