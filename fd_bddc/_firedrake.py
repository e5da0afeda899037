"""Every use of Firedrake's and PyOP2's internals. A new release should break this file alone."""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import dmhooks, tsfc_interface
from firedrake.assemble import ParloopBuilder, get_assembler
from firedrake.cython import dmcommon
from firedrake.formmanipulation import ExtractSubBlock
from firedrake.functionspacedata import get_global_numbering
from firedrake.functionspaceimpl import RestrictedFunctionSpace
from firedrake.interpolation import get_interpolator
from firedrake.mg.utils import get_level, has_level, set_level
from firedrake.solving_utils import _SNESContext
from mpi4py import MPI
from petsc4py import PETSc
from petsctools import OptionsManager
from pyop2 import op2
from pyop2.global_kernel import compile_global_kernel
from pyop2.parloop import GlobalParloopArg, LegacyParloop
from tsfc.kernel_args import CoordinatesKernelArg

from fd_bddc.common import Floats, Indices, anywhere, ranges

_SHAPE_QUANTITIES = (ufl.CellVolume, ufl.CellDiameter, ufl.Circumradius, ufl.MinCellEdgeLength,
                     ufl.MaxCellEdgeLength, ufl.FacetArea, ufl.FacetNormal, ufl.CellNormal,
                     ufl.Jacobian, ufl.JacobianDeterminant, ufl.JacobianInverse)


def is_restricted(V: Any) -> bool:
    return isinstance(V.topological, RestrictedFunctionSpace)


def prepare_halo(V: Any) -> None:
    """Set up a space's halo exchange from the shared mesh points. Firedrake would visit all."""
    halo = V.node_set.halo
    if V.comm.size == 1 or "sf" in vars(halo):
        return
    points, section = halo.dm.getPointSF(), halo.dm.getLocalSection()
    size, ghosts, owners = points.getGraph()
    starts, unit = np.empty(size, PETSc.IntType), MPI.Datatype.fromcode(ghosts.dtype.char)
    shared = np.flatnonzero(points.computeDegree())
    starts[shared] = [section.getOffset(point) for point in shared.tolist()]
    points.bcastBegin(unit, starts, starts, MPI.REPLACE)
    points.bcastEnd(unit, starts, starts, MPI.REPLACE)
    here, counts = (np.array([get(point) for point in ghosts.tolist()], int)
                    for get in (section.getOffset, section.getDof))
    remote = np.column_stack([np.repeat(owners.reshape(-1, 2)[:, 0], counts),
                              ranges(starts[ghosts], counts)])
    halo.sf = PETSc.SF().create(points.comm)
    halo.sf.setGraph(V.node_set.total_size, ranges(here, counts).astype(PETSc.IntType),
                     remote.astype(PETSc.IntType))


def ghost_numbers(V: Any) -> Indices:
    """The global numbers of a space's ghost nodes."""
    if V.comm.size == 1:
        return np.empty(0, np.int64)
    prepare_halo(V)
    owned, numbers = V.node_set.size, op2.Dat(V.node_set, dtype=PETSc.IntType)
    numbers.data_wo[:] = (V.comm.exscan(owned) or 0) + np.arange(owned)
    return numbers.data_ro_with_halos[owned:].astype(np.int64)


def piecewise_constants(mesh: Any) -> Any:
    """``FunctionSpace(mesh, "DG", 0)``, told that its nodes are numbered as the cells are.

    To find that out, Firedrake would take as long as a Newton step.
    """
    topology, cells = mesh.topology, mesh.cell_set.total_size
    nodes_per_entity = (0,) * mesh.topological_dimension + (1,)
    get_global_numbering(topology, (nodes_per_entity, False, None),
                         (topology._cell_numbering, 0))
    topology.make_cell_node_list = lambda *_: np.arange(cells, dtype=PETSc.IntType)[:, None]
    try:
        return fd.FunctionSpace(mesh, "DG", 0)
    finally:
        del topology.make_cell_node_list


def ignore_ghosts(function: Any) -> None:
    """Spare a halo exchange, and its slow set-up, where only owned values will be read."""
    function.dat.halo_valid = True


def markers(mesh: Any, integral_type: str) -> list[int]:
    """The markers of all ranks, for the integral type "cell", "exterior_facet" or any "facet"."""
    plex = mesh.topology_dm
    label = dmcommon.CELL_SETS_LABEL if integral_type == "cell" else dmcommon.FACE_SETS_LABEL
    found = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    if integral_type == "exterior_facet":
        found = [marker for marker in found if np.isin(
            plex.getStratumIS(label, marker).indices, mesh.exterior_facets.facets).any()]
    return sorted(set().union(*mesh.comm.allgather(found)))


