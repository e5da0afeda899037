// The calls behind deluxe scaling and adaptive constraints.
//
// `wanted`, `place` and `width` are the arguments of `ClassBlocks`. All subdomains' blocks on class
// c are summed in one array, from its entry first[c] on. A class with first[c] = -1 is left out.
#pragma once
#include "adaptive.hpp"
#include "deluxe.hpp"
#include "solve_calls.hpp"
#include "subdomain_calls.hpp"

std::unique_ptr<ClassBlocks> deluxe_blocks(Solvers& self, In<bool> wanted, In<int> place,
                                           int width) {
  REQUIRE(self.is_factorised());
  auto blocks = std::make_unique<ClassBlocks>(self, wanted, place, width, 1);
  find_deluxe_blocks(self, place, *blocks);
  return blocks;
}
EXPORT(deluxe_blocks)

std::unique_ptr<ClassBlocks> inverse_blocks(Solvers& self, In<bool> wanted, In<int> place,
                                            int width) {
  REQUIRE(is_constrained(self));
  auto blocks = std::make_unique<ClassBlocks>(self, wanted, place, width, 2);
  find_inverse_blocks(self, *blocks);
  return blocks;
}
EXPORT(inverse_blocks)

// Whether each class's sum lies within an array of so many entries.
NOINLINE inline bool fit_into(const ClassBlocks& blocks, In<int> first, size_t entries) {
  for (int b = 0; b < blocks.count(); b++) {
    const size_t c = blocks.classes[b], size = blocks.first_entry[b + 1] - blocks.first_entry[b];
    if (c >= first.size() || (first[c] >= 0 && first[c] + size > entries)) return false;
  }
  return true;
}

// Add the blocks of the rank's subdomains to their classes' sums.
void add_class_blocks(ClassBlocks& blocks, In<int> first, Out<double> sums) {
  REQUIRE(fit_into(blocks, first, sums.size()));
  for (int b = 0; b < blocks.count(); b++)
    if (const int start = first[blocks.classes[b]]; start >= 0)
      add_multiple(blocks.first_entry[b + 1] - blocks.first_entry[b], 1, blocks.block(b),
                   sums.data + start);
}
EXPORT(add_class_blocks)

// Replace each class's sum, which has sizes[c] rows, by minus its inverse. If it is not definite,
// first[c] becomes -1.
void invert_class_sums(Out<int> first, In<int> sizes, Out<double> sums) {
  REQUIRE(sizes.size() == first.size() && sizes.within(0, INT32_MAX));
  in_parallel(sizes.size(), 64, [&](size_t begin, size_t end) {
    for (size_t c = begin; c < end; c++) {
      if (first[c] < 0) continue;
      REQUIRE(first[c] + size_t(sizes[c]) * sizes[c] <= sums.size());
      if (!invert_and_negate(sizes[c], sums.data + first[c])) first[c] = -1;
    }
  });
}
EXPORT(invert_class_sums)

std::unique_ptr<DeluxeWeights> create_deluxe(ClassBlocks& blocks, In<int> first,
                                             In<double> inverse_sums) {
  REQUIRE(blocks.layers == 1 && fit_into(blocks, first, inverse_sums.size()));
  return std::make_unique<DeluxeWeights>(blocks, first, inverse_sums.data);
}
EXPORT(create_deluxe)

void apply_deluxe(DeluxeWeights& self, bool transpose, Vectors<double> broken) {
  REQUIRE(broken.rows == self.broken_nodes * self.fields && broken.columns >= 1);
  self.apply(broken.data, broken.columns, transpose);
}
EXPORT(apply_deluxe)

// Find the `NewConstraints` of each class. The weights of class c's counts[c] present constraints
// are in the rows from first_node[c] up to first_node[c + 1]. counts[c] becomes the number of its
// new constraints, whose weights overwrite its sums.
void find_constraints(In<int> first, In<int> first_node, In<double, 2> weights, int width,
                      double threshold, Out<int> counts, Out<double> sums) {
  REQUIRE(counts.size() == first.size() && first_node.size() > first.size() && width >= 1);
  REQUIRE(are_offsets(first_node, 0, weights.rows) && counts.within(0, weights.columns + 1));
  in_parallel(first.size(), [&](int c) {
    const size_t nodes = first_node[c + 1] - first_node[c], count = std::exchange(counts[c], 0);
    if (first[c] < 0) return;
    REQUIRE(count < nodes && first[c] + 2 * nodes * nodes * width * width <= sums.size());
    Scratch<double> present(count * nodes);
    transpose_block(nodes, count, weights[first_node[c]], weights.columns, present, nodes);
    counts[c] = NewConstraints(nodes, width, sums.data + first[c], present, count, threshold).count;
  });
}
EXPORT(find_constraints)
