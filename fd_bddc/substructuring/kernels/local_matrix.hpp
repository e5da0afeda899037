// A view of a subdomain's sparse matrix on its continuous unknowns.
#pragma once
#include "products.hpp"
#include "shape.hpp"

struct LocalMatrix {
  const Shape* shape;
  int fields;
  // A fields x fields block for each slot of the pattern. Dirichlet conditions are not applied.
  const double* blocks;
  const std::vector<int>* fixed;  // the unknowns that have one

  size_t block_size() const { return size_t(fields) * fields; }
  size_t entries() const { return shape->pattern.columns.size() * block_size(); }
  const double* block(int slot) const { return blocks + slot * block_size(); }
  const double* diagonal(int node) const { return block(shape->pattern.diagonal(node)); }

  template <class T>
  void clear_fixed(T* x) const {
    for (int unknown : *fixed) x[unknown] = T{};
  }

  // y = K x or K^T x, for an x that is zero where it is fixed. `Absolute` takes |K| for K.
  template <bool Absolute = false, class T>
  void multiply(const T* x, T* y, bool transpose) const {
    if (transpose) multiply_as<Absolute, true>(x, y);
    else multiply_as<Absolute, false>(x, y);
  }

  template <bool Absolute, bool Transpose, class T>
  void multiply_as(const T* x, T* __restrict y) const {
    const Pattern& pattern = shape->pattern;
    auto entry = [](double a) { return Absolute ? std::fabs(a) : a; };
    with_fields(fields, [&](auto nc) {
      for (int node = 0; node < shape->nodes; node++) {
        // A sum for each entry of the blocks, so that none waits for another.
        T sums[nc * nc];
        std::fill_n(sums, nc * nc, T{});
        for (int slot = pattern.row_start[node]; slot < pattern.row_start[node + 1]; slot++) {
          const T* values = x + size_t(pattern.columns[slot]) * nc;
          const double* K = blocks + size_t(Transpose ? pattern.mirror[slot] : slot) * nc * nc;
          __builtin_prefetch(K + 256);
          for (int f = 0; f < nc; f++)
            for (int g = 0; g < nc; g++)
              sums[f * nc + g] += values[g] * entry(Transpose ? K[g * nc + f] : K[f * nc + g]);
        }
        for (int f = 0; f < nc; f++) {
          for (int g = 1; g < nc; g++) sums[f * nc] += sums[f * nc + g];
          y[size_t(node) * nc + f] = sums[f * nc];
        }
      }
    });
    clear_fixed(y);
  }

  // The sum of the blocks in a node's row, or with `Absolute` of their magnitudes.
  template <bool Absolute = false>
  void row_sum(int node, double* __restrict sum) const {
    const Pattern& pattern = shape->pattern;
    with_fields(fields, [&](auto nc) {
      std::fill_n(sum, nc * nc, 0.);
      for (int slot = pattern.row_start[node]; slot < pattern.row_start[node + 1]; slot++)
        for (int i = 0; i < nc * nc; i++) {
          const double entry = blocks[size_t(slot) * nc * nc + i];
          sum[i] += Absolute ? std::fabs(entry) : entry;
        }
    });
  }

  // The sum of the magnitudes of the diagonal blocks.
  std::vector<double> diagonal_size() const {
    std::vector<double> size(block_size());
    for (int node = 0; node < shape->nodes; node++)
      for (size_t i = 0; i < size.size(); i++) size[i] += std::fabs(diagonal(node)[i]);
    return size;
  }

  // For each field, whether its constants lie in the kernel.
  std::vector<bool> constant_kernel() const {
    std::vector<double> sum(block_size());
    std::vector<bool> kernel(fields, true);
    for (int unknown : *fixed) kernel[unknown % fields] = false;
    for (int node = 0; node < shape->nodes; node++) {
      if (std::none_of(kernel.begin(), kernel.end(), [](bool in) { return in; })) break;
      row_sum(node, sum.data());
      for (int f = 0; f < fields; f++)
        for (int g = 0; g < fields; g++)
          if (std::fabs(sum[f * fields + g]) >
              tolerance::zero_row_sum * std::fabs(diagonal(node)[f * fields + g]))
            kernel[g] = false;
    }
    return kernel;
  }

  bool symmetric() const {
    return agrees(tolerance::symmetric, [&](int slot, int f, int g) {
      return block(shape->pattern.mirror[slot])[g * fields + f];
    });
  }

  // Equal for matrices that `matches` accepts, but for the rare sum that rounds differently.
  uint64_t hash() const {
    uint64_t h = uintptr_t(shape);
    for (size_t entry = 0; entry < block_size(); entry++) {
      double sum = 0;
      for (int node = 0; node < shape->nodes; node++)
        sum += std::fabs(diagonal(node)[entry]) * hash_weight(node);
      h = mix_rounded(h, sum);
    }
    return h;
  }

  // Whether another matrix differs from this by no more than rounded coordinates explain.
  bool matches(const LocalMatrix& other) const {
    if (shape != other.shape || fields != other.fields || *fixed != *other.fixed) return false;
    if (std::equal(blocks, blocks + entries(), other.blocks)) return true;
    auto theirs = [&](int slot, int f, int g) { return other.block(slot)[f * fields + g]; };
    if (!agrees(tolerance::same_entry, theirs)) return false;
    const size_t n = block_size();
    double *sum = scratch<LocalMatrix>(3 * n), *their_sum = sum + n, *size = sum + 2 * n;
    for (int node = 0; node < shape->nodes; node++) {
      row_sum(node, sum);
      other.row_sum(node, their_sum);
      row_sum<true>(node, size);
      for (size_t i = 0; i < n; i++)
        if (std::fabs(sum[i] - their_sum[i]) >
            tolerance::same_entry * std::fabs(sum[i]) + tolerance::same_row_sum * size[i])
          return false;
    }
    return true;
  }

  // Whether each entry equals other(slot, f, g), relative to itself or to its row's diagonal.
  template <class Other>
  bool agrees(double tolerance, Other other) const {
    const Pattern& pattern = shape->pattern;
    bool far = false;
    with_fields(fields, [&](auto nc) {
      for (int node = 0; node < shape->nodes && !far; node++)
        for (int slot = pattern.row_start[node]; slot < pattern.row_start[node + 1]; slot++)
          for (int f = 0; f < nc; f++)
            for (int g = 0; g < nc; g++) {
              const double entry = block(slot)[f * nc + g];
              far |= std::fabs(entry - other(slot, f, g)) >
                     tolerance * (std::fabs(diagonal(node)[f * nc + g]) + std::fabs(entry));
            }
    });
    return !far;
  }
};
