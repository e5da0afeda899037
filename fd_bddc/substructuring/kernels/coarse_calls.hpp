// The calls that concern the coarse problem.
#pragma once
#include "coarse_factors.hpp"
#include "subdomain_calls.hpp"

// Subdomain i has the constraints from nodes[start[i]] up to nodes[start[i + 1]].
std::unique_ptr<CoarseFactors> create_coarse(int fields, In<int> start, In<int> nodes,
                                             In<double, 2> centres, In<bool> kept, In<bool> late) {
  REQUIRE(fields >= 1 && are_offsets(start, 0, nodes.size()) && nodes.within(0, kept.size()));
  REQUIRE(centres.rows + 1 == start.size() && centres.columns >= 1 && late.size() == kept.size());
  Lists cells{{start.begin(), start.end()}, {nodes.begin(), nodes.end()}};
  return std::make_unique<CoarseFactors>(std::move(cells), fields, centres.columns, centres.data,
                                         kept.size(), kept.data, late.data);
}
EXPORT(create_coarse)

// `diagonal_size` gives the units of the fields. False if a pivot was at round-off level.
bool factorise_coarse(CoarseFactors& self, In<double> matrices, bool symmetric,
                      In<double, 2> diagonal_size, Out<double> schur) {
  REQUIRE(matrices.size() == self.entries());
  REQUIRE(diagonal_size.size() == size_t(self.fields) * self.fields);
  REQUIRE(schur.size() == self.kept_unknowns() * self.kept_unknowns());
  const auto pivoting = Pivoting::of(symmetric, self.fields, diagonal_size.data);
  return self.factorise(matrices.data, pivoting, schur.data);
}
EXPORT(factorise_coarse)

// With `condense`, move the right-hand sides to the kept unknowns. Otherwise find the rest of the
// solutions, given those at the kept unknowns.
void sweep_coarse(CoarseFactors& self, bool condense, bool transpose, Out<double, one_or_two> x) {
  REQUIRE(self.is_factorised && x.rows == self.unknowns() && x.columns >= 1);
  if (condense) self.factors.forward(x.data, x.columns, transpose);
  else self.factors.backward(x.data, x.columns, transpose);
}
EXPORT(sweep_coarse)

// The two rows of `products` receive K x and |K| |x|, where K is block diagonal. Its dense blocks
// have these sizes, and stand in `matrices` in turn.
void multiply_blocks(In<int> sizes, In<double> matrices, In<double> x, Out<double, 2> products) {
  REQUIRE(sizes.within(0, INT32_MAX) && products.rows == 2 && products.columns == x.size());
  size_t first = 0, used = 0;
  for (const size_t n : sizes) {
    REQUIRE(first + n <= x.size() && used + n * n <= matrices.size());
    for (size_t i = 0; i < n; i++) {
      double sum = 0, size = 0;
#pragma omp simd reduction(+ : sum, size)
      for (size_t j = 0; j < n; j++) {
        const double term = matrices[used + i * n + j] * x[first + j];
        sum += term;
        size += std::fabs(term);
      }
      products[0][first + i] = sum;
      products[1][first + i] = size;
    }
    first += n;
    used += n * n;
  }
  REQUIRE(first == x.size());
}
EXPORT(multiply_blocks)
