// A view of a subdomain's matrix, after the discontinuous unknowns were eliminated cell by cell.
#pragma once
#include "shape.hpp"

struct LocalMatrix {
  const Shape* shape;
  Sizes sizes;
  // An nc x nc block for each slot of the sparsity pattern. Dirichlet conditions are not applied.
  const double* blocks;
  // The G, X and Y of each cell's Elimination: for each of their entries in turn, its values
  // in all cells. Null stands for zeros.
  std::vector<const double*> cells;

  size_t block_entries() const { return shape->columns.size() * sizes.nc * sizes.nc; }
  size_t cell_count() const { return shape->cell_nodes.size() / sizes.nn; }
  const double* block(int slot) const { return blocks + size_t(slot) * sizes.nc * sizes.nc; }

  const double* G(int d, int e) const { return cells[d * sizes.nd + e]; }
  const double* coupling(bool Y, int d, int node, int field) const {
    return cells[sizes.nd * sizes.nd + ((Y * sizes.nd + d) * sizes.nn + node) * sizes.nc + field];
  }

  // Drop the entries of `cells` that vanish, and let equal ones share their values. Of the 28 in
  // the paper's problem, at most 5 are left. Returns these.
  std::vector<const double*> compress() {
    std::vector<const double*> distinct;
    for (auto& entry : cells) {
      auto twin = std::find_if(distinct.begin(), distinct.end(), [&](const double* other) {
        return close(entry, other, 1, 1e-15) && close(entry, other, cell_count(), 1e-15);
      });
      if (twin != distinct.end()) entry = *twin;
      else if (close(entry, nullptr, cell_count(), 0)) entry = nullptr;
      else distinct.push_back(entry);
    }
    return distinct;
  }

  // Equal for matrices that `matches` accepts, but for the rare sum that rounds differently.
  uint64_t hash() const {
    uint64_t h = uintptr_t(shape);
    for (int entry = 0; entry < sizes.nc * sizes.nc; entry++) {
      double sum = 0;
      for (uint32_t node = 0; node < shape->diagonal.size(); node++)
        sum += std::fabs(block(shape->diagonal[node])[entry]) * hash_weight(node);
      h = mix_rounded(h, sum);
    }
    return h;
  }

  // Whether another matrix, which may be compressed, differs from this by round-off alone.
  bool matches(const LocalMatrix& other) const {
    // Coordinates are rounded relative to the domain, so cell matrices carry an error of eps / h.
    constexpr double round_off = 2e-12;
    if (shape != other.shape) return false;
    for (size_t i = 0; i < cells.size(); i++)
      if (!close(cells[i], other.cells[i], cell_count(), round_off)) return false;
    return close(blocks, other.blocks, block_entries(), round_off) ||
           agrees(round_off,
                  [&](int slot, int f, int g) { return other.block(slot)[f * sizes.nc + g]; });
  }

  bool symmetric() const {
    return agrees(1e-14, [&](int slot, int f, int g) {
      return block(shape->mirror[slot])[g * sizes.nc + f];
    });
  }

  // The sum of the magnitudes of the diagonal blocks.
  std::vector<double> diagonal_size() const {
    std::vector<double> size(sizes.nc * sizes.nc);
    for (size_t i = 0; i < size.size(); i++)
      for (int slot : shape->diagonal) size[i] += std::fabs(block(slot)[i]);
    return size;
  }

  // The sum of the blocks in a node's row.
  void row_sum(int node, double* sum) const {
    for (int i = 0; i < sizes.nc * sizes.nc; i++) {
      double total = 0;
      for (int slot = shape->row_start[node]; slot < shape->row_start[node + 1]; slot++)
        total += block(slot)[i];
      sum[i] = total;
    }
  }

  // For each field, whether its constants lie in the kernel.
  std::vector<uint8_t> constant_kernel() const {
    const int nc = sizes.nc;
    std::vector<double> sum(nc * nc);
    std::vector<uint8_t> kernel(nc, true);
    for (int unknown : shape->fixed) kernel[unknown % nc] = false;
    for (int node = 0; node < shape->nodes; node++) {
      if (std::count(kernel.begin(), kernel.end(), true) == 0) break;
      row_sum(node, sum.data());
      for (int i = 0; i < nc * nc; i++)
        if (std::fabs(sum[i]) > 1e-14 * std::fabs(block(shape->diagonal[node])[i]))
          kernel[i % nc] = false;
    }
    return kernel;
  }

 private:
  // Whether each entry of b, or zero if b is null, is within a fraction of that of a.
  static bool close(const double* a, const double* b, size_t n, double tolerance) {
    int64_t far = 0;
    if (b)
      for (size_t i = 0; i < n; i++) far |= std::fabs(a[i] - b[i]) > tolerance * std::fabs(a[i]);
    else
      for (size_t i = 0; i < n; i++) far |= a[i] != 0;
    return !far;
  }

  // Whether each entry equals other(slot, f, g), relative to itself or to its row's diagonal.
  template <class Other>
  bool agrees(double tolerance, Other other) const {
    const int nc = sizes.nc;
    for (int node = 0; node < shape->nodes; node++) {
      bool far = false;
      for (int f = 0; f < nc; f++)
        for (int g = 0; g < nc; g++) {
          const double diagonal = std::fabs(block(shape->diagonal[node])[f * nc + g]);
          for (int slot = shape->row_start[node]; slot < shape->row_start[node + 1]; slot++) {
            const double entry = block(slot)[f * nc + g];
            far |= std::fabs(entry - other(slot, f, g)) > tolerance * (diagonal + std::fabs(entry));
          }
        }
      if (far) return false;
    }
    return true;
  }
};
