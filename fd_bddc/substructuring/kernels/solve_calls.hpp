// The calls of local_solvers.py that apply the local matrices and their factors.
//
// A nodal vector holds the continuous unknowns of the rank's nodes, ghosts included, and a work
// vector the discontinuous ones after them. A broken vector holds the interface unknowns, or the
// primal values, of all subdomains in turn. If `only` is not negative, that one subdomain is visited.
#pragma once
#include "batch.hpp"

inline bool is_nodal(const Subdomains& self, size_t size) {
  return size == self.nodes * self.layout.fields;
}

// y = K x or K^T x, or with `absolute` the same for |K|. Fixed rows and columns count as zero.
void multiply_nodal(Subdomains& self, bool transpose, bool absolute, In<double> x, Out<double> y) {
  REQUIRE(is_nodal(self, x.size()) && is_nodal(self, y.size()) && (x.data != y.data || !x.size()));
  std::fill(y.begin(), y.end(), 0.);
  auto shared = [](const Subdomain& s) { return s.assembled.get(); };
  for_batches(self, -1, shared, [&](auto batch, const Subdomain& s) {
    const LocalMatrix& matrix = s.assembled->matrix;
    auto *from = batch.space(), *to = from + batch.interior + batch.interface;
    batch.move_nodes(load, values, x.data, from, batch.shape.nodes);
    matrix.clear_fixed(from);
    if (absolute) matrix.multiply<true>(from, to, transpose);
    else matrix.multiply(from, to, transpose);
    batch.move_nodes(add, loads, y.data, to, batch.shape.nodes);
  });
}
EXPORT(multiply_nodal)

// Move the right-hand side of the discontinuous unknowns to the continuous ones.
void condense_cells(Subdomains& self, bool transpose, Out<double> work) {
  REQUIRE(work.size() >= self.work_size && self.layout.own);
  for_batches(self, -1, [](auto&) { return nullptr; }, [&](auto, const Subdomain& s) {
    const Subdomain* alone = &s;
    const Batch<double, 1> batch(&alone, 1, self.layout.fields);
    double *b = batch.space(), *own = scratch<CellUnknowns>(s.own.size());
    for (size_t i = 0; i < s.own.size(); i++) own[i] = work[s.own[i]];
    std::fill_n(b, batch.interior + batch.interface, 0.);
    s.assembled->cell_unknowns.condense(own, b, transpose);
    batch.move_nodes(add, loads, work.data, b, batch.shape.nodes);
  });
}
EXPORT(condense_cells)

// Replace the right-hand side of the discontinuous unknowns by their solution.
void extend_cells(Subdomains& self, bool transpose, Out<double> work) {
  REQUIRE(work.size() >= self.work_size && self.layout.own);
  for_batches(self, -1, [](auto&) { return nullptr; }, [&](auto, const Subdomain& s) {
    const Subdomain* alone = &s;
    const Batch<double, 1> batch(&alone, 1, self.layout.fields);
    double *x = batch.space(), *own = scratch<CellUnknowns>(2 * s.own.size());
    double* solution = own + s.own.size();
    for (size_t i = 0; i < s.own.size(); i++) own[i] = work[s.own[i]];
    batch.move_nodes(load, values, work.data, x, batch.shape.nodes);
    s.assembled->cell_unknowns.extend(own, x, solution, transpose);
    for (size_t i = 0; i < s.own.size(); i++) work[s.own[i]] = solution[i];
  });
}
EXPORT(extend_cells)

// broken = -K_GI inv(K_II) b_I, where G is the interface. The interior of `prepared` is left as
// `extend` needs it.
void condense(Subdomains& self, bool transpose, In<double> b, Out<double> prepared,
              Out<double> broken) {
  REQUIRE(is_nodal(self, b.size()) && is_nodal(self, prepared.size()));
  REQUIRE(broken.size() == self.interface_size);
  for_solvers(self, -1, transpose, [&](auto batch, const auto& factors) {
    auto *local = batch.space(), *trace = local + batch.interior;
    batch.move_nodes(load, loads, b.data, local, batch.shape.interior);
    std::fill_n(trace, batch.interface, std::decay_t<decltype(*trace)>{});
    factors.condense(local, transpose);
    batch.move_nodes(store, loads, prepared.data, local, batch.shape.interior);
    batch.move_interface(store, loads, broken.data, trace);
  });
}
EXPORT(condense)

// Replace the prepared interior of x by the solution that has these broken traces.
void extend(Subdomains& self, bool transpose, Out<double> x, In<double> traces) {
  REQUIRE(is_nodal(self, x.size()) && traces.size() == self.interface_size);
  for_solvers(self, -1, transpose, [&](auto batch, const auto& factors) {
    auto* local = batch.space();
    batch.move_nodes(load, loads, x.data, local, batch.shape.interior);
    batch.move_interface(load, values, traces.data, local + batch.interior);
    factors.extend(local, transpose);
    batch.move_nodes(store, values, x.data, local, batch.shape.interior);
  });
}
EXPORT(extend)

// y_i = S_i x_i. Only exact factors have a Schur complement.
void apply_schur(Subdomains& self, int only, bool transpose, In<double> x, Out<double> y) {
  REQUIRE(x.size() == self.interface_size && y.size() == self.interface_size);
  auto shared = [](const Subdomain& s) { return s.exact.get(); };
  for_batches(self, only, shared, [&](auto batch, const Subdomain& s) {
    REQUIRE(s.exact);
    auto *from = batch.space(), *to = from + batch.interface;
    batch.move_interface(load, values, x.data, from);
    s.exact->factors->apply_schur(from, to, transpose);
    batch.move_interface(store, loads, y.data, to);
  });
}
EXPORT(apply_schur)

// Find the broken coarse residual, and leave the interface residual as `solve_dual` needs it.
void restrict_to_primal(Subdomains& self, bool transpose, Out<double> residual, Out<double> primal) {
  REQUIRE(residual.size() == self.interface_size && primal.size() == self.primal_size);
  for_solvers(self, -1, transpose, [&](auto batch, const auto& factors) {
    auto *r = batch.space(), *coarse = r + batch.interface;
    batch.move_interface(load, loads, residual.data, r);
    factors.restrict_to_primal(r, coarse, transpose);
    batch.move_interface(store, loads, residual.data, r);
    batch.move_primal(store, loads, primal.data, coarse);
  });
}
EXPORT(restrict_to_primal)

// Replace a prepared residual by the local solutions that have these primal values.
void solve_dual(Subdomains& self, int only, bool transpose, Out<double> residual, In<double> primal) {
  REQUIRE(residual.size() == self.interface_size && primal.size() == self.primal_size);
  for_solvers(self, only, transpose, [&](auto batch, const auto& factors) {
    auto *r = batch.space(), *coarse = r + batch.interface;
    batch.move_interface(load, loads, residual.data, r);
    batch.move_primal(load, values, primal.data, coarse);
    factors.solve_dual(r, coarse, transpose);
    batch.move_interface(store, values, residual.data, r);
  });
}
EXPORT(solve_dual)

// y = x with each field multiplied by its factor, which NumPy is slow at.
void scale_fields(In<double> factors, In<double> x, Out<double> y) {
  REQUIRE(factors.size() && x.size() % factors.size() == 0 && y.size() == x.size());
  with_fields(factors.size(), [&](auto nc) {
    double factor[nc];
    std::copy_n(factors.data, int(nc), factor);
    for (size_t i = 0; i < x.size(); i += nc)
      for (int f = 0; f < nc; f++) y[i + f] = factor[f] * x[i + f];
  });
}
EXPORT(scale_fields)
