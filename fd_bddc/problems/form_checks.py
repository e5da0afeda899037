"""Checks the arguments of a `VariationalControlProblem`, and names the remedy for each mistake."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Floats
from fd_bddc.problems.control_space import check_markers, check_subdomain_data
from fd_bddc.problems.datum import describe
from fd_bddc.problems.form_analysis import holds
from fd_bddc.problems.given import Given


def check_unknowns(state: fd.Function, control: fd.Function) -> None:
    for name, given in ("state", state), ("control", control):
        if not isinstance(given, fd.Function):
            raise ValueError(f"{name} = {describe(given)} is not a Function. Give the Function "
                             f"that stands for the {name} in F.")
    V, U = state.function_space(), control.function_space()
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
    if (len(U) > 1 or len(U.value_shape) > 1 or U.ufl_element().degree() != 0
            or U.ufl_element().family() not in ("Discontinuous Lagrange", "DQ", "DPC")):
        raise ValueError(f"control lives in {describe(U.ufl_element())}, but it must be DG0. Give "
                         'a Function on FunctionSpace(mesh, "DG", 0), or its vector version.')
    if U.mesh() is not V[0].mesh():
        raise ValueError("control lives on another mesh than the state. Give a DG0 Function on "
                         "the state's mesh, also for a control on the boundary.")


def check_form(name: str, form: ufl.Form, rank: int, state: fd.Function, control: fd.Function,
               interpolated: Sequence[fd.Function]) -> None:
    V, mesh = state.function_space(), control.function_space().mesh()
    example = "(inner(grad(y), grad(v)) - u * v) * dx" if rank else "(y - y_d)**2 / 2 * dx"
    if isinstance(form, ufl.equation.Equation):
        raise ValueError(f"{name} is an equation. Give the form alone: F, and not F == 0.")
    if not isinstance(form, ufl.Form) or not form.integrals():
        raise ValueError(f"{name} = {describe(form)} is not a form, a sum of integrals. Give one "
                         f"such as {example}.")
    if len(form.arguments()) != rank:
        raise ValueError(f"{name} is a form of rank {len(form.arguments())}, but it must have rank "
                         f"{rank}: " + ("one TestFunction, and the state in place of a "
                                        "TrialFunction" if rank else "no test or trial function")
                         + f", as in {example}.")
    if rank and form.arguments()[0] != fd.TestFunction(V):
        raise ValueError("F's argument is not a TestFunction of the state's space. Use "
                         "TestFunction(state.function_space()).")
    for role, unknown in ("state", state), ("control", control):
        if any(_firedrake.shares_values(f, unknown) for f in interpolated):
            raise ValueError(f"{name} interpolates the {role}. Write the expression itself.")
        if any(f is not unknown and _firedrake.shares_values(f, unknown)
               for f in form.coefficients()):
            raise ValueError(f"{name} holds a subfunction of the {role}, which UFL takes for a "
                             f"datum. Use split({role}) or {role}[i].")
    for integral in form.integrals():
        if integral.ufl_domain() is not mesh:
            raise ValueError(f"{name} has an integral over another mesh than the state's. "
                             "Interpolate its data onto the state's mesh.")
        if rank and not ufl.algorithms.extract_arguments(integral):
            raise ValueError("F has an integral with no test function. Multiply it by one.")
        check_subdomain_data(name, mesh, integral)
    for kind, marker in sorted({(i.integral_type(), i.subdomain_id()) for i in form.integrals()
                                if i.subdomain_id() != "everywhere"}, key=str):
        check_markers(name, mesh, "facet" if kind == "interior_facet" else kind, marker)
    if any(domain is not mesh for domain in ufl.domain.extract_domains(form)):
        raise ValueError(f"{name} holds a Function on another mesh than the state's. Interpolate "
                         "it onto the state's mesh.")


def check_loads(given: Given, rank: int, state: fd.Function, control: fd.Function) -> None:
    """The terms with no integrand cannot be differentiated here, so they must be data of F."""
    for load, _ in given.loads:
        if not rank:
            raise ValueError(f"J has the term {describe(load)}, which is not an integral. Write it "
                             "as one: a Cofunction c is inner(c.riesz_representation(), y) * dx.")
        if [a.function_space() for a in load.arguments()] != [state.function_space()]:
            raise ValueError(f"F has the term {describe(load)}, which is not a Cofunction of the "
                             "state's space. Give one in state.function_space().dual().")
        for role, unknown in ("state", state), ("control", control):
            if any(_firedrake.shares_values(f, unknown) for f in load.coefficients()):
                raise ValueError(f"F holds the {role} in a term that is not an integral, such as "
                                 "the action of an assembled matrix. Write that term as a form.")


def check_roles(F: ufl.Form, J: ufl.Form, bcs: Sequence[fd.DirichletBC], state: fd.Function,
                control: fd.Function) -> None:
    """The state and the control must stand where they belong, and nowhere else."""
    weakly = "For a Dirichlet control, impose the condition in F, by Nitsche's method or a penalty."
    for value in map(_firedrake.boundary_value, bcs):
        if isinstance(value, ufl.core.expr.Expr) and control in extract_coefficients(value):
            raise ValueError(f"bcs hold the control. {weakly}")
    if not holds(F, state):
        raise ValueError("F does not hold the state. Write it with the Function that you pass as "
                         "state.")
    if not holds(F, control):
        raise ValueError("F does not hold the control. Write it with the Function that you pass "
                         f"as control, as in F - u * v * dx. {weakly}")
    if holds(J, control):
        raise ValueError("J holds the control, but it must be a functional of the state alone. "
                         "Give the control's cost by alpha, control_target and beta.")


def control_places(control_term: ufl.Form) -> Sequence[ufl.Integral]:
    """The integrals in which the control acts."""
    kinds = {integral.integral_type() for integral in control_term.integrals()}
    if not kinds:
        raise ValueError("F does not change with the control. If F holds its gradient, which is "
                         "zero in each cell, move that derivative onto the test function.")
    if kinds not in ({"cell"}, {"exterior_facet"}):
        measures = " and ".join(sorted(ufl.measure.integral_type_to_measure_name[k] for k in kinds))
        raise ValueError(f"F holds the control in {measures} integrals. Let it act in cells (dx) "
                         "or on the boundary (ds), and not in both.")
    return control_term.integrals()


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
