"""Finds where each control acts, and checks that it stands only where it may."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.common.collective import anywhere
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.form_analysis import derivative, substitute, switches_on
from fd_bddc.problems.given import Given
from fd_bddc.problems.places import NumberSpace, Place, VertexSpace
from fd_bddc.problems.sampling import is_piecewise_constant, is_real_function

_BOUNDARY = "exterior_facet"
# A derivative below this share of the largest is round-off.
_NONE = 1e-9


def check_roles(parts: Sequence[Given], bcs: Sequence[fd.DirichletBC], state: fd.Function,
                controls: dict[str, fd.Function], rate: fd.Function | None,
                initial: object) -> None:
    """Check that F holds the state and each control, each G one of them, and no bc a control.

    `parts` are F, J and each G. `controls` are under their names in messages. In time, `rate`
    counts as the state too, and the `initial` control need not stand in F.
    """
    F, _, *constraints = parts
    weakly = ("For a Dirichlet control u, drop the condition and add Nitsche's terms to F. For "
              "-div(grad(y)) they are (20 / h * (y - u) * v - dot(grad(y), n) * v - "
              "dot(grad(v), n) * (y - u)) * ds(marker), with h = CellDiameter(mesh) and "
              "n = FacetNormal(mesh).")
    values = [value for value in map(_firedrake.boundary_value, bcs)
              if isinstance(value, ufl.core.expr.Expr)]
    if {state, rate}.isdisjoint(F.integrals.coefficients()):
        raise ValueError("F does not hold the state. Write it with the Function that you pass as "
                         "state.")
    for name, control in controls.items():
        if any(_firedrake.shares_values(f, control) for value in values
               for f in extract_coefficients(value)):
            raise ValueError(f"bcs hold {name}. {weakly}")
        if control is not initial and control not in F.coefficients():
            raise ValueError(f"F does not hold {name}. Write it with the Function that you pass as "
                             f"control, as in F - u * v * dx, or remove it from control. {weakly}")
    for G in constraints:
        if {state, rate, *controls.values()}.isdisjoint(G.coefficients()):
            raise ValueError(f"{G.name} holds neither the state nor a control. Write it with the "
                             "Functions that you pass as these.")


def places_of(controls: dict[str, fd.Function], forms: dict[str, ufl.Form],
              state: fd.Function, initial: object) -> tuple[list[Place], ControlSpace | None]:
    """The place of each control, and the boundary that the DG0 ones share if there is one.

    `forms` are the integrals of F and of the functionals by name, from `as_assembled`. The
    `initial` control acts everywhere.
    """
    mesh = state.function_space()[0].mesh()
    fields = {name: u for name, u in controls.items() if not is_real_function(u)}
    changes = {name: {key: derivative(form, u, fd.Function(u.function_space())).integrals()
                      for key, form in forms.items()} for name, u in fields.items()}
    acts = {name: (fd.inner(u, u) * fd.dx(mesh)).integrals() if u is initial
            else _acting(name, u, changes[name]["F"], forms["F"]) for name, u in fields.items()}
    on_boundary = [name for name in fields if acts[name][0].integral_type() == _BOUNDARY]
    for name in on_boundary:
        for key, integrals in changes[name].items():
            if any(integral.integral_type() != _BOUNDARY for integral in integrals):
                raise _off_boundary(key, name, "in an integral that is not over the boundary")
    on_facets = [integral for name in on_boundary if is_piecewise_constant(fields[name])
                 for integrals in changes[name].values() for integral in integrals]
    boundary = ControlSpace("F", mesh, on_facets) if on_facets else None
    places: list[Place] = []
    for name, u in controls.items():
        if name not in fields:
            places.append(NumberSpace(u.function_space()))
        elif is_piecewise_constant(u):
            places.append(ControlSpace("F", mesh, acts[name], u.ufl_shape,
                                       boundary if name in on_boundary else None))
        else:
            places.append(VertexSpace(u.function_space(), acts[name]))
            _check_reach(name, u, places[-1], forms, [state, *controls.values()])
    return places, boundary


def _acting(name: str, control: fd.Function, integrals: Sequence[ufl.Integral],
            F: ufl.Form) -> Sequence[ufl.Integral]:
    """The integrals that say where a field control acts, among those of F's derivative by it."""
    kinds = {integral.integral_type() for integral in integrals}
    if not kinds:
        raise ValueError(f"F does not change smoothly with {name}. Write it outside conditions."
                         if switches_on(F, control) else
                         f"F's integrals over the mesh do not change with {name}. If F holds the "
                         "gradient of a DG0 control, which is zero in each cell, move that "
                         "derivative onto the test function. At points, use Real controls.")
    if kinds == {"cell", _BOUNDARY} and not is_piecewise_constant(control):
        return [integral for integral in integrals if integral.integral_type() == "cell"]
    if kinds not in ({"cell"}, {_BOUNDARY}):
        measures = " and ".join(sorted(ufl.measure.integral_type_to_measure_name[k] for k in kinds))
        raise ValueError(f"F holds {name} in {measures} integrals. Let it act in cells (dx) or on "
                         "the boundary (ds). For both, give two controls.")
    return integrals


def _check_reach(name: str, control: fd.Function, place: Place, forms: dict[str, ufl.Form],
                 unknowns: list[fd.Function]) -> None:
    """Check that no ds integral depends on a continuous control where that does not act.

    The control is held at zero there, which would silently change such an integral. The test is
    numerical: it assembles the integral's derivative at random values.
    """
    if place.region is None:
        return
    beyond, comm = ~place.region, control.comm
    random = np.random.default_rng(comm.rank)
    if place.on_boundary:  # A functional may cover more of the boundary than the control.
        inside = fd.Function(place.space).assign(1)
        fd.DirichletBC(place.space, 0, "on_boundary").apply(inside)
        beyond = _firedrake.values_of(inside) != 0
    for key, form in forms.items() if place.on_boundary else [("F", forms["F"])]:
        direction = fd.Function(place.space)
        change = derivative(ufl.Form(form.integrals_by_type(_BOUNDARY)), control, direction)
        if change.integrals():
            change = substitute(change, {f: _noise(f.function_space(), random)
                                         for f in (*change.arguments(), *unknowns)})
            slopes = abs(np.nan_to_num(_firedrake.values_of(fd.assemble(
                substitute(change, {direction: fd.TestFunction(place.space)})))))
            largest = max(comm.allgather(slopes.max(initial=0)))
            if anywhere(comm, slopes[beyond] > _NONE * largest):
                if place.on_boundary:
                    raise _off_boundary(key, name, "by its normal derivative")
                raise ValueError(f"F holds {name} in some cells, and on a boundary beyond them. "
                                 "For both, give two controls.")


def _noise(space: Space, random: np.random.Generator) -> fd.Function:
    noise = fd.Function(space)
    _firedrake.set_values(noise, 1.5 if is_real_function(noise) else random.uniform(
        1, 2, len(_firedrake.values_of(noise))))
    return noise


def _off_boundary(form: str, name: str, how: str) -> ValueError:
    return ValueError(
        f"{form} holds {name} {how}, but that control acts on the boundary and has values only "
        "there. Use its value in a ds integral, or its tangential gradient, which for a scalar is "
        "grad(u) - dot(grad(u), n) * n.")
