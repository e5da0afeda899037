"""Checks the arguments of a `VariationalControlProblem`, and names the remedy for each mistake."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_base_form_operators

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Mesh, Space
from fd_bddc.common.arrays import Floats
from fd_bddc.problems.datum import describe
from fd_bddc.problems.form_analysis import substitute_in
from fd_bddc.problems.given import Given
from fd_bddc.problems.markers import check_markers, check_subdomain_data
from fd_bddc.problems.sampling import is_piecewise_constant, is_real_function

_CONTROL_ELEMENTS = {("Discontinuous Lagrange", 0), ("DQ", 0), ("DPC", 0), ("Lagrange", 1),
                     ("Q", 1), ("Real", 0)}


def check_state(state: fd.Function) -> None:
    _require_function("state", state, "state")
    V = state.function_space()
    if np.issubdtype(fd.PETSc.ScalarType, np.complexfloating):
        raise ValueError("state is complex. Use a real build of Firedrake, and two fields.")
    if any(field.mesh().extruded for field in V):
        raise ValueError("state lives on an extruded mesh. Use one of tetrahedra or hexahedra, "
                         "such as BoxMesh(..., hexahedral=True).")
    if V.index is not None or V.component is not None or any(
            field.ufl_element().family() not in ("Lagrange", "Q") or field.boundary_set
            or field.block_size != field.value_size or field.mesh() is not V[0].mesh()
            for field in V):
        raise ValueError(f"state lives in {describe(V.ufl_element())}. Give a whole Function in "
                         'continuous Lagrange spaces on one mesh, such as FunctionSpace(mesh, "CG",'
                         " 2), its vector version, or a product of these.")


def checked_controls(control: object, state: fd.Function) -> dict[str, fd.Function]:
    """Check the argument `control`. Returns each Function under its name in messages."""
    is_list = isinstance(control, list | tuple)
    controls: list[fd.Function] = list(control) if is_list else [control]  # type: ignore[call-overload]
    if not controls:
        raise ValueError("control is an empty list. Give at least one Function.")
    names = [f"control[{i}]" if is_list else "control" for i in range(len(controls))]
    for number, (name, u) in enumerate(zip(names, controls, strict=True)):
        _require_function(name, u, "control")
        U, element = u.function_space(), u.ufl_element()
        if len(U) > 1 or len(U.value_shape) > 1 or (
                element.family(), element.degree()) not in _CONTROL_ELEMENTS or (
                element.degree() and (U.boundary_set or _firedrake.is_macro(u)[0])):
            raise ValueError(
                f"{name} lives in {describe(element)}, but it must be DG0, Lagrange of degree 1 or "
                'Real. Give a Function on FunctionSpace(mesh, "DG", 0), (mesh, "CG", 1) or '
                '(mesh, "R", 0), or on their vector versions, and several as a list.')
        if U.mesh() is not state.function_space()[0].mesh():
            raise ValueError(f"{name} lives on another mesh than the state. Give a Function on "
                             "the state's mesh, also for a control on the boundary.")
        if any(u is other or _firedrake.shares_values(u, other)
               for other in (state, *controls[:number])):
            raise ValueError(f"{name} is the state or an earlier control, or a part of one. Give "
                             "each control a Function of its own, once.")
    return dict(zip(names if is_list else ["the control"], controls, strict=True))


def _require_function(name: str, given: object, role: str) -> None:
    if not isinstance(given, fd.Function):
        raise ValueError(f"{name} = {describe(given)} is not a Function. Give the Function that "
                         f"stands for the {role} in F." + (
                             ' For a number, that is one on FunctionSpace(mesh, "R", 0).'
                             * (role == "control")))


def check_form(given: Given, form: ufl.Form, points: Sequence[tuple[Mesh, Expression]], rank: int,
               unknowns: dict[str, fd.Function], interpolated: Sequence[fd.Function]) -> None:
    """Check the integrals of F, which has the `rank` 1, or of a functional, which has 0.

    `form` and `points` are the integrals of `given` over the mesh and over points, with a Function
    in place of each interpolation of data. `interpolated` are the Functions that these
    interpolations read. `unknowns` are the state and then the controls, by name.
    """
    name, V = given.name, unknowns["the state"].function_space()
    mesh = V[0].mesh()
    example = "(inner(grad(y), grad(v)) - u * v) * dx" if rank else "(y - y_d)**2 / 2 * dx"
    if isinstance(form, ufl.equation.Equation):
        raise ValueError(f"{name} is an equation. Give the form alone: F, and not F == 0.")
    if not isinstance(form, ufl.Form) or not (form.integrals() or points or given.number != 0):
        raise ValueError(f"{name} = {describe(form)} is not a form, a sum of integrals. Give one "
                         f"such as {example}.")
    integrands = [i.integrand() for i in form.integrals()] + [part for _, part in points]
    arguments = [extract_arguments(integrand) for integrand in integrands]
    if (found := len({argument.number() for some in arguments for argument in some})) != rank:
        raise ValueError(f"{name} is a form of rank {found}, but it must have rank {rank}: "
                         + ("one TestFunction, and the state in place of a TrialFunction" if rank
                            else "no test or trial function") + f", as in {example}.")
    if any(argument != fd.TestFunction(V) for some in arguments for argument in some):
        raise ValueError("F's argument is not a TestFunction of the state's space. Use "
                         "TestFunction(state.function_space()).")
    if rank and not all(arguments):
        raise ValueError("F has an integral with no test function. Multiply it by one.")
    for role, unknown in unknowns.items():
        if any(_firedrake.shares_values(f, unknown) for f in interpolated):
            raise ValueError(f"{name} interpolates {role}. Write the expression itself. Only the "
                             "integrals over a VertexOnlyMesh take its interpolation.")
        if any(f is not unknown and _firedrake.shares_values(f, unknown)
               for f in given.coefficients()):
            short = role.removeprefix("the ")
            raise ValueError(f"{name} holds a subfunction of {role}, which UFL takes for a datum. "
                             f"Use split({short}) or {short}[i].")
    for integral in form.integrals():
        if integral.ufl_domain() is not mesh:
            raise ValueError(f"{name} has an integral over another mesh than the state's. "
                             "Interpolate its data onto the state's mesh.")
        check_subdomain_data(name, mesh, integral)
    for kind, marker in sorted({(i.integral_type(), i.subdomain_id()) for i in form.integrals()
                                if i.subdomain_id() != "everywhere"}, key=str):
        check_markers(name, mesh, "facet" if kind == "interior_facet" else kind, marker)
    if form.integrals() and any(domain is not mesh for domain in ufl.domain.extract_domains(form)):
        raise ValueError(f"{name} holds a Function on another mesh than the state's. Interpolate "
                         "it onto the state's mesh.")


def check_points(given: Given, unknowns: dict[str, fd.Function]) -> None:
    """Check the integrals over a VertexOnlyMesh."""
    name, mesh = given.name, unknowns["the state"].function_space()[0].mesh()
    for integral in given.points:
        points, integrand = integral.ufl_domain(), integral.integrand()
        if _firedrake.parent_of_points(points) is not mesh:
            raise ValueError(f"{name} has an integral over points of another mesh than the "
                             "state's. Use VertexOnlyMesh(state.function_space().mesh(), points).")
        if integral.subdomain_id() != "everywhere":
            raise ValueError(f"{name} has a marker on an integral over points. Use a plain dx, "
                             "with a VertexOnlyMesh of just these points.")
        if missing := _firedrake.missing_points(points):
            raise ValueError(
                f"{name} has {len(missing)} of its points outside the mesh, such as {missing[0]}, "
                "which the VertexOnlyMesh has left out. Check their coordinates and units, and "
                "move or remove them.")
        bare = extract_coefficients(substitute_in(integrand, {
            operator: fd.Constant(np.ones(operator.ufl_shape))
            for operator in extract_base_form_operators(integrand)}))
        for role, unknown in unknowns.items():
            if unknown in bare and not is_real_function(unknown):
                raise ValueError(f"{name} holds {role} itself in an integral over points. Write "
                                 'interpolate(..., FunctionSpace(points, "DG", 0)) for it.')
            if unknown in extract_coefficients(integrand) and is_piecewise_constant(unknown):
                raise ValueError(f"{name} holds {role} at points, where a DG0 control has no "
                                 "value to speak of. Use a continuous or a Real control.")


def check_loads(given: Given, rank: int, unknowns: dict[str, fd.Function]) -> None:
    """Check the terms that have no integrand. We cannot differentiate such a term.

    So it must stand in F, and hold no unknown. Only its weight may hold a ``Real`` control.
    """
    for load, _ in given.loads:
        if not rank:
            raise ValueError(f"{given.name} has the term {describe(load)}, which is not an "
                             "integral. Write it as one: a Cofunction c is "
                             "inner(c.riesz_representation(), y) * dx.")
        if [a.function_space() for a in load.arguments()] != [
                unknowns["the state"].function_space()]:
            raise ValueError(f"F has the term {describe(load)}, which is not a Cofunction of the "
                             "state's space. Give one in state.function_space().dual().")
        for role, unknown in unknowns.items():
            if any(_firedrake.shares_values(f, unknown) for f in load.coefficients()):
                raise ValueError(f"F holds {role} in a term that is not an integral, such as "
                                 "the action of an assembled matrix. Write that term as a form.")


def null_vectors(nullspace: object, V: Space) -> tuple[Floats, ...]:
    """The rank's own values of each vector of a Firedrake nullspace."""
    if nullspace is None:
        return ()
    if not isinstance(nullspace, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis):
        raise ValueError(f"nullspace = {describe(nullspace)} is not a basis. Give a "
                         "VectorSpaceBasis, or for a mixed state a MixedVectorSpaceBasis.")
    bases, vectors = list(nullspace), []
    mixed = isinstance(nullspace, fd.MixedVectorSpaceBasis)
    for index, basis in enumerate(bases):
        for member in _firedrake.members(basis) if isinstance(basis, fd.VectorSpaceBasis) else ():
            vector = fd.Function(V)
            part = vector.subfunctions[index] if mixed and len(bases) == len(V) else vector
            if len(bases) != len(V) and mixed or member is not None and (
                    member.function_space().ufl_element() != part.ufl_element()
                    or member.function_space()[0].mesh() is not V[0].mesh()):
                raise ValueError("nullspace has a vector of another space than the state's. Build "
                                 "it from Functions on the state's space.")
            _firedrake.set_values(part, 1.0 if member is None else _firedrake.values_of(member))
            vectors.append(_firedrake.values_of(vector))
    return tuple(vectors)
