// Finds subdomains on which a form's kernel would read the same values, so that the element
// matrices of one of them serve for all.
#pragma once
#include <cstring>

#include "subdomains.hpp"

// One argument of a kernel: `width` values at each of a cell's `arity` nodes.
struct Input {
  const int* cell_nodes;  // negative where there is none
  const double* values;
  int arity, width;
  bool relative;  // Whether only differences within a cell matter, as they do for coordinates.

  // The template fixes the sizes for the compiler; zeros leave them to run time.
  template <int Arity, int Width, bool Relative>
  void gather_sized(const int* cells, int count, double* __restrict out) const {
    const int n = Arity ? Arity : arity, w = Width ? Width : width;
    for (int c = 0; c < count; c++) {
      const int* nodes = cell_nodes + size_t(cells[c]) * n;
      const double* origin = values + size_t(std::max(nodes[0], 0)) * w;
      for (int a = Relative; a < n; a++)
        for (int i = 0; i < w; i++)
          *out++ = nodes[a] < 0 ? 0 : values[size_t(nodes[a]) * w + i] - (Relative ? origin[i] : 0);
    }
  }

  void gather(const int* cells, int count, std::vector<double>& buffer) const {
    auto is = [&](int a, int w, bool r) { return arity == a && width == w && relative == r; };
    auto method = is(1, 1, false)   ? &Input::gather_sized<1, 1, false>
                  : is(3, 1, false) ? &Input::gather_sized<3, 1, false>
                  : is(3, 2, true)  ? &Input::gather_sized<3, 2, true>
                  : relative        ? &Input::gather_sized<0, 0, true>
                                    : &Input::gather_sized<0, 0, false>;
    buffer.resize(size_t(count) * (arity - relative) * width);
    (this->*method)(cells, count, buffer.data());
  }

  // Differences of coordinates are compared relative to the cell's extent.
  bool agree(const std::vector<double>& a, const std::vector<double>& b) const {
    if (a.empty() || !std::memcmp(a.data(), b.data(), a.size() * sizeof(double))) return true;
    const size_t cell = (arity - 1) * width;
    bool close = relative;
    for (size_t first = 0; close && first < a.size(); first += cell)
      for (int axis = 0; axis < width; axis++) {
        double extent = 0, error = 0;
        for (size_t i = first + axis; i < first + cell; i += width) {
          extent += std::fabs(a[i]);
          error += std::fabs(a[i] - b[i]);
        }
        close &= error <= tolerance::same_cell * extent;
      }
    return close;
  }
};

// Label each subdomain with an earlier one, or itself, that has the same numbering and input.
inline void find_twins(const Subdomains& subdomains, const int* first_cell, const int* cells,
                       const Input& input, int* label) {
  constexpr size_t most_tries = 4;  // Missing a twin only costs time.
  std::unordered_map<uint64_t, std::vector<int>> known;
  std::vector<double> mine, theirs, weights;
  int gathered = -1;
  auto gather = [&](int i, auto& buffer) {
    input.gather(cells + first_cell[i], first_cell[i + 1] - first_cell[i], buffer);
  };
  for (int i = 0; i < int(subdomains.all.size()); i++) {
    const Subdomain& s = subdomains.all[i];
    gather(i, mine);
    while (weights.size() < mine.size()) weights.push_back(hash_weight(weights.size()));
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (size_t j = 0; j < mine.size(); j++) sum += std::fabs(mine[j]) * weights[j];
    auto& candidates = known[mix_rounded(mix(uintptr_t(s.shape), s.order_hash), sum)];
    auto twin = std::find_if(candidates.begin(), candidates.end(), [&](int j) {
      if (s.shape != subdomains.all[j].shape || s.order != subdomains.all[j].order) return false;
      if (gathered != j) gather(gathered = j, theirs);
      return input.agree(mine, theirs);
    });
    label[i] = twin == candidates.end() ? i : *twin;
    if (label[i] == i && candidates.size() < most_tries) candidates.push_back(i);
  }
}
