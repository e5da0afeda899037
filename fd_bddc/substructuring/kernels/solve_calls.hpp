// The calls of local_solvers.py that apply the local matrices and their factors.
//
// A vector of interiors lists the interior unknowns of all subdomains in turn, and a broken vector
// their interface unknowns or their primal values. `factors` has a number for each field, by which
// interiors are multiplied as they are read and as they are written. If `only` is not negative,
// that one subdomain is visited.
#pragma once
#include "batch.hpp"

// Multiply each subdomain's part of (x, broken) by its matrix K_i, or by |K_i|, into (y, broken).
// Fixed rows and columns count as zero.
void multiply_locally(Subdomains& self, bool transpose, bool absolute, In<double> factors,
                      In<double> x, Out<double> y, Out<double> broken) {
  REQUIRE(x.size() == self.interior_size && y.size() == self.interior_size);
  REQUIRE(broken.size() == self.interface_size && int(factors.size()) == self.layout.fields);
  auto shared = [](const Subdomain& s) { return s.assembled.get(); };
  for_batches(self, -1, shared, [&](auto batch, const Subdomain& s) {
    const LocalMatrix& matrix = s.assembled->matrix;
    auto *from = batch.space(), *to = from + batch.interior + batch.interface;
    batch.template move_interior<load>(values, x, from, factors.data);
    batch.template move_interface<load>(values, broken, from + batch.interior);
    matrix.clear_fixed(from);
    if (absolute) matrix.multiply<true>(from, to, transpose);
    else matrix.multiply(from, to, transpose);
    batch.template move_interior<store>(loads, y, to, factors.data);
    batch.template move_interface<store>(loads, broken, to + batch.interior);
  });
}
EXPORT(multiply_locally)

// Call action(subdomain, its continuous unknowns, its discontinuous ones) on copies from a work
// vector, with room for as many discontinuous ones again.
template <class Action>
void for_cell_unknowns(const Subdomains& self, Out<double> work, Action action) {
  REQUIRE(work.size() >= self.work_size && self.layout.own &&
          self.by_factors.size() == self.all.size());
  for (const Subdomain& s : self.all) {
    const size_t nodal = s.nodes.size() * self.layout.fields;
    double *continuous = scratch<CellUnknowns>(nodal + 2 * s.own.size()), *own = continuous + nodal;
    for (size_t i = 0; i < s.own.size(); i++) own[i] = work[s.own[i]];
    gather_rows(s.nodes.data(), s.nodes.size(), self.layout.fields, work.data, continuous);
    action(s, continuous, own);
  }
}

// Move the right-hand side of the discontinuous unknowns to the continuous ones.
void condense_cells(Subdomains& self, bool transpose, Out<double> work) {
  for_cell_unknowns(self, work, [&](const Subdomain& s, double* b, double* own) {
    s.assembled->cell_unknowns.condense(own, b, transpose);
    scatter_rows(s.nodes.data(), s.nodes.size(), self.layout.fields, b, work.data);
  });
}
EXPORT(condense_cells)

// Replace the right-hand side of the discontinuous unknowns by their solution.
void extend_cells(Subdomains& self, bool transpose, Out<double> work) {
  for_cell_unknowns(self, work, [&](const Subdomain& s, double* x, double* own) {
    double* solution = own + s.own.size();
    s.assembled->cell_unknowns.extend(own, x, solution, transpose);
    scatter_rows(s.own.data(), s.own.size(), 1, solution, work.data);
  });
}
EXPORT(extend_cells)

// broken = -K_GI inv(K_II) b, where G is the interface. `prepared` is left as `extend` needs it.
void condense(Subdomains& self, bool transpose, In<double> factors, In<double> b,
              Out<double> prepared, Out<double> broken) {
  REQUIRE(b.size() == self.interior_size && prepared.size() == self.interior_size);
  REQUIRE(broken.size() == self.interface_size && int(factors.size()) == self.layout.fields);
  for_solvers(self, -1, transpose, [&](auto batch, const auto& solver) {
    auto *local = batch.space(), *trace = local + batch.interior;
    batch.template move_interior<load>(loads, b, local, factors.data);
    std::fill_n(trace, batch.interface, std::decay_t<decltype(*trace)>{});
    solver.condense(local, transpose);
    batch.template move_interior<store>(loads, prepared, local);
    batch.template move_interface<store>(loads, broken, trace);
  });
}
EXPORT(condense)

// Replace prepared interiors by those of the solution that has these broken traces.
void extend(Subdomains& self, bool transpose, In<double> factors, Out<double> x,
            In<double> traces) {
  REQUIRE(x.size() == self.interior_size && traces.size() == self.interface_size);
  REQUIRE(int(factors.size()) == self.layout.fields);
  for_solvers(self, -1, transpose, [&](auto batch, const auto& solver) {
    auto* local = batch.space();
    batch.template move_interior<load>(loads, x, local);
    batch.template move_interface<load>(values, traces, local + batch.interior);
    solver.extend(local, transpose);
    batch.template move_interior<store>(values, x, local, factors.data);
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
    batch.template move_interface<load>(values, x, from);
    s.exact->factors->apply_schur(from, to, transpose);
    batch.template move_interface<store>(loads, y, to);
  });
}
EXPORT(apply_schur)

// Find the broken coarse residual, and leave the interface residual as `solve_dual` needs it.
void restrict_to_primal(Subdomains& self, bool transpose, Out<double> residual,
                        Out<double> primal) {
  REQUIRE(residual.size() == self.interface_size && primal.size() == self.primal_size);
  for_solvers(self, -1, transpose, [&](auto batch, const auto& solver) {
    auto *r = batch.space(), *coarse = r + batch.interface;
    batch.template move_interface<load>(loads, residual, r);
    solver.restrict_to_primal(r, coarse, transpose);
    batch.template move_interface<store>(loads, residual, r);
    batch.template move_primal<store>(loads, primal, coarse);
  });
}
EXPORT(restrict_to_primal)

// Replace a prepared residual by the local solutions that have these primal values.
void solve_dual(Subdomains& self, int only, bool transpose, Out<double> residual,
                In<double> primal) {
  REQUIRE(residual.size() == self.interface_size && primal.size() == self.primal_size);
  for_solvers(self, only, transpose, [&](auto batch, const auto& solver) {
    auto *r = batch.space(), *coarse = r + batch.interface;
    batch.template move_interface<load>(loads, residual, r);
    batch.template move_primal<load>(values, primal, coarse);
    solver.solve_dual(r, coarse, transpose);
    batch.template move_interface<store>(values, residual, r);
  });
}
EXPORT(solve_dual)
