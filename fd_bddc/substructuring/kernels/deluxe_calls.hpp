// The calls behind deluxe scaling and adaptive constraints.
// The arguments `first_entry`, `place` and `width` are those of `DeluxeClasses`.
#pragma once
#include "deluxe.hpp"
#include "setup_calls.hpp"

// Add the blocks of the rank's subdomains to their classes' sums.
void add_class_blocks(Subdomains& self, In<int> first_entry, In<int> place, int width,
                      Out<double> sums) {
  const DeluxeClasses classes{first_entry, place, width};
  classes.for_each(self, sums.size(), [&](auto& s, int c, int first, auto& nodes) {
    classes.add_block(self, s, c, nodes, &sums[first]);
  });
}
EXPORT(add_class_blocks)

// Invert the sums, which have these sizes. A class whose sum is not definite is struck out.
void invert_class_sums(Out<int> first_entry, In<int> sizes, Out<double> sums) {
  REQUIRE(sizes.size() == first_entry.size() && sizes.within(0, INT32_MAX));
  for (size_t c = 0; c < sizes.size(); c++) {
    if (first_entry[c] < 0) continue;
    REQUIRE(first_entry[c] + size_t(sizes[c]) * sizes[c] <= sums.size());
    if (!invert_definite(sizes[c], sums.data + first_entry[c])) first_entry[c] = -1;
  }
}
EXPORT(invert_class_sums)

std::unique_ptr<DeluxeWeights> create_deluxe(Subdomains& self, In<int> first_entry, In<int> place,
                                             int width, In<double> inverse_sums) {
  return std::make_unique<DeluxeWeights>(self, DeluxeClasses{first_entry, place, width},
                                         inverse_sums);
}
EXPORT(create_deluxe)

void apply_deluxe(DeluxeWeights& self, bool transpose, Out<double> broken) {
  REQUIRE(broken.size() == self.broken_size);
  self.apply(broken.data, transpose);
}
EXPORT(apply_deluxe)

// The dense Schur complements of the subdomains from `first` up to `end`, in turn. With a `width`
// of half the fields, they are those of the state operators.
std::vector<double> schur_complements(Subdomains& self, int first, int end, int width) {
  const bool whole = width == self.layout.fields;
  REQUIRE(0 <= first && first <= end && size_t(end) <= self.all.size());
  REQUIRE(is_assembled(self) && (whole || (width == self.split.half && width)));
  std::vector<double> entries;
  Arena arena;
  for (int i = first; i < end; i++) {
    const LocalMatrix& K = self.all[i].assembled->matrix;
    const auto A = whole ? nullptr : std::make_unique<StateOperator>(K, self.split, arena);
    const LocalMatrix& matrix = whole ? K : A->matrix;
    const Factors<double> factors(matrix, quick_pivoting(matrix), true, arena);
    const Square<double>& S = factors.schur_complement();
    for (int a = 0; a < S.n; a++)
      for (int b = 0; b < S.n; b++) entries.push_back(S(a, b));
  }
  return entries;
}
EXPORT(schur_complements)