def boundary_nodes(V: Any) -> Indices:
    """The nodes of the rank's own exterior facets."""
    facets = V.mesh().exterior_facets
    dimension = V.mesh().topological_dimension - 1
    element = V.finat_element
    closure = getattr(element, "base_element", element).entity_closure_dofs()[dimension]
    on_facet = np.array([closure[facet] for facet in sorted(closure)])
    local_facet = facets.local_facet_dat.data_ro.ravel()
    cells = facets.facet_cell[:len(local_facet)].reshape(-1, 1)
    return V.cell_node_map().values_with_halo[cells, on_facet[local_facet]].ravel()


def first_coordinates(mesh: Any) -> Any:
    """The coordinates with which a mesh was made, or None if they are not continuous P1."""
    V, plex = mesh.coordinates.function_space(), mesh.topology_dm
    if (V.ufl_element().degree() != 1 or V.finat_element.is_dg() or plex.getCoordinatesLocalized()
            or plex.getCoordinateDim() != mesh.geometric_dimension):
        return None
    return fd.Function(V, val=dmcommon.reordered_coords(
        plex, V.dm.getLocalSection(), (mesh.num_vertices(), mesh.geometric_dimension)))


def mixed_space(spaces: Sequence[Any]) -> Any:
    """MixedFunctionSpace, which refuses a submesh of a mesh in a hierarchy. So that is hidden."""
    topology = spaces[0].mesh().topology
    if len({V.mesh() for V in spaces}) == 1 or not has_level(topology):
        return fd.MixedFunctionSpace(spaces)
    level = get_level(topology)
    delattr(topology, "__level_info__")
    try:
        return fd.MixedFunctionSpace(spaces)
    finally:
        set_level(topology, *level)


def terminal_data(expression: Any) -> list[Any]:
    """The Dats and Globals of an expression's Functions and Constants."""
    terminals = ufl.corealg.traversal.traverse_unique_terminals(expression)
    return [dat for t in terminals if isinstance(t, fd.Function | fd.Constant) for dat in t.dat]


def assembler(form: Any, **keywords: Any) -> Any:
    """``assemble`` for one form, without its set-up on each call."""
    return get_assembler(form, **keywords).assemble


def interpolator(expression: Any, V: Any) -> Any:
    """``assemble(interpolate(expression, V))``, without its set-up on each call."""
    return get_interpolator(fd.interpolate(expression, V)).assemble


def _map_values(entity_map: Any) -> Indices:
    """The table of a map, or of a composition of maps. Negative where it is not defined."""
    if not isinstance(entity_map, op2.ComposedMap):
        return entity_map.values_with_halo
    values, *others = [_map_values(m) for m in entity_map.maps_]
    for other in others:
        values = np.vstack([values, np.full((1, values.shape[1]), -1)])[other[:, 0]]
    return values


def _cells_under(mesh: Any, source: Any, integral_type: str, *subdomain: Any) -> Indices:
    """For each entity of an integral over the mesh `source`, its cell in `mesh`."""
    target_type, maps = integral_type, []
    if mesh is not source:
        between, target_type = mesh.topology.trans_mesh_entity_map(
            source.topology, integral_type, *subdomain)
        maps = [between]
    if target_type == "exterior_facet":
        maps.insert(0, mesh.exterior_facets.facet_cell_map)
    elif target_type != "cell":
        raise ValueError("fd_bddc.BDDC cannot take a submesh of interior facets, which couples "
                         "the cells of different subdomains. Use pc_type: lu.")
    if not maps:
        return np.arange(mesh.cell_set.total_size)
    return _map_values(op2.ComposedMap(*maps))[:, 0]


def parent_cells(submesh: Any, mesh: Any) -> Indices:
    """The cell of `mesh` under each owned cell of a submesh."""
    return _cells_under(mesh, submesh, "cell", "everywhere", None)[:submesh.cell_set.size]


def boundary_submesh(mesh: Any, markers: Any) -> Any:
    """The Submesh of some boundary. Firedrake crashes on periodic coordinates, so they are hidden.

    The submesh's own cells across the seam are then drawn out over the whole period.
    """
    plex = mesh.topology_dm
    if not plex.getCoordinatesLocalized():
        return fd.Submesh(mesh, mesh.topological_dimension - 1, markers)
    layout, values = plex.getCellCoordinateDM(), plex.getCellCoordinatesLocal()
    periodicity = plex.getPeriodicity()
    try:
        # petsc4py cannot pass the null pointers that clear it.
        ctypes.CDLL(PETSc.__file__).DMSetPeriodicity(ctypes.c_void_p(plex.handle), None, None, None)
        plex.setCellCoordinateDM(PETSc.DM())
        plex.setCellCoordinatesLocal(PETSc.Vec())
        return fd.Submesh(mesh, mesh.topological_dimension - 1, markers)
    finally:
        plex.setCellCoordinateDM(layout)
        plex.setCellCoordinatesLocal(values)
        if periodicity[0] is not None:
            plex.setPeriodicity(*periodicity)


