// The calls of local_solvers.py, which make the local factors and apply them.
//
// A vector of interiors lists the interior unknowns of all subdomains in turn, and a broken vector
// their interface unknowns or their primal values. An array with two axes has such a vector in each
// column. `scales` has a number for each field, by which interiors are multiplied as they are read
// and as they are written. If `only` is not negative, that one subdomain is visited.
#pragma once
#include "batch.hpp"

std::unique_ptr<Solvers> create_solvers(Matrices& matrices) {
  return std::make_unique<Solvers>(matrices);
}
EXPORT(create_solvers)

// Take the constraints, given as in `ConstraintArrays`. Returns the rank's numbers of each
// subdomain's constraints in turn, and `sizes` receives how many each has.
std::vector<int> constrain(Solvers& self, In<int> broken_nodes, In<int> node_class, In<int> first,
                           In<double, 2> weights, Out<int> sizes) {
  REQUIRE(broken_nodes.size() == self.subdomains.interface_nodes);
  REQUIRE(int(sizes.size()) == self.count());
  REQUIRE(broken_nodes.within(0, node_class.size()) && weights.rows == node_class.size());
  REQUIRE(node_class.within(0, int64_t(first.size()) - 1));
  self.constrain({broken_nodes, node_class, first, weights});
  std::vector<int> listed(self.primal_count);
  for (int i = 0; i < self.count(); i++) {
    const Solver& s = self.all[i];
    sizes[i] = s.constraints.size();
    std::copy_n(s.constraints.data(), sizes[i], listed.data() + s.first_primal);
  }
  return listed;
}
EXPORT(constrain)

inline bool is_constrained(const Solvers& self) {
  return std::all_of(self.all.begin(), self.all.end(), [](auto& s) {
    return s.basis && size_t(s.basis->primal()) == s.constraints.size();
  });
}

// For each constraint of each subdomain, sum |weight| |block| over its nodes. `blocks` has a row
// for each node of a broken vector.
void sum_over_constraints(Solvers& self, In<double, 2> blocks, Out<double, 2> sums) {
  REQUIRE(is_constrained(self) && blocks.rows == self.subdomains.interface_nodes);
  REQUIRE(sums.rows == self.primal_count && sums.columns == blocks.columns);
  clear(sums.data, sums.size());
  for (size_t i = 0, item = 0; i < self.all.size(); i++) {
    const PrimalBasis& basis = *self.all[i].basis;
    const double* weight = basis.weights.data();
    for (int c = 0; c < basis.classes.count(); c++)
      for (int k = 0; k < basis.counts[c]; k++, item++)
        for (const int* a = basis.classes.begin(c); a != basis.classes.end(c); a++, weight++)
          for (size_t j = 0; j < blocks.columns; j++)
            sums[item][j] +=
                std::fabs(*weight * blocks[self.subdomains.all[i].first_interface + *a][j]);
  }
}
EXPORT(sum_over_constraints)

// Factorise the subdomains, decoupled where `decoupled` asks for it. That flag is cleared where it
// failed. The other arrays receive, for each subdomain: its status, whether it needed real
// pivoting, the first subdomain with the same factors, whether its local coarse matrix is
// symmetric, and that matrix. Returns how many factorisations there have been so far, of whole
// matrices and of state operators.
std::vector<int> factorise(Solvers& self, Out<bool> decoupled, Out<int> status, Out<bool> pivoted,
                           Out<int> twin, Out<bool> symmetric, Out<double> coarse_matrices) {
  const size_t count = self.count();
  REQUIRE(decoupled.size() == count && status.size() == count && pivoted.size() == count);
  REQUIRE(twin.size() == count && symmetric.size() == count);
  REQUIRE(self.matrices.is_assembled() && is_constrained(self));
  Buffer<size_t> start(count + 1);
  start[0] = 0;
  for (size_t i = 0; i < count; i++) {
    const size_t n = self.all[i].constraints.size() * self.subdomains.fields;
    start[i + 1] = start[i] + n * n;
  }
  REQUIRE(start[count] == coarse_matrices.size());
  self.factorise(decoupled.data);
  in_parallel(count, [&](int i) {
    const Solver& s = self.all[i];
    decoupled[i] = s.is_decoupled;
    status[i] = s.verified().status;
    pivoted[i] = !s.is_decoupled && s.verified().pivoted;
    twin[i] = self.twin[i];
    symmetric[i] = self.write_coarse(i, coarse_matrices.data + start[i]);
  });
  return {self.exact_factorisations, self.state_factorisations};
}
EXPORT(factorise)

