// A sparse matrix on a subdomain's nodes, in memory of its own, and what is read off it. It never
// changes, so twins share one, and its `id` tells whether what was made from it still holds.
#pragma once
#include "cell_unknowns.hpp"
#include "keys.hpp"
#include "sparse.hpp"

// What the rows of a matrix, or its columns, sum to.
struct Sums {
  std::vector<double> interface;  // a block for each interface node
  std::vector<int> annihilates;   // for each field, whether its constants are null vectors

  Sums() = default;

  NOINLINE explicit Sums(const Sparse& K)
      : interface(K.shape.interface() * K.block_size()), annihilates(K.fields, true) {
    const size_t n = K.block_size();
    Scratch<double> room(n);
    for (int node = 0, left = K.fields; node < K.shape.nodes; node++) {
      const int shared = node - K.shape.interior;
      if (shared < 0 && !left) continue;
      double* sum = shared < 0 ? room : &interface[shared * n];
      K.row_sum(node, sum);
      for (int f = 0, i = 0; f < K.fields; f++)
        for (int g = 0; g < K.fields; g++, i++)
          if (std::fabs(sum[i]) > tolerance::zero_row_sum * std::fabs(K.diagonal(node)[i]))
            left -= std::exchange(annihilates[g], false);
    }
  }
};

class Block {
  inline static std::atomic<uint64_t> made{0};
  Buffer<double> values;

 public:
  const uint64_t id = ++made;
  const Shape& shape;
  const int fields;
  bool is_diagonal = true, vanishes = true;
  bool symmetric = false;  // It is examined only if the block is also used transposed.
  std::vector<double> diagonal_size;  // the summed magnitudes of the nodes' diagonal blocks
  Sums sums[2];  // of the block, and of its transpose if that is used and differs
  CellUnknowns cell_unknowns;

  // `full` has values for all slots of the pattern. A diagonal matrix keeps only those it needs.
  NOINLINE Block(const Shape& shape, int fields, const double* full, bool used_transposed)
      : shape(shape), fields(fields) {
    const size_t n = size_t(fields) * fields;
    const int* row_start = shape.pattern.row_start.data();
    for (int node = 0; node < shape.nodes && is_diagonal; node++)
      for (size_t i = row_start[node] * n; i < row_start[node + 1] * n; i++)
        (i < (row_start[node] + 1) * n ? vanishes : is_diagonal) &= full[i] == 0;
    vanishes &= is_diagonal;
    values = Buffer<double>((is_diagonal ? shape.nodes : shape.slots()) * n);
    if (is_diagonal) gather_rows(row_start, shape.nodes, n, full, values);
    else std::memcpy(values, full, values.size() * sizeof(double));

    const Sparse K = view();
    diagonal_size = K.diagonal_size();
    sums[0] = Sums(K);
    if (!used_transposed) return;
    Scratch<double> transpose(K.entries());
    symmetric = K.agrees(K.copy_to(transpose, true, false), tolerance::symmetric);
    if (!symmetric) sums[1] = Sums(Sparse(shape, fields, transpose, is_diagonal));
  }

  Sparse view() const { return {shape, fields, values, is_diagonal}; }

  const double* diagonal(int node) const {
    return values + size_t(is_diagonal ? node : shape.pattern.row_start[node]) * fields * fields;
  }

  // Blocks that `matches` accepts have equal hashes, except where a sum happens to round otherwise.
  uint64_t hash() const { return mix(shape.hash, rounded_hash(values, values.size())); }

  // Whether another block is the same: to the last bit if `exactly`, and else up to the errors that
  // rounded coordinates explain.
  NOINLINE bool matches(const Block& other, bool exactly) const {
    return &shape == &other.shape && is_diagonal == other.is_diagonal &&
           (!std::memcmp(values, other.values, values.size() * sizeof(double)) ||
            (!exactly && view().matches(other.values))) &&
           cell_unknowns.matches(other.cell_unknowns, exactly ? 0 : tolerance::same_entry);
  }
};