def copy_boundary_coordinates(mesh: Any, boundary: Any) -> None:
    """Give a boundary Submesh its parent's present coordinates, if these are continuous P1."""
    source, target = mesh.coordinates, boundary.coordinates
    element = source.ufl_element()
    if element.family() != "Lagrange" or element.degree() != 1:
        return
    # A cell's closure begins with its vertices, in the order of the P1 nodes.
    vertices = mesh.topological_dimension + 1
    cells = _cells_under(mesh, boundary, "cell", "everywhere", None)
    with boundary.topology_dm.getSubpointIS() as in_parent:
        points = in_parent[boundary.cell_closure[:, :vertices - 1]]
    corner = (points[:, :, None] == mesh.cell_closure[cells, None, :vertices]).argmax(axis=2)
    nodes = np.take_along_axis(source.cell_node_map().values_with_halo[cells], corner, 1)
    known = cells >= 0
    target.dat.data_with_halos[target.cell_node_map().values_with_halo[known]] = (
        source.dat.data_ro_with_halos[nodes[known]])


def cell_submesh(mesh: Any, cells: Indices) -> Any:
    """The Submesh of some cells, at the present coordinates. It leaves no marker behind."""
    label = "fd_bddc_submesh"
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    marks.dat.data[marks.cell_node_map().values[cells]] = 1
    mesh.mark_entities(marks, 1, label)
    try:
        submesh = fd.Submesh(mesh, mesh.topological_dimension, 1, label_name=label)
    finally:
        mesh.topology_dm.removeLabel(label)
    submesh.coordinates.interpolate(mesh.coordinates)
    return submesh


@dataclass(frozen=True)
class KernelInput:
    """Something on which element matrices depend."""

    values: Callable[[], Floats]
    """Reads it, with the ghosts that are needed. Collective."""
    nodes: Indices | None
    """The rows that each owned entity reads, or None for a constant."""
    relative: bool = False
    """Whether only the differences between these rows matter."""

    @classmethod
    def of(cls, argument: Any, relative: bool) -> "KernelInput":
        """The input behind a parallel loop's argument."""
        data = argument.data
        if isinstance(argument, GlobalParloopArg):
            return cls(lambda: data.data_ro, None)
        owned = data.dataset.size
        nodes = (np.arange(owned)[:, None] if argument.map_ is None
                 else _map_values(argument.map_)[:argument.map_.iterset.size])
        if data.comm.size > 1 and anywhere(data.comm, nodes.max(initial=-1) >= owned):
            return cls(lambda: data.data_ro_with_halos, nodes, relative)
        return cls(lambda: data.data_ro, nodes, relative)


def _follows_translations(form: Any) -> bool:
    """Whether the form sees the shapes of the cells, but not their places."""
    return all(isinstance(quantity, _SHAPE_QUANTITIES)
               for quantity in ufl.algorithms.extract_type(form, ufl.geometry.GeometricQuantity))


