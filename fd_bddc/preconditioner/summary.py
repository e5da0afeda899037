"""What ``ksp_view`` prints of the preconditioner."""

from itertools import count

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fd_bddc.subdomains.decomposed_form import DecomposedForm
from fd_bddc.subdomains.levels import CoarseLevel
from fd_bddc.substructuring.condensed_coarse import CondensedCoarseProblem
from fd_bddc.substructuring.nodal_solver import NodalSolver


def view_decomposition(decomposed: DecomposedForm, threads: int, viewer: PETSc.Viewer) -> None:
    """Print the subdomains, the constraints, the levels and the solvers. Collective."""
    local, solver, shared = decomposed.local, decomposed.solver, decomposed.interface.exchange

    def total(values: object) -> int:
        return local.comm.allreduce(int(np.sum(np.asarray(values))))

    def largest(level: NodalSolver) -> int:
        nodes = level.local.shapes.node_counts.max(initial=0)
        return local.comm.allreduce(nodes, MPI.MAX) * local.fields

    def coarse_unknowns(level: NodalSolver) -> int:
        exchange = level.method and level.method.coarse.restriction.exchange
        return exchange.global_size * local.fields if exchange else 0

    def line(text: str) -> None:
        viewer.printfASCII(f"  {text}\n")

    line("type: bnn" if decomposed.options.type == "bnn" else
         f"type: bddc, primal constraints: {decomposed.primal_space.name}")
    line(f"subdomains: {total(local.shapes.count)}, H/h: {decomposed.size}, distinct local "
         f"factorisations: {total(len(set(local.twins)))}")
    line(f"threads: {total(threads)}, on all ranks together")
    line(f"local solves: {total(~local.decoupled)} coupled, {total(local.decoupled)} decoupled, "
         f"with up to {largest(solver)} unknowns each")
    if pivoted := total(local.pivoted):
        line(f"subdomains that needed real pivoting: {pivoted}")
    if reinforced := total(decomposed.primal_space.reinforcement[:shared.owned] > 0):
        line(f"interface nodes that needed more constraints: {reinforced}")
    line(f"interface unknowns: {shared.global_size * local.fields}")
    if not solver.method:
        return
    if classes := decomposed.constraints.classes:
        deluxe = decomposed.deluxe_classes[:classes.exchange.owned]
        line(f"interface classes: {classes.exchange.global_size}, with deluxe scaling: "
             f"{total(deluxe)}")
    if added := total(counts := decomposed.adaptive_counts):
        line(f"adaptive constraints: {added}, on {total(counts > 0)} classes, for the threshold "
             f"{decomposed.options.threshold:g}")
    coarse, above, levels = solver.method.coarse, solver, count(2)
    line(f"coarse unknowns: {coarse_unknowns(solver)}"
         + (", eliminated by nested dissection within each rank"
            if isinstance(coarse, CondensedCoarseProblem) else ""))
    while above.method and isinstance(above.method.coarse, CoarseLevel):
        above = above.method.coarse.solver
        line(f"level {next(levels)}: {total(above.local.shapes.count)} subdomains, on "
             f"{total(above.local.shapes.count > 0)} ranks, with up to {largest(above)} "
             f"unknowns each, and {coarse_unknowns(above)} coarse unknowns")
    for name, ksp in (("interface" if solver.exact else "whole system", solver.ksp),
                      ("coarse", coarse.ksp)):
        if ksp is not None:
            line(f"{name} solver:")
            viewer.pushASCIITab()
            ksp.view(viewer)
            viewer.popASCIITab()
