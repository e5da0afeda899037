"""The paper's control problem: a short way to state one case of the general one."""

import warnings
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Space
from fd_bddc.common.arrays import Floats, Indices, Values
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.frontends.questions import AnsweringProblem
from fd_bddc.problems.conditions import Conditions
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.controls import Controls, Symbols
from fd_bddc.problems.datum import Datum, describe
from fd_bddc.problems.normal_form import as_assembled
from fd_bddc.problems.pointwise_data import Bounds, PointwiseData
from fd_bddc.problems.sampling import at_vertices, in_cells, is_scalar_p1, lumped
from fd_bddc.problems.statement import Arguments, Data, Statement, Tracking


class ControlProblem(AnsweringProblem):
    """Minimise ½‖y − y_d‖² + (α/2)‖u‖² + β‖u‖₁ + (‖(y − y_b)₊‖² + ‖(y_a − y)₊‖²) / 2γ.

    The state solves −∇·(κ∇y) + σy = f (+ u), with κ ∂ₙy = g (+ u) off the Dirichlet boundary, and
    the control obeys u_a ≤ u ≤ u_b. Each datum is a number, a ``Constant``, a ``Function`` or a
    UFL expression, and is read again by every solve.

    Parameters
    ----------
    V
        The state's space: continuous P1 on simplices.
    target, alpha, beta
        y_d, α > 0 and β ≥ 0.
    control_bounds, state_bounds
        (u_a, u_b) and (y_a, y_b). None or an infinity means no bound.
    gamma
        γ ≥ 0, which state bounds need. The state exceeds them less as γ falls, and with γ = 0
        they hold exactly at the vertices.
    sigma, kappa, source, flux
        σ ≥ 0, κ > 0, f and g.
    bcs
        Dirichlet conditions on V, which may be inhomogeneous.
    control_on
        Where u acts: ``dx`` or ``ds``, with or without markers.

    Raises
    ------
    ValueError
        On every rank, if an argument is not as described.
    """

    @event("ControlProblem")
    @no_annotations
    def __init__(self, V: Space, *, target: object, alpha: object, beta: object = 0,
                 control_bounds: Bounds = (None, None), state_bounds: Bounds = (None, None),
                 gamma: object = None, sigma: object = 0, kappa: object = 1, source: object = 0,
                 flux: object = 0, bcs: object = None, control_on: ufl.Measure = fd.dx) -> None:
        _check_space(V)
        _firedrake.prepare_halo(V)
        self.V, mesh = V, V.mesh()
        conditions = Conditions(bcs, V)
        _check_measure(control_on, V)
        space = ControlSpace("control_on", mesh, [control_on])
        controls = Controls(mesh, [space])
        self._pointwise = pointwise = PointwiseData(
            V, controls, alpha=alpha, beta=beta, control_bounds=control_bounds, control_target=0,
            state_bounds=state_bounds, gamma=gamma)
        given = {"target": target, "sigma": sigma, "kappa": kappa, "source": source, "flux": flux}
        data = {name: Datum(name, value, (mesh,)) for name, value in given.items()}

        y, symbols, v = fd.Function(V), Symbols(controls), fd.TestFunction(V)
        equation = data["kappa"].expression * fd.inner(fd.grad(y), fd.grad(v)) * fd.dx(mesh)
        if not data["sigma"].is_zero():
            equation += data["sigma"].expression * y * v * lumped(mesh)
        self._statement = Statement(
            V, controls, conditions, y, symbols, objective=y ** 2 / 2 * lumped(mesh),
            equation=as_assembled(equation, _firedrake.quadrature_parameters())
            + space.integral(-symbols[space] * v),
            read=partial(_read, V, pointwise, conditions, **data), target=data["target"],
            inputs=Arguments(mesh, (conditions.given, sigma, kappa, source, flux),
                             (target, pointwise.inputs)),
            loads=tuple((data[name].expression * v * measure(mesh), ufl.as_ufl(-1))
                        for name, measure in (("source", fd.dx), ("flux", fd.ds))
                        if not data[name].is_zero()),
            uniform_alpha=pointwise.uniform_alpha, uniform_gamma=pointwise.uniform_gamma)
        _warn_if_powerless(V, space, self._statement.read().fixed)


def _read(V: Space, pointwise: PointwiseData, conditions: Conditions, *, target: Datum,
          sigma: Datum, kappa: Datum, source: Datum, flux: Datum) -> Data:
    def mean(values: Values) -> float:
        return V.comm.allreduce(float(np.sum(values))) / V.comm.allreduce(np.size(values))

    kappas = kappa.checked(partial(in_cells, V.mesh(), vertices_count=False), "positive")
    sigmas = sigma.checked(partial(in_cells, V.mesh(), vertices_count=True), "zero or positive")
    return Data(pointwise.control_law(), pointwise.state_law(), *conditions.read(), Tracking(
        target=target.checked(partial(at_vertices, V)),
        load=_load(V, source, fd.dx) + _load(V, flux, fd.ds),
        kappa=1 / mean(1 / np.maximum(kappas, 1e-290)), sigma=mean(sigmas)))


def _load(V: Space, datum: Datum, measure: ufl.Measure) -> Values:
    if datum.is_zero():
        return 0.0

    def assemble(expression: Expression) -> Floats:
        return fd.assemble(expression * fd.TestFunction(V) * measure).dat.data_ro

    values = datum.checked(assemble)
    return assemble(datum.expression) if datum.uniform else values


def _warn_if_powerless(V: Space, control: ControlSpace, fixed: Indices) -> None:
    free = fd.Function(V)
    values = free.dat.data_wo
    values[:], values[fixed] = 1, 0
    if control.on_boundary or control.region is not None:
        values = fd.assemble(control.integral(free * fd.TestFunction(control.space))).dat.data_ro
    if not anywhere(V.comm, values if control.region is None else values[control.region]):
        warnings.warn(f"The control cannot act: control_on is {control}, where the state has no "
                      "vertex that bcs leave free. Change control_on or bcs.", stacklevel=4)


def _check_space(V: Space) -> None:
    remedy = 'Give FunctionSpace(mesh, "CG", 1)'
    if not isinstance(V, fd.functionspaceimpl.WithGeometry):
        raise ValueError(f"V = {describe(V)} is not a function space. {remedy}.")
    if len(V) == 1 and not V.mesh().ufl_cell().is_simplex:
        raise ValueError(f"V = a space on {V.mesh().ufl_cell()} cells is not supported. {remedy} "
                         "on triangles or tetrahedra, or use VariationalControlProblem.")
    if (not is_scalar_p1(V) or V.boundary_set or V.index is not None or V.component is not None
            or np.issubdtype(fd.PETSc.ScalarType, np.complexfloating)):
        raise ValueError(f"V = {describe(V.ufl_element())} is not real, scalar P1, or is a "
                         f"subspace. {remedy}, or use VariationalControlProblem.")


def _check_measure(control_on: ufl.Measure, V: Space) -> None:
    if (not isinstance(control_on, ufl.Measure)
            or control_on.integral_type() not in ("cell", "exterior_facet")):
        raise ValueError(f"control_on = {describe(control_on)} is not a measure of cells or of the "
                         "boundary. Give dx or ds, with or without markers.")
    if control_on.ufl_domain() not in (None, V.mesh()):
        raise ValueError("control_on lives on another mesh than V. Use a measure of the mesh of V.")
