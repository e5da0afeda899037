"""Decoupled local solves and deluxe scaling: against their formulas, and against MUMPS."""

import re

import firedrake as fd
import numpy as np
import pytest
from checks import assert_right, assert_solves
from firedrake import Constant, conditional, dx, grad, inner, sin, sym
from meshes import OUTER, plate
from numpy.testing import assert_allclose
from paper_problems import boundary, distributed

from fd_bddc import SemismoothNewton
from fd_bddc.diagnostics import Decomposition

pytestmark = pytest.mark.quick
INNER = {"ksp_type": "preonly", "fd_bddc_ksp_type": "gmres", "fd_bddc_ksp_rtol": 1e-12}


def newton_system(mesh, alpha=1e-2, wind=0, sign=1, swapped=False, elastic=False):
    """[[L, s Aᵀ], [A, −N]], with the equations in either order."""
    V = (fd.VectorFunctionSpace if elastic else fd.FunctionSpace)(mesh, "CG", 1)
    W, x = V * V, fd.SpatialCoordinate(mesh)
    (y, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)[::-1 if swapped else 1]
    strain = (lambda u: sym(grad(u))) if elastic else grad

    def A(u, test):
        return inner(strain(u), strain(test)) + Constant(wind) * inner(u.dx(0), test)

    free = conditional(sin(4 * x[0] + x[1]) > 0.2, 1 / Constant(alpha), 0)
    a = (inner(y, v) + Constant(sign) * A(v, p) + A(y, q) - free * inner(p, q)) * dx(degree=2)
    load = sin(3 * x[1] + 1) * (v[0] if elastic else v) * dx(degree=2)
    return a, load, [fd.DirichletBC(W.sub(i), 0, OUTER) for i in (0, 1)]


def context_of(solver):
    return solver.snes.ksp.pc.getPythonContext()


def dense_action(pc, transpose=False):
    x, y = pc.getOperators()[0].createVecs()
    columns = []
    for unit in np.eye(x.size):
        x.array[:] = unit
        (pc.applyTranspose if transpose else pc.apply)(x, y)
        columns.append(y.array.copy())
    return np.transpose(columns)


def bddc_formula(whole, K, decoupled, deluxe):
    """K̃_II⁻¹ + E (Σ W_i (S̃_ΔΔ^i)⁻¹ W_iᵀ + W H K_0⁻¹ Gᵀ Wᵀ) F, from dense local matrices.

    K̃ is K without L and N if `decoupled`. H and G are its coarse bases from the right and the left,
    E and F its harmonic extensions, and K_0 is K itself in these bases.
    """
    size, half = len(K), len(K) // 2
    interior, E, F = np.zeros((size, size)), np.eye(size), np.eye(size)
    coarse, parts = np.zeros((whole.coarse_size,) * 2), []
    for subdomain in whole:
        unknowns, K_i, C = subdomain.unknowns, subdomain.kkt_matrix, subdomain.constraints
        is_state = unknowns < half
        kept = K_i * (is_state[:, None] != is_state) if decoupled else K_i
        n = len(unknowns) - len(subdomain.interface)
        inverse = np.linalg.inv(kept[:n, :n])
        right, left = -inverse @ kept[:n, n:], -kept[n:, :n] @ inverse
        interior[np.ix_(unknowns[:n], unknowns[:n])] = inverse
        E[np.ix_(unknowns[:n], unknowns[n:])], F[np.ix_(unknowns[n:], unknowns[:n])] = right, left
        S = kept[n:, n:] + kept[n:, :n] @ right
        solved = np.linalg.inv(np.block([[S, C.T], [C, np.zeros((len(C),) * 2)]]))
        H, G = solved[:len(S), len(S):], solved[len(S):, :len(S)]
        coarse[np.ix_(subdomain.primal, subdomain.primal)] += (
            np.hstack([G @ left, G]) @ K_i @ np.vstack([right @ H, H]))
        # The state operator's Schur complement, for each half, on the whole vector.
        B, state, adjoint = np.zeros((size, size)), is_state[n:], ~is_state[n:]
        for rows in state, adjoint:
            block = S[np.ix_(adjoint, state)]
            B[np.ix_(*[subdomain.interface[rows]] * 2)] = (block + block.T) / 2
        parts.append((subdomain, solved[:len(S), :len(S)], H, G, B))

    classes = np.full(size, -1)
    classes[whole.interface] = np.repeat(whole.interface_classes, 2)
    same_class = (classes[:, None] == classes) & (classes >= 0)
    total = sum(B for *_, B in parts) * same_class + np.diag(classes < 0)
    local = np.zeros((size, size))
    H_all, G_all = np.zeros((size, len(coarse))), np.zeros((len(coarse), size))
    for subdomain, dual, H, G, B in parts:
        W = (np.linalg.solve(total, B * same_class)[:, subdomain.interface] if deluxe
             else np.eye(size)[:, subdomain.interface] * subdomain.weights)
        local += W @ dual @ W.T
        H_all[:, subdomain.primal] += W @ H
        G_all[subdomain.primal] += G @ W.T
    fixed = ~(interior.any(axis=1) | (classes >= 0))
    on_interface = local + H_all @ np.linalg.solve(coarse, G_all)
    return np.diag(1.0 * fixed) + interior + E @ on_interface @ F


