"""Each mistake with controls, sensors or constraints names cause and remedy, on every rank."""

import firedrake as fd
import pytest
from control_problems import misfit_at, real, scattered
from firedrake import ConvergenceError, Function, grad, inner
from variational_problems import diffusion, ds, dx, on_square, posed

from fd_bddc import SemismoothNewton, VariationalControlProblem, _firedrake
from fd_bddc.problems import variational


def heated(n=8):
    y, u, v, x = on_square(n)
    power = real(y)
    return y, u, power, v, x, posed(y, [u, power], (diffusion(y, v) - (u + power * x[0]) * v) * dx,
                                    (y - 1) ** 2 * dx, 1, alpha=1e-3, control_bounds=(0, 1))


@pytest.mark.parallel([1, 2])
def test_bad_arguments():
    y, u, power, v, x, good = heated()
    V, F, J, mesh = y.function_space(), good["F"], good["J"], y.function_space().mesh()
    g, spare, pair = Function(V), real(y), Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    wall = {"F": F - g * v * ds(2), "control": [u, power, g]}

    def at(points, operand, parent=mesh):
        cloud = fd.VertexOnlyMesh(parent, points, missing_points_behaviour="ignore")
        return fd.interpolate(operand, fd.FunctionSpace(cloud, "DG", 0)) ** 2 * fd.dx(cloud)

    for change, words in [
        ({"J": at([[0.5, 0.5], [7, 0.5]], y)}, r"1 of its points outside the mesh.*\[7.0, 0.5\]"),
        ({"J": at([[0.5, 0.5]], y, fd.UnitSquareMesh(2, 2))}, "points of another mesh"),
        ({"J": at([[0.5, 0.5]], y * u)}, r"control\[0\] at points.*continuous or a Real"),
        ({"J": at([[0.5, 0.5]], y.dx(0).dx(1))}, "second derivative"),
        ({"control": [u, power, spare]}, r"F does not hold control\[2\].*remove it"),
        ({"control": [u, power, u]}, r"control\[2\] is the state or an earlier control"),
        ({"control": []}, "empty list"), ({"control": [u, fd.Constant(1)]}, '"R", 0'),
        ({"alpha": {u: 1, spare: 1}}, "alpha has the key .* not one of the controls"),
        ({"control_bounds": {"u": (0, 1)}}, "control_bounds has the key 'u'"),
        ({"alpha": {power: 1}}, r"alpha\[.*\] = 0, but it must be positive. A DG0 control"),
        ({"beta": x[0]}, "beta = .* varies in space, but a Real control"),
        ({"bcs": fd.DirichletBC(V, power, 1)}, r"bcs hold control\[1\].*Nitsche.*CellDiameter"),
        (wall | {"J": J + g ** 2 * dx}, r"J holds control\[2\] in an integral that is not over"),
        (wall | {"J": J + inner(grad(g), grad(g)) * ds(2)}, "normal derivative.*tangential"),
        ({"sparsity": "rows"}, "sparsity.*groups"),
        ({"F": F - pair[0] * v * dx, "control": [pair], "sparsity": "groups", "beta": (1, 2)},
         "beta = .* is a vector"),
        ({"constraints": (u * dx, 0, 1)}, r"constraints\[0\] = .* is not a triple"),
        ({"constraints": u * dx}, "constraints = .* is not a list"),
        ({"constraints": [(u, 0, 1)]}, r"constraints\[0\]\[0\] = .* is not one number"),
        ({"constraints": [(u * v * dx, 0, 1)]}, r"constraints\[0\]\[0\] is a form of rank 1"),
        ({"constraints": [(spare, 0, 1)]}, "holds neither the state nor a control"),
        ({"constraints": [(power, 2, 1)]}, r"constraints\[0\]\[1\] = 2.*the bounds cross"),
        ({"constraints": [(power, x[0], 1)]}, r"constraints\[0\]\[1\] = .* varies in space"),
    ]:
        with pytest.raises(ValueError, match=words):
            VariationalControlProblem(**good | change)


def solve(data, parameters=None):
    return SemismoothNewton(VariationalControlProblem(**data), parameters).solve()


@pytest.mark.parallel([1, 2])
def test_constraints_that_no_control_can_meet():
    y, u, power, v, x, good = heated()
    cubic = {"F": good["F"] + y ** 3 * v * dx}
    for change in [{"constraints": [(y * dx, 50, None)]}, {"constraints": [(power, 2, 2)]},
                   {"constraints": [(y * dx, None, 0.1), (y * dx, 0.2, None)],
                    "control_bounds": (None, None)},
                   {"constraints": [(y * dx, 0.3, None)], "state_bounds": (None, 0.2), "gamma": 0},
                   cubic | {"constraints": [(u * dx, None, -1)]}]:
        with pytest.raises(ConvergenceError, match="No control .*can meet constraints"):
            solve(good | change)
    # Through a nonlinear equation nothing can be proved.
    with pytest.raises(ConvergenceError, match="may also be that no control can meet constraints"):
        solve(good | cubic | {"constraints": [(y * dx, 50, None)]}, {"snes_max_it": 10})


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore:J is not convex")
def test_unbounded_problems():
    y, u, power, v, x, good = heated()
    free = {"alpha": {u: 1e-3}, "control_bounds": {u: (0, 1), power: (0, None)}}
    m = Function(y.function_space())
    for change in [free | {"J": -y * dx}, {"J": -(y + 1) ** 2 * dx, "alpha": {u: 1},
                                            "control_bounds": {u: (0, 0)}},
                   {"F": (diffusion(y, v) - m * v) * dx, "J": y * dx, "control": m, "alpha": 0,
                    "control_bounds": (None, None)}]:
        with pytest.raises(ConvergenceError, match="is unbounded.*control_bounds"):
            solve(good | change)
    # A budget is enough to end that.
    solution = solve(good | free | {"J": -y * dx, "constraints": [(power, None, 3)]})
    assert float(solution.control[1]) == pytest.approx(3, rel=1e-9)


@pytest.mark.parametrize("spoilt, words", [("G", r"constraints\[0\]\[0\] is"),
                                           ("sensors", "the adjoint equation")])
def test_the_check_sees_an_error_in_a_constraint_or_a_sensor(spoilt, words, monkeypatch):
    y, u, power, v, x, good = heated()
    data = good | {"J": misfit_at(scattered(3), y, x[0]), "constraints": [(y * dx, None, 0.1)]}
    solve(data)
    addable, basis = variational.addable, _firedrake.basis_at_points
    if spoilt == "G":
        monkeypatch.setattr(variational, "addable", lambda *arguments: [
            1.0001 * form if i == 3 else form for i, form in enumerate(addable(*arguments))])
    else:
        monkeypatch.setattr(_firedrake, "basis_at_points", lambda *given: 1.0001 * basis(*given))
    with pytest.raises(RuntimeError, match=words):
        solve(data)


def test_no_beta_is_large_enough():
    y, u, power, v, x, good = heated()
    for change, words in [({"control_bounds": (1, 2)}, "control_bounds exclude zero"),
                          ({"constraints": [(y * dx, 0.1, None)]}, r"break constraints\[0\]"),
                          ({"state_bounds": (x[0] / 9, None), "gamma": 0}, "breaks state_bounds")]:
        with pytest.raises(ValueError, match=words):
            VariationalControlProblem(**good | change).largest_beta()