class ElementKernel:
    """One TSFC kernel of a bilinear form, made to write element matrices into an array."""

    def __init__(self, form: Any, kernel: Any, subdomain_id: Any, all_ids: Any) -> None:
        builder = ParloopBuilder(form, (), kernel, subdomain_id, all_ids, diagonal=False)
        self._mesh, self._subset = builder._mesh, builder._iterset
        self._measure = (kernel.kinfo.integral_type, subdomain_id, all_ids)
        self._shape = tuple(sum(V.cell_node_map().arity * V.block_size for V in a.function_space())
                            for a in form.arguments())
        arguments = [builder._as_parloop_arg(a) for a in kernel.kinfo.arguments[1:]]
        translates = _follows_translations(form)
        self.inputs = [KernelInput.of(a, translates and isinstance(kind, CoordinatesKernelArg))
                       for a, kind in zip(arguments, kernel.kinfo.arguments[1:], strict=True)]

        entities, comm = getattr(self._subset, "superset", self._subset), self._mesh.comm
        self._included = None
        if entities is not self._subset:
            self._included = included = np.zeros(entities.total_size, bool)
            included[self._subset.indices] = True
            self.inputs.append(
                KernelInput(lambda: included, np.arange(entities.size, dtype=np.int32)[:, None]))
        # The loop is built for a placeholder subset and output, which each call replaces.
        rows = op2.Set(1, comm=comm)
        row_map = op2.Map(entities, rows, 1, np.zeros(entities.total_size, PETSc.IntType))
        self._rows = row_map.values_with_halo.reshape(-1)
        output = op2.Dat(op2.DataSet(rows, int(np.prod(self._shape))))
        self._loop = LegacyParloop(
            kernel.kinfo.kernel, op2.Subset(entities, []), output(op2.INC, row_map),
            *(a.data(op2.READ) if isinstance(a, GlobalParloopArg) else a.data(op2.READ, a.map_)
              for a in arguments))
        self._function = compile_global_kernel(self._loop.global_kernel, comm)

    def runs_over_cells_of(self, mesh: Any) -> bool:
        return self._mesh is mesh and self._measure[0] == "cell"

    def entities_and_cells(self, mesh: Any) -> tuple[Indices, Indices]:
        """The entities of the integral that lie in an owned cell of `mesh`, and these cells."""
        cells = _cells_under(mesh, self._mesh, *self._measure)
        entities = np.flatnonzero((cells >= 0) & (cells < mesh.cell_set.size))
        if self._included is not None:
            entities = entities[self._included[entities]]
        return entities, cells[entities]

    def add_to(self, matrices: Floats, entities: Indices) -> None:
        """Add the matrix of ``entities[i]`` to ``matrices[i]``. Ghost values must be current."""
        self._rows[entities] = np.arange(len(entities), dtype=self._rows.dtype)
        if self._included is not None:
            entities = entities[self._included[entities]]
        entities = np.ascontiguousarray(entities, self._rows.dtype)
        self._function(0, len(entities), entities.ctypes.data, matrices.ctypes.data,
                       *self._loop.arglist[2:])

    def evaluate(self, entities: Indices) -> Floats:
        """The matrices of some entities. Collective."""
        for source in self.inputs:
            source.values()
        matrices = np.zeros((len(entities), *self._shape))
        self.add_to(matrices, entities)
        return matrices


def element_kernels(form: Any, test_fields: Sequence[int], trial_fields: Sequence[int],
                    parameters: dict[str, Any] | None) -> list[ElementKernel]:
    """The kernels of one block of a form, not split by field."""
    if min(len(test_fields), len(trial_fields)) < len(form.arguments()[0].function_space()):
        form = ExtractSubBlock().split(form, (tuple(test_fields), tuple(trial_fields)))
        if not isinstance(form, ufl.Form):
            return []
    kernels = tsfc_interface.compile_form(form, "fd_bddc", parameters=parameters, split=False)
    all_ids = tsfc_interface.gather_integer_subdomain_ids(kernels)
    return [ElementKernel(form, kernel, subdomain_id, all_ids[kernel.kinfo.domain_number])
            for kernel in kernels for subdomain_id in kernel.kinfo.subdomain_id]


def solver_context(pc: Any) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The appctx and the form compiler parameters under which a PC runs."""
    _, P = pc.getOperators()
    if P.getType() == "python":
        context = P.getPythonContext()
        return context.appctx, context.fc_params
    context = dmhooks.get_appctx(pc.getDM())
    if context is None:
        raise ValueError("fd_bddc.BDDC was given a matrix without its form. Use it through "
                         "Firedrake's solve, or one of its solver classes.")
    return context.appctx, context.fcp


class FormKSP:
    """A KSP for a bilinear form, with the context that Firedrake's preconditioners look for.

    Unlike a variational solver it has no SNES, and none of the vectors that one holds.
    """

    def __init__(self, a: Any, bcs: Sequence[Any], parameters: dict[str, Any],
                 prefix: str | None = None, appctx: dict[str, Any] | None = None) -> None:
        problem = fd.LinearVariationalProblem(a, 0, fd.Function(a.arguments()[0].function_space()),
                                              bcs)
        self._options = OptionsManager(parameters, prefix, default_prefix="firedrake")
        mat_type = self._options.parameters["mat_type"]
        self._context = _SNESContext(problem, mat_type, mat_type, appctx=appctx,
                                     options_prefix=self._options.options_prefix)
        self._dm = problem.dm
        #: Scratch space for a solution: the space's template vector, whose values nothing reads.
        self.x = problem.u.dof_dset.layout_vec
        self.ksp = PETSc.KSP().create(self._dm.comm)
        self.ksp.setDM(self._dm)
        self.ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
        with dmhooks.add_hooks(self._dm, self, appctx=self._context, save=False):
            self._options.set_from_options(self.ksp)

    @contextmanager
    def assembled(self) -> Iterator[Any]:
        """The KSP, with the form's present matrix, and ready to be set up and to solve."""
        context = self._context
        with self._options.inserted_options(), dmhooks.add_hooks(self._dm, self, appctx=context):
            context._assemble_jac(context._jac)
            self.ksp.setOperators(context._jac.petscmat)
            yield self.ksp