@pytest.mark.parametrize("local", ["coupled", "decoupled"])
@pytest.mark.parametrize("scaling", ["stiffness", "deluxe"])
@pytest.mark.parametrize("wind, sign", [(0, 1), (3, -2)])
def test_action_is_the_formula(local, scaling, wind, sign):
    a, L, bcs = newton_system(plate(7), wind=wind, sign=sign)
    solver = assert_solves(a, L, bcs, {"fd_bddc_local": local, "fd_bddc_scaling": scaling})
    K = fd.assemble(a, bcs=bcs, mat_type="aij").petscmat[:, :]
    expected = bddc_formula(Decomposition(solver), K, local == "decoupled", scaling == "deluxe")
    # Decoupled factors and deluxe weights are stored in single precision.
    tolerance = 1e-10 if (local, scaling) == ("coupled", "stiffness") else 2e-5
    for transpose in False, True:
        assert_allclose(dense_action(solver.snes.ksp.pc, transpose),
                        expected.T if transpose else expected, 0, tolerance * abs(expected).max())


@pytest.mark.parallel([1, 3])
def test_decoupled_solves_are_right_for_any_order_sign_and_state():
    mesh = plate(12)
    for form in {}, {"swapped": True, "wind": 5, "sign": -3}, {"elastic": True, "alpha": 1}:
        for way in {}, INNER:
            solver = assert_solves(*newton_system(mesh, **form),
                                   way | {"fd_bddc_local": "decoupled"})
            context = context_of(solver)
            assert context._decomposed.local.decoupled.all()
            assert max(solver.snes.getLinearSolveIterations(), context.iterations) <= 25


def local_solves(solver, capfd):
    """How many subdomains ``ksp_view`` reports as coupled and as decoupled."""
    solver.snes.ksp.view()
    found = re.search(r"(\d+) coupled, (\d+) decoupled", capfd.readouterr().out)
    return int(found[1]), int(found[2])


def test_auto_follows_the_coupling_unless_the_method_is_named(capfd):
    mesh = plate(24)
    for alpha, options, decoupled in [
            (1, {}, True), (1e-8, {}, False), (1, {"fd_bddc_primal": "moments"}, False),
            (1, {"fd_bddc_type": "bddc"}, False),
            (1, {"fd_bddc_primal": "edges", "fd_bddc_local": "auto"}, True)]:
        counts = local_solves(assert_solves(*newton_system(mesh, alpha), options), capfd)
        assert counts[decoupled] > 0 and counts[not decoupled] == 0


def test_auto_chooses_for_each_subdomain_of_a_graded_mesh(capfd):
    mesh = plate(24)
    x = mesh.coordinates.dat.data
    x *= np.exp(4 * (np.hypot(*x.T) - 1))[:, None]
    coupled, decoupled = local_solves(assert_solves(*newton_system(mesh, 1e-3)), capfd)
    assert 0 < coupled < decoupled


def test_state_operator_is_factorised_once_for_all_newton_steps():
    solver = SemismoothNewton(distributed(plate(40), 1e-3), {"fd_bddc_subdomain_size": 6})
    assert len(solver.solve().history) >= 4
    local = solver._linear._solver.ksp.pc.getPythonContext()._decomposed.local
    assert (local.state_factorisations, local.exact_factorisations) == (local.shapes.count, 0)


@pytest.mark.parallel([1, 2])
def test_control_problems_by_decoupled_solves():
    mesh, options = plate(16), {"fd_bddc_local": "decoupled", "fd_bddc_subdomain_size": 4}
    assert_right(distributed(mesh), options)
    assert_right(boundary(mesh), options)
    assert_right(distributed(mesh, state_bounds=(None, 0.1), gamma=0.1), options)


def test_auto_gives_up_decoupled_solves_that_do_not_converge(monkeypatch):
    monkeypatch.setattr("fd_bddc.substructuring.coupling._limit", lambda *_, **__: np.inf)
    system = newton_system(plate(24), alpha=1e-7)
    solvers = [assert_solves(*system, INNER | {"fd_bddc_local": local})
               for local in ("auto", "decoupled")]
    auto, decoupled = map(context_of, solvers)
    assert 60 < auto.iterations < decoupled.iterations
    assert not auto._decomposed.local.decoupled.any()


def test_deluxe_scaling_follows_coefficients_that_change_from_cell_to_cell():
    mesh = fd.UnitSquareMesh(32, 32)
    V, cells = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
    kappa = fd.Function(cells, val=10 ** np.random.default_rng(0).uniform(-3, 3, cells.dim()))
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    stiffness, deluxe = (
        assert_solves(kappa * inner(grad(u), grad(v)) * dx, v * dx, fd.DirichletBC(V, 0, 1),
                      {"fd_bddc_scaling": scaling, "fd_bddc_subdomain_size": 8}
                      ).snes.getLinearSolveIterations() for scaling in ("stiffness", "deluxe"))
    assert deluxe < 0.75 * stiffness


def test_options_that_need_bddc_are_refused_with_bnn():
    for option in {"fd_bddc_local": "decoupled"}, {"fd_bddc_scaling": "deluxe"}:
        with pytest.raises(ValueError, match="for BDDC only"):
            SemismoothNewton(distributed(fd.UnitSquareMesh(4, 4)), {"fd_bddc_type": "bnn"} | option)
