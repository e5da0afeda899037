// The functions that Python calls. Each loops over subdomains, so that Python does not.
//
// `which` lists the `count` subdomains to visit. A broken vector holds the interface unknowns,
// or the primal values, of all subdomains in turn.
#include <map>
#include <new>

#include "batch.hpp"
#include "coarse_factors.hpp"
#include "partition.hpp"
#include "twins.hpp"

constexpr int out_of_memory = -1;

extern "C" {

void use_dgemm(Dgemm function) { dgemm = function; }

void bisect_cells(int cells, int dim, const double* centres, int nn, const int* cell_nodes,
                  int nodes, int parts, int* part) {
  std::vector<Centre> points(cells);
  for (int cell = 0; cell < cells; cell++) {
    points[cell].cell = cell;
    for (int i = 0; i < dim; i++) points[cell].x[i] = centres[size_t(cell) * dim + i] - centres[i];
  }
  bisect(points.data(), points.data() + cells, 0, parts, part);
  smooth(cells, nn, cell_nodes, nodes, part);
}

void connect_parts(int cells, int nn, const int* cell_nodes, int nodes, int parts, int* part) {
  split_pieces(cells, nn, cell_nodes, nodes, parts, part);
}

// The lowest of the values at each cell's nodes.
void find_lowest_in_cells(int cells, int nn, const int* cell_nodes, const int* values,
                          int* lowest) {
  for (int cell = 0; cell < cells; cell++, cell_nodes += nn) {
    lowest[cell] = values[*cell_nodes];
    for (int a = 1; a < nn; a++) lowest[cell] = std::min(lowest[cell], values[cell_nodes[a]]);
  }
}

// Widen each node's range, a lowest and a highest value, to hold the values of its cells.
void range_at_nodes(int cells, int nn, const int* cell_nodes, const int* values, int (*range)[2]) {
  for (int cell = 0; cell < cells; cell++)
    for (int a = 0; a < nn; a++) {
      int* ends = range[*cell_nodes++];
      ends[0] = std::min(ends[0], values[cell]), ends[1] = std::max(ends[1], values[cell]);
    }
}

void create(Subdomains** self, int dim, int nn, int nc, int nd, const int* position, int nodes,
            const int* cell_nodes, const int* cell_unknowns, const double* coordinates,
            const uint8_t* fixed, const int* interface_index, const int* node_class,
            const int* first_primal, const double* weights, int max_constraints, int count,
            const int* first_cell, int* cells, int* interface_sizes, int* primal_sizes,
            double* centres) {
  const MeshArrays mesh{cell_nodes, cell_unknowns, coordinates, fixed,          interface_index,
                        node_class, first_primal,  weights,     max_constraints};
  *self = new Subdomains({dim, nn, nc, nd}, position, mesh, nodes, count, first_cell, cells);
  for (auto& s : (*self)->all) {
    *interface_sizes++ = s.shape->interface(), *primal_sizes++ = s.primal.size();
    centres = std::copy_n(s.centre, dim, centres);
  }
}

void destroy(Subdomains* self) { delete self; }

// The rank's numbers of the nodes and constraints in the broken vectors.
void broken_numbering(Subdomains* self, int* nodes, int* primal) {
  for (auto& s : self->all) {
    nodes = std::copy(s.nodes.begin() + s.shape->interior, s.nodes.end(), nodes);
    primal = std::copy(s.primal.begin(), s.primal.end(), primal);
  }
}

void label_twins(Subdomains* self, const int* first_cell, const int* cells, const int* cell_nodes,
                 int arity, const double* values, int width, int relative, int* label) {
  find_twins(*self, first_cell, cells, {cell_nodes, values, arity, width, bool(relative)}, label);
}

// `elements` holds the element matrices of these subdomains in turn. Returns the number of new
// factorisations.
int factorise(Subdomains* self, int count, const int* which, double* elements, int* status) try {
  const Sizes sizes = self->sizes;
  const int ne = sizes.nn * sizes.nc + sizes.nd;
  const long before = self->factorisations;
  for (int i = 0; i < count; i++) {
    Subdomain& s = self->all[which[i]];
    status[which[i]] = self->update(s, elements);
    elements += s.order.size() / sizes.nn * ne * ne;
  }
  return self->factorisations - before;
} catch (const std::bad_alloc&) {
  return out_of_memory;
}

// Give each subdomain the factors of its twin.
void adopt_factors(Subdomains* self, int count, const int* twins) {
  for (int i = 0; i < count; i++)
    if (twins[i] != i) self->adopt(self->all[i], self->all[twins[i]]);
}

// For each node of a broken vector, in one entry of the nodal blocks: the diagonal and the row sum.
void interface_rows(Subdomains* self, int entry, double* diagonal, double* row_sum) {
  const int entries = self->sizes.nc * self->sizes.nc;
  for (auto& s : self->all)
    for (size_t i = entry; i < s.factors->interface_diagonal.size(); i += entries)
      *diagonal++ = s.factors->interface_diagonal[i], *row_sum++ = s.factors->interface_row_sum[i];
}

// For each subdomain: the number of its factors among the distinct ones, their symmetry, the fields
// whose constants they annihilate, and the local coarse matrix.
// `sizes` receives the sum of their `Factors::magnitudes`.
void describe(Subdomains* self, int* group, uint8_t* symmetric, uint8_t* kernel, double* coarse,
              double* sizes) {
  const int entries = 3 * self->sizes.nc * self->sizes.nc;
  std::fill_n(sizes, entries, 0.);
  std::map<const Factors*, int> groups;
  for (auto& s : self->all) {
    const size_t primal = s.primal.size() * self->sizes.nc;
    *group++ = groups.try_emplace(s.factors.get(), groups.size()).first->second;
    *symmetric++ = s.factors->symmetric;
    kernel = std::copy_n(s.factors->constant_kernel.data(), self->sizes.nc, kernel);
    coarse = std::copy_n(s.factors->coarse, primal * primal, coarse);
    for (int i = 0; i < entries; i++) sizes[i] += s.factors->magnitudes[i];
  }
}

// Without `cell_loads`, the right-hand side of the discontinuous unknowns is zero, and is not read.
void condense(Subdomains* self, int count, const int* which, int transpose, int cell_loads,
              double* vector, double* broken) {
  for_batches(*self, count, which, [&](auto batch) {
    auto *b = batch.space(), *trace = b + batch.interior, *own = b + batch.nodal;
    batch.move_interior(load, vector, b);
    std::fill_n(trace, batch.interface, batch.zero);
    if (cell_loads) batch.move_own(load, vector, own);
    batch.factors.condense(b, cell_loads ? own : nullptr, transpose);
    batch.move_interior(store, vector, b);
    batch.move_interface(store, broken, trace);
  });
}

void extend(Subdomains* self, int count, const int* which, int transpose, int cell_loads,
            double* vector, const double* broken) {
  for_batches(*self, count, which, [&](auto batch) {
    auto *x = batch.space(), *own = x + batch.nodal, *solution = own + batch.own;
    batch.move_interior(load, vector, x);
    batch.move_interface(load, broken, x + batch.interior);
    if (cell_loads) batch.move_own(load, vector, own);
    batch.factors.extend(x, cell_loads ? own : nullptr, solution, transpose);
    batch.move_interior(store, vector, x);
    batch.move_own(store, vector, solution);
  });
}

void apply_schur(Subdomains* self, int count, const int* which, int transpose, const double* x,
                 double* y) {
  for_batches(*self, count, which, [&](auto batch) {
    auto *from = batch.space(), *to = from + batch.interface;
    batch.move_interface(load, x, from);
    batch.factors.apply_schur(from, to, transpose);
    batch.move_interface(store, y, to);
  });
}

void restrict_to_primal(Subdomains* self, int count, const int* which, int transpose,
                        double* residual, double* primal) {
  for_batches(*self, count, which, [&](auto batch) {
    auto *r = batch.space(), *coarse = r + batch.interface;
    batch.move_interface(load, residual, r);
    batch.factors.restrict_to_primal(r, coarse, transpose);
    batch.move_interface(store, residual, r);
    batch.move_primal(store, primal, coarse);
  });
}

void solve_dual(Subdomains* self, int count, const int* which, int transpose, double* residual,
                const double* primal) {
  for_batches(*self, count, which, [&](auto batch) {
    auto *r = batch.space(), *coarse = r + batch.interface;
    batch.move_interface(load, residual, r);
    batch.move_primal(load, primal, coarse);
    batch.factors.solve_dual(r, coarse, transpose);
    batch.move_interface(store, residual, r);
  });
}

void create_coarse(CoarseFactors** self, int fields, int count, const int* first, const int* nodes,
                   int dim, const double* centres, int size, const uint8_t* kept) {
  *self = new CoarseFactors(fields, count, first, nodes, dim, centres, size, kept);
}

void destroy_coarse(CoarseFactors* self) { delete self; }

// Returns whether it succeeded.
int factorise_coarse(CoarseFactors* self, const double* matrices, int symmetric, int fields,
                     const double* diagonal_size, double* schur) try {
  return self->factorise(matrices, Pivoting::of(symmetric, fields, diagonal_size), schur);
} catch (const std::bad_alloc&) {
  return false;
}

void condense_coarse(CoarseFactors* self, int transpose, double* b) {
  self->condense(b, transpose);
}

void extend_coarse(CoarseFactors* self, int transpose, double* x) { self->extend(x, transpose); }
}
