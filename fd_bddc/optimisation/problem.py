"""The statement of a control problem."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from fd_bddc import _firedrake
from fd_bddc.common import Floats, event, raise_together
from fd_bddc.optimisation.control_space import ControlSpace, check_markers
from fd_bddc.optimisation.datum import Datum, Values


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
        self._bcs = _checked_bcs(bcs, V)
        self._control = ControlSpace(V, control_on)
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
        self._discretise()

    def _discretise(self) -> DiscreteData:
        """Evaluate and check the data as they are now."""
        control = self._control
        control.follow_coordinates()
        self._kappa.checked(self._in_cells, "positive")
        self._sigma.checked(self._in_cells, "zero or positive")
        state_bounds = self._sample_bounds(self._state_bounds, self._at_vertices)
        if self._gamma is None:
            for bound, values in zip(self._state_bounds, state_bounds, strict=True):
                bound.require(values, np.isinf(values),
                              "None unless gamma is given. Pass gamma > 0, such as h²")
        u_a, u_b = self._sample_bounds(self._control_bounds, control.at_centres, control.region)
        fixed, fixed_values = self._dirichlet_values()
        return DiscreteData(
            target=self._target.checked(self._at_vertices),
            state_bounds=state_bounds,
            gamma=self._gamma.checked(self._at_vertices, "positive") if self._gamma else 1.0,
            alpha=self._alpha.checked(control.at_centres, "positive"),
            beta=self._beta.checked(control.at_centres, "zero or positive"),
            control_bounds=(u_a, u_b),
            load=self._load(self._source, fd.dx) + self._load(self._flux, fd.ds),
            fixed=fixed, fixed_values=fixed_values)

    def _at_vertices(self, expression: Any) -> Floats:
        if isinstance(expression, fd.Function) and expression.function_space() == self.V:
            return expression.dat.data_ro.copy()
        return fd.Function(self.V).interpolate(expression).dat.data_ro

    def _in_cells(self, expression: Any) -> Floats:
        """The lowest value at each cell's centre and vertices, or one that is not finite."""
        centre, vertices = (
            fd.Function(fd.FunctionSpace(self.V.mesh(), "DG", degree, variant="equispaced"))
            .interpolate(expression) for degree in (0, 1))
        values = np.hstack([f.dat.data_ro[f.cell_node_map().values] for f in (centre, vertices)])
        return np.where(np.isinf(values).any(axis=1), np.inf, values.min(axis=1))

    def _sample_bounds(self, bounds: tuple[Datum, Datum], evaluate: Any,
                       region: Any = None) -> tuple[Values, Values]:
        lower, upper = (bound.sample(evaluate) for bound in bounds)
        if region is not None:
            lower, upper = np.where(region, lower, 0), np.where(region, upper, 0)
        bounds[0].require(lower, lower < np.inf, "finite, or None or -inf for no bound")
        bounds[1].require(upper, upper > -np.inf, "finite, or None or inf for no bound")
        bounds[0].require(lower, lower <= upper,
                          f"at most {bounds[1].name} = {bounds[1].given}: the bounds cross")
        return lower, upper

    def _load(self, datum: Datum, measure: Any) -> Values:
        if datum.is_zero():
            return 0.0

        def assemble(expression: Any) -> Floats:
            return fd.assemble(expression * fd.TestFunction(self.V) * measure).dat.data_ro

        values = datum.checked(assemble)
        return assemble(datum.expression) if datum.uniform else values

    def _dirichlet_values(self) -> tuple[Any, Floats]:
        values, marks = fd.Function(self.V), fd.Function(self.V)
        for bc in self._bcs:
            bc.apply(values)
            bc.set(marks, 1)
        fixed = np.flatnonzero(marks.dat.data_ro)
        fixed_values = values.dat.data_ro[fixed]
        bad = fixed_values[~np.isfinite(fixed_values)]
        raise_together(self.V.comm, ValueError(
            f"bcs take the value {bad[0]}, but they must be finite.") if len(bad) else None)
        return fixed, fixed_values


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


def _checked_bcs(bcs: Any, V: Any) -> tuple[Any, ...]:
    given = () if bcs is None else tuple(bcs) if isinstance(bcs, list | tuple) else (bcs,)
    for bc in given:
        if not isinstance(bc, fd.DirichletBC):
            raise ValueError(f"bcs holds {bc!r}. Give a DirichletBC on V, or a list of them.")
        if bc.function_space() != V:
            raise ValueError(f"bcs holds a condition on another space or mesh, "
                             f"{bc.function_space()}. Give conditions on V.")
        if not isinstance(bc.sub_domain, str):
            check_markers("bcs", V.mesh(), "facet",
                          [m for m in np.ravel(bc.sub_domain).tolist() if not isinstance(m, str)])
    return given


def _bounds(name: str, pair: Any, meshes: tuple[Any, ...]) -> tuple[Datum, Datum]:
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ValueError(f"{name} = {pair!r} is not a pair. Give (lower, upper), with None for "
                         "a missing bound.")
    lower, upper = pair
    return (Datum(f"{name}[0]", -np.inf if lower is None else lower, meshes),
            Datum(f"{name}[1]", np.inf if upper is None else upper, meshes))
