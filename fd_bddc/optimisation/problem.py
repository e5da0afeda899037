"""The statement of a control problem."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from fd_bddc import _firedrake
from fd_bddc.common import Floats, anywhere, event
from fd_bddc.optimisation.conditions import Conditions
from fd_bddc.optimisation.control_space import ControlSpace
from fd_bddc.optimisation.datum import Datum, Values, describe
from fd_bddc.optimisation.sampling import at_vertices, in_cells


@dataclass(frozen=True)
class DiscreteData:
    """A problem's data at one moment, on the rank's own vertices or control cells."""

    target: Values
    state_bounds: tuple[Values, Values]
    gamma: Values
    alpha: Values
    beta: Values
    control_bounds: tuple[Values, Values]
    load: Values
    """The assembled source and flux."""
    kappa: Values
    sigma: Values
    """Typical values in each cell."""
    fixed: Any
    """The Dirichlet vertices."""
    fixed_values: Floats


class ControlProblem:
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
        γ > 0, which state bounds need. The state exceeds them less as γ falls.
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
    def __init__(self, V: Any, *, target: Any, alpha: Any, beta: Any = 0,
                 control_bounds: tuple[Any, Any] = (None, None),
                 state_bounds: tuple[Any, Any] = (None, None), gamma: Any = None, sigma: Any = 0,
                 kappa: Any = 1, source: Any = 0, flux: Any = 0, bcs: Any = None,
                 control_on: Any = fd.dx) -> None:
        _check_space(V)
        _firedrake.prepare_halo(V)
        self.V = V
        self._bcs = Conditions(bcs, V)
        _check_measure(control_on, V)
        self._control = ControlSpace("control_on", V.mesh(), [control_on])
        self._inputs = (V.mesh(), target, alpha, beta, control_bounds, state_bounds, gamma, sigma,
                        kappa, source, flux, bcs)
        on_mesh, on_control = (V.mesh(),), (V.mesh(), self._control.mesh)
        self._target = Datum("target", target, on_mesh)
        self._alpha = Datum("alpha", alpha, on_control)
        self._beta = Datum("beta", beta, on_control)
        self._control_bounds = _bounds("control_bounds", control_bounds, on_control)
        self._state_bounds = _bounds("state_bounds", state_bounds, on_mesh)
        self._gamma = None if gamma is None else Datum("gamma", gamma, on_mesh)
        self._sigma = Datum("sigma", sigma, on_mesh)
        self._kappa = Datum("kappa", kappa, on_mesh)
        self._source = Datum("source", source, on_mesh)
        self._flux = Datum("flux", flux, on_mesh)
        self._warn_if_powerless(self._discretise().fixed)

    def _discretise(self) -> DiscreteData:
        """Evaluate and check the data as they are now."""
        control = self._control
        control.follow_coordinates()
        mesh, nodal = self.V.mesh(), partial(at_vertices, self.V)
        kappa = self._kappa.checked(partial(in_cells, mesh, vertices_count=False), "positive")
        sigma = self._sigma.checked(partial(in_cells, mesh, vertices_count=True),
                                    "zero or positive")
        state_bounds = self._sample_bounds(
            self._state_bounds, (partial(nodal, keep="highest"), partial(nodal, keep="lowest")))
        if self._gamma is None:
            for bound, values in zip(self._state_bounds, state_bounds, strict=True):
                bound.require(values, np.isinf(values),
                              "None unless gamma is given. Pass gamma > 0, such as h²")
        u_a, u_b = self._sample_bounds(self._control_bounds, (control.at_centres,) * 2,
                                       control.region)
        fixed, fixed_values = self._bcs.read()
        return DiscreteData(
            target=self._target.checked(nodal),
            state_bounds=state_bounds,
            gamma=self._gamma.checked(nodal, "positive") if self._gamma else 1.0,
            alpha=self._alpha.checked(control.at_centres, "positive"),
            beta=self._beta.checked(control.at_centres, "zero or positive"),
            control_bounds=(u_a, u_b),
            load=self._load(self._source, fd.dx) + self._load(self._flux, fd.ds),
            kappa=kappa, sigma=sigma, fixed=fixed, fixed_values=fixed_values)

    def _warn_if_powerless(self, fixed: Any) -> None:
        control, free = self._control, fd.Function(self.V)
        values = free.dat.data_wo
        values[:], values[fixed] = 1, 0
        if control.on_boundary or control.region is not None:
            values = fd.assemble(
                control.integral(free * fd.TestFunction(control.space))).dat.data_ro
        if not anywhere(self.V.comm, values if control.region is None else values[control.region]):
            warnings.warn(f"The control cannot act: control_on is {control}, where the state has "
                          "no vertex that bcs leave free. Change control_on or bcs.", stacklevel=4)

    def _sample_bounds(self, bounds: tuple[Datum, Datum], evaluate: Any,
                       region: Any = None) -> tuple[Values, Values]:
        lower, upper = (bound.sample(at) for bound, at in zip(bounds, evaluate, strict=True))
        if region is not None:
            lower, upper = np.where(region, lower, 0), np.where(region, upper, 0)
        bounds[0].require(lower, lower < np.inf, "finite, or None or -inf for no bound")
        bounds[1].require(upper, upper > -np.inf, "finite, or None or inf for no bound")
        bounds[0].require(lower, lower <= upper,
                          f"at most {bounds[1].name} = {describe(bounds[1].given)}: the bounds "
                          "cross")
        return lower, upper

    def _load(self, datum: Datum, measure: Any) -> Values:
        if datum.is_zero():
            return 0.0

        def assemble(expression: Any) -> Floats:
            return fd.assemble(expression * fd.TestFunction(self.V) * measure).dat.data_ro

        values = datum.checked(assemble)
        return assemble(datum.expression) if datum.uniform else values


def _check_space(V: Any) -> None:
    if not isinstance(V, fd.functionspaceimpl.WithGeometry):
        raise ValueError(f'V = {V!r} is not a function space. Give FunctionSpace(mesh, "CG", 1).')
    element = V.ufl_element()
    if (len(V) > 1 or V.value_shape or not V.mesh().ufl_cell().is_simplex
            or element.family() != "Lagrange" or element.degree() != 1 or V.boundary_set
            or V.index is not None or V.component is not None
            or np.issubdtype(fd.PETSc.ScalarType, np.complexfloating)):
        raise ValueError(
            f"V = {element} is not supported: it must be real, scalar, continuous P1 on simplices, "
            'and no subspace. Give FunctionSpace(mesh, "CG", 1), or write the optimality system '
            "as a form and precondition it with fd_bddc.BDDC.")


def _check_measure(control_on: Any, V: Any) -> None:
    if (not isinstance(control_on, ufl.Measure)
            or control_on.integral_type() not in ("cell", "exterior_facet")):
        raise ValueError(f"control_on = {describe(control_on)} is not a measure of cells or of the "
                         "boundary. Give dx or ds, with or without markers.")
    if control_on.ufl_domain() not in (None, V.mesh()):
        raise ValueError("control_on lives on another mesh than V. Use a measure of the mesh of V.")


def _bounds(name: str, pair: Any, meshes: tuple[Any, ...]) -> tuple[Datum, Datum]:
    if not isinstance(pair, tuple | list | np.ndarray) or not np.iterable(pair) or (
            len(pair) != 2):
        raise ValueError(f"{name} = {pair!r} is not a pair. Give (lower, upper), with None for "
                         "a missing bound.")
    lower, upper = pair
    return (Datum(f"{name}[0]", -np.inf if lower is None else lower, meshes),
            Datum(f"{name}[1]", np.inf if upper is None else upper, meshes))
