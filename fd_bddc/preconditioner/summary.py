"""What ``ksp_view`` prints of the preconditioner."""

from itertools import count

import numpy as np
from petsc4py import PETSc

from fd_bddc.subdomains.decomposed_form import DecomposedForm
from fd_bddc.subdomains.levels import CoarseLevel
from fd_bddc.substructuring.bddc import TwoLevelBDDC
from fd_bddc.substructuring.condensed_coarse import CondensedCoarseProblem


def view_decomposition(decomposed: DecomposedForm, viewer: PETSc.Viewer) -> None:
    """Collective."""
    local, solver, shared = decomposed.local, decomposed.solver, decomposed.interface.exchange

    def total(values: object) -> int:
        return local.comm.allreduce(int(np.sum(np.asarray(values))))

    def line(text: str) -> None:
        viewer.printfASCII(f"  {text}\n")

    line("type: bnn" if decomposed.options.type == "bnn" else
         f"type: bddc, primal constraints: {decomposed.primal_space.name}")
    line(f"subdomains: {total(local.count)}, H/h: {decomposed.size}, distinct local "
         f"factorisations: {total(local.group.max(initial=-1) + 1)}")
    line(f"local solves: {total(~local.decoupled)} coupled, {total(local.decoupled)} decoupled")
    if pivoted := total(local.pivoted):
        line(f"subdomains that needed real pivoting: {pivoted}")
    if reinforced := total(decomposed.primal_space.reinforcement[:shared.owned] > 0):
        line(f"interface nodes that needed more constraints: {reinforced}")
    line(f"interface unknowns: {shared.global_size * local.fields}")
    if not solver.method:
        return
    if isinstance(solver.method, TwoLevelBDDC) and (classes := decomposed.constraints.classes):
        deluxe = solver.method.averaging.deluxe_classes[:classes.exchange.owned]
        line(f"interface classes: {classes.exchange.global_size}, with deluxe scaling: "
             f"{total(deluxe)}")
    if added := total([np.bincount(decomposed.constraints.node_class, weight != 0) > 0
                       for weight in decomposed.primal_space.adaptive]):
        line(f"adaptive constraints: {added}, for the threshold {decomposed.options.threshold:g}")
    above, levels = solver, count(2)
    while above.method and isinstance(above.method.coarse, CoarseLevel):
        above = above.method.coarse.solver
        line(f"level {next(levels)}: {total(above.local.count)} subdomains, on "
             f"{total(above.local.count > 0)} ranks")
    coarse = solver.method.coarse
    line(f"coarse unknowns: {coarse.restriction.exchange.global_size * local.fields}"
         + (", eliminated by nested dissection within each rank"
            if isinstance(coarse, CondensedCoarseProblem) else ""))
    for name, ksp in (("interface" if solver.exact else "whole system", solver.ksp),
                      ("coarse", coarse.ksp)):
        if ksp is not None:
            line(f"{name} solver:")
            viewer.pushASCIITab()
            ksp.view(viewer)
            viewer.popASCIITab()
