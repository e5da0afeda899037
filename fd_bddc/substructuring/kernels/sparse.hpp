// A view of a sparse matrix on a subdomain's nodes. Dirichlet conditions are not applied.
#pragma once
#include "direct/dense.hpp"
#include "shape.hpp"
#include "tolerances.hpp"

class Sparse {
  Scratch<int> indices;
  mutable const int* mirrored = nullptr;

 public:
  const Shape& shape;
  const int fields;
  const size_t slots;
  const double* const values;  // a fields x fields block for each slot
  const int *row_start, *columns;

  // A `diagonal` matrix has one slot for each node, and any other those of the shape's pattern.
  NOINLINE Sparse(const Shape& shape, int fields, const double* values, bool diagonal = false)
      : indices(diagonal ? shape.nodes + 1 : 2 * shape.slots()),
        shape(shape),
        fields(fields),
        slots(diagonal ? shape.nodes : shape.slots()),
        values(values),
        row_start(diagonal ? indices : shape.pattern.row_start.data()),
        columns(indices) {
    if (!diagonal) {
      shape.pattern.columns.unpack(indices);
      return;
    }
    int* const numbers = indices;
#pragma omp simd
    for (int node = 0; node <= shape.nodes; node++) numbers[node] = node;
    mirrored = numbers;
  }

  // For the slot of each pair of nodes (a, b), that of (b, a).
  const int* mirror() const {
    return mirrored ? mirrored : mirrored = shape.pattern.mirror.unpack(indices + slots);
  }

  size_t block_size() const { return size_t(fields) * fields; }
  size_t entries() const { return slots * block_size(); }
  const double* block(int slot) const { return values + slot * block_size(); }
  const double* diagonal(int node) const { return block(row_start[node]); }

  // y += K x or K^T x, with |K| for K if `absolute`. The nodes of x and y lie `stride` apart.
  NOINLINE void add_product(const double* x, double* y, size_t stride, bool transpose,
                            bool absolute) const {
    Scratch<double> changed(transpose || absolute ? entries() : 0);
    const double* K = transpose || absolute ? copy_to(changed, transpose, absolute) : values;
    with_size(fields, [=, start = row_start, columns = columns, n = shape.nodes](auto nc) {
      for (int node = 0; node < n; node++)
        for (int f = 0; f < nc; f++) {
          double sum = 0;
          for (int slot = start[node]; slot < start[node + 1]; slot++) {
            const double* row = K + (size_t(slot) * nc + f) * nc;
            const double* from = x + columns[slot] * stride;
            double term = row[0] * from[0];
            for (int g = 1; g < nc; g++) term += row[g] * from[g];
            sum += term;
          }
          y[node * stride + f] += sum;
        }
    });
  }

  // Write the values, or those of the transpose, or their magnitudes.
  NOINLINE double* copy_to(double* to, bool transpose, bool absolute) const {
    const size_t n = entries(), nc = fields;
    const double* from = transpose ? to : values;
    if (transpose) {
      const int* other = mirror();
      for (size_t f = 0; f < nc; f++)
        for (size_t g = 0; g < nc; g++)
          for (size_t slot = 0; slot < slots; slot++)
            to[(slot * nc + f) * nc + g] = values[(other[slot] * nc + g) * nc + f];
    }
#pragma omp simd
    for (size_t i = 0; i < n; i++) to[i] = absolute ? std::fabs(from[i]) : from[i];
    return to;
  }

  // The sum of the blocks in a node's row.
  NOINLINE void row_sum(int node, double* sum) const {
    for (size_t n = block_size(), i = 0; i < n; i++) {
      double total = 0;
      for (int slot = row_start[node]; slot < row_start[node + 1]; slot++)
        total += values[slot * n + i];
      sum[i] = total;
    }
  }

  // The sum of the magnitudes of the diagonal blocks.
  NOINLINE std::vector<double> diagonal_size() const {
    std::vector<double> size(block_size());
    for (size_t i = 0; i < size.size(); i++) {
      double total = 0;
      for (int node = 0; node < shape.nodes; node++) total += std::fabs(diagonal(node)[i]);
      size[i] = total;
    }
    return size;
  }

  // Whether each entry equals another's, relative to itself or to its row's diagonal.
  NOINLINE bool agrees(const double* other, double tolerance) const {
    if (!std::memcmp(values, other, entries() * sizeof(double))) return true;
    bool far = false;
    for (size_t n = block_size(), i = 0; i < n; i++)
      for (int node = 0; node < shape.nodes && !far; node++) {
        const double size = std::fabs(diagonal(node)[i]);
        for (size_t at = row_start[node] * n + i; at < row_start[node + 1] * n; at += n)
          far |= std::fabs(values[at] - other[at]) > tolerance * (size + std::fabs(values[at]));
      }
    return !far;
  }

  bool symmetric() const {
    return agrees(copy_to(Scratch<double>(entries()), true, false), tolerance::symmetric);
  }

  // Whether other values differ from these by no more than rounded coordinates explain.
  NOINLINE bool matches(const double* other) const {
    if (!agrees(other, tolerance::same_entry)) return false;
    for (size_t n = block_size(), i = 0; i < n; i++)
      for (int node = 0; node < shape.nodes; node++) {
        double sum = 0, their_sum = 0, size = 0;
        for (size_t at = row_start[node] * n + i; at < row_start[node + 1] * n; at += n) {
          sum += values[at];
          their_sum += other[at];
          size += std::fabs(values[at]);
        }
        if (std::fabs(sum - their_sum) >
            tolerance::same_entry * std::fabs(sum) + tolerance::same_row_sum * size)
          return false;
      }
    return true;
  }
};