template <class T>
using Vectors = Array<T, one_or_two>;

// Whether an array has these `columns`, and a row for each unknown of a region in all subdomains.
template <class T>
bool has_size(const Solvers& self, Vectors<T> vectors, Region region, size_t columns) {
  const size_t items = region == interior    ? self.subdomains.interior_nodes
                       : region == interface ? self.subdomains.interface_nodes
                                             : self.primal_count;
  return vectors.rows == items * self.subdomains.fields && vectors.columns == columns;
}

// broken = -K_GI inv(K_II) b, where G is the interface. `prepared` is left as `extend` needs it.
void condense(Solvers& self, bool transpose, In<double> scales, Vectors<const double> b,
              Vectors<double> prepared, Vectors<double> broken) {
  REQUIRE(has_size(self, b, interior, b.columns) && has_size(self, prepared, interior, b.columns));
  REQUIRE(has_size(self, broken, interface, b.columns));
  REQUIRE(int(scales.size()) == self.subdomains.fields);
  for_batches(self, -1, b.columns, transpose, [&](const Batch& batch) {
    batch.load(loads, interior, b.data, scales.data);
    batch.solve([](const Batch::Pass& pass) {
      clear(pass.interface, pass.primal - pass.interface);
      pass.factors.condense(pass.interior, pass.width, pass.transpose);
    });
    batch.store(loads, interior, prepared.data);
    batch.store(loads, interface, broken.data);
  });
}
EXPORT(condense)

// Replace prepared interiors by those of the solution that has these broken traces.
void extend(Solvers& self, bool transpose, In<double> scales, Vectors<double> x,
            Vectors<const double> traces) {
  REQUIRE(has_size(self, x, interior, x.columns) && has_size(self, traces, interface, x.columns));
  REQUIRE(int(scales.size()) == self.subdomains.fields);
  for_batches(self, -1, x.columns, transpose, [&](const Batch& batch) {
    batch.load(final_loads, interior, x.data);
    batch.load(values, interface, traces.data);
    batch.solve([](const Batch::Pass& pass) {
      pass.factors.extend(pass.interior, pass.width, pass.transpose);
    });
    batch.store(values, interior, x.data, scales.data);
  });
}
EXPORT(extend)

// y_i = S_i x_i. Only exact factors have a Schur complement.
void apply_schur(Solvers& self, int only, bool transpose, Vectors<const double> x,
                 Vectors<double> y) {
  REQUIRE(has_size(self, x, interface, x.columns) && has_size(self, y, interface, x.columns));
  for (const Solver& s : self.all) REQUIRE(!s.is_decoupled);
  Scratch<double> signs(self.subdomains.fields);
  std::fill_n<double*>(signs, self.subdomains.fields, -1.);
  for_batches(self, only, x.columns, transpose, [&](const Batch& batch) {
    batch.load(values, interface, x.data);
    batch.solve([](const Batch::Pass& pass) {
      pass.factors.apply_minus_schur(pass.interface, pass.width, pass.transpose);
    });
    batch.store(loads, interface, y.data, signs);
  });
}
EXPORT(apply_schur)

// Find the broken coarse residual, and leave the interface residual as `solve_dual` needs it.
void restrict_to_primal(Solvers& self, bool transpose, Vectors<double> residual,
                        Vectors<double> coarse) {
  const size_t columns = residual.columns;
  REQUIRE(has_size(self, residual, interface, columns) && has_size(self, coarse, primal, columns));
  for_batches(self, -1, columns, transpose, [&](const Batch& batch) {
    batch.load(loads, interface, residual.data);
    batch.solve([](const Batch::Pass& pass) {
      pass.factors.restrict_to_primal(pass.interface, pass.primal, pass.width, pass.transpose);
    });
    batch.store(loads, interface, residual.data);
    batch.store(loads, primal, coarse.data);
  });
}
EXPORT(restrict_to_primal)

// Replace a prepared residual by the local solutions that have these primal values.
void solve_dual(Solvers& self, int only, bool transpose, Vectors<double> residual,
                Vectors<const double> coarse) {
  const size_t columns = residual.columns;
  REQUIRE(has_size(self, residual, interface, columns) && has_size(self, coarse, primal, columns));
  for_batches(self, only, columns, transpose, [&](const Batch& batch) {
    batch.load(final_loads, interface, residual.data);
    batch.load(values, primal, coarse.data);
    batch.solve([](const Batch::Pass& pass) {
      pass.factors.solve_dual(pass.interface, pass.primal, pass.width, pass.transpose);
    });
    batch.store(values, interface, residual.data);
  });
}
EXPORT(solve_dual)
