// Finds subdomains on which a form's element kernel would read the same values, so that the element
// matrices of one of them serve for all.
#pragma once
#include "subdomains.hpp"
#include "tolerances.hpp"

// One argument of an element kernel: a row of `values` at each of a cell's nodes.
struct Input {
  In<int, 2> cell_nodes;  // negative where there is none
  In<double, 2> values;
  bool relative;  // Whether only differences within a cell matter, as they do for coordinates.

  size_t cell_size() const { return (cell_nodes.columns - relative) * values.columns; }

  NOINLINE void gather(const int* cells, int count, double* __restrict out) const {
    with_size(values.columns, [=, self = *this](auto width) {
      for (int c = 0; c < count; c++) {
        const int* nodes = self.cell_nodes[cells[c]];
        const double* origin = self.values[std::max(nodes[0], 0)];
        double* to = out + c * self.cell_size();
        for (size_t a = self.relative; a < self.cell_nodes.columns; a++)
          for (int i = 0; i < width; i++)
            *to++ = nodes[a] < 0 ? 0 : self.values[nodes[a]][i] - (self.relative ? origin[i] : 0);
      }
    });
  }

  // Differences of coordinates are compared relative to the cell's extent.
  bool agree(const double* a, const double* b, size_t n) const {
    if (!std::memcmp(a, b, n * sizeof(double))) return true;
    bool close = relative;
    for (size_t first = 0; close && first < n; first += cell_size())
      for (size_t axis = 0; axis < values.columns; axis++) {
        double extent = 0, error = 0;
        for (size_t i = first + axis; i < first + cell_size(); i += values.columns) {
          extent += std::fabs(a[i]);
          error += std::fabs(a[i] - b[i]);
        }
        close &= error <= tolerance::same_cell * extent;
      }
    return close;
  }
};

// For each subdomain an earlier one, or itself, that has the same numbering and input.
inline std::vector<int> twins_by_input(const Subdomains& subdomains, const int* first_cell,
                                       const int* cells, const Input& input) {
  auto size = [&](int i) { return subdomains.shape(i).cells() * input.cell_size(); };
  auto gathered = [&](int i, double* room) {
    input.gather(cells + first_cell[i], subdomains.shape(i).cells(), room);
    return room;
  };
  Buffer<double> theirs;
  int held = -1;
  return find_twins(
      subdomains.count(),
      [&](int i) {
        return mix(mix(subdomains.shape(i).hash, subdomains.all[i].order_hash),
                   rounded_hash(gathered(i, Scratch<double>(size(i))), size(i)));
      },
      [&](int i, int j) {
        const Subdomain &s = subdomains.all[i], &other = subdomains.all[j];
        if (s.shape != other.shape || !(s.order == other.order)) return false;
        if (std::exchange(held, j) != j) gathered(j, theirs.with_room(size(j)));
        return input.agree(gathered(i, Scratch<double>(size(i))), theirs, size(i));
      });
}
