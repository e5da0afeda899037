// Deluxe scaling. On an interface class F, subdomain i has the weight W_i = inv(sum_j B_j) B_i,
// where B_i is the symmetric part of its Schur complement's block on F.
//
// Of an optimality system only the state operator's block is taken, and serves both halves.
#pragma once
#include "subdomains.hpp"

// The classes that get such weights. Their summed blocks stand in one array, in turn.
struct DeluxeClasses {
  In<int> first_entry;  // for each class, or -1 if it gets none
  In<int> place;        // for each node of a broken vector, its number within its class
  int width;            // the fields in a block: all, or half

  // Call visit(subdomain, number of the class there, its entries' start, broken nodes) for each.
  template <class Visit>
  void for_each(const Subdomains& subdomains, size_t entries, Visit visit) const {
    const int fields = subdomains.layout.fields;
    REQUIRE(place.size() * fields == subdomains.interface_size);
    REQUIRE(width == fields || (width == subdomains.split.half && width));
    std::vector<int> nodes;
    for (const Subdomain& s : subdomains.all)
      for (int c = 0; c < s.shape->classes.count(); c++) {
        REQUIRE(size_t(s.classes[c]) < first_entry.size() &&
                (s.exact || (s.decoupled && width < fields)));
        if (first_entry[s.classes[c]] < 0) continue;
        const CellList& classes = s.shape->classes;
        nodes.assign(&classes.nodes[classes.start[c]],
                     &classes.nodes[classes.start[c]] + classes.size(c));
        for (int& node : nodes) {
          node += s.interface_offset / fields;
          REQUIRE(size_t(place[node]) < nodes.size());
        }
        const size_t n = nodes.size() * width;
        REQUIRE(first_entry[s.classes[c]] + n * n <= entries);
        visit(s, c, first_entry[s.classes[c]], nodes);
      }
  }

  // Add B_i to a matrix in the class's own numbering.
  void add_block(const Subdomains& subdomains, const Subdomain& s, int c,
                 const std::vector<int>& nodes, double* sum) const {
    const int fields = s.exact ? subdomains.layout.fields : width;
    const size_t n = nodes.size() * width, ld = nodes.size() * fields;
    double* minor = scratch<DeluxeClasses>(ld * ld);
    if (s.exact) s.exact->factors->class_block(c, minor);
    else if (s.state->single) s.state->single->class_block(c, minor);
    else s.state->full->class_block(c, minor);
    const double* A = minor + (width < fields ? subdomains.split.state_row * ld : 0);
    for (size_t a = 0; a < nodes.size(); a++)
      for (int f = 0; f < width; f++)
        for (size_t b = 0; b < nodes.size(); b++)
          for (int g = 0; g < width; g++) {
            const size_t i = a * fields + f, j = b * fields + g;
            // The shift keeps the sum regular where a class is all that two floating bodies share.
            const double weight = i == j ? (1 + tolerance::deluxe_shift) / 2 : 0.5;
            sum[(place[nodes[a]] * width + f) * n + place[nodes[b]] * width + g] +=
                weight * (A[i * ld + j] + A[j * ld + i]);
          }
  }
};

// Invert a symmetric matrix in place. False if it is plainly not definite.
inline bool invert_definite(int n, double* A) {
  std::vector<double> diagonal(n);
  for (int i = 0; i < n; i++) diagonal[i] = A[size_t(i) * n + i];
  bool definite = Sweep(n, A, Pivoting{true}).run(n);
  mirror(n, A, n);
  for (size_t i = 0; i < size_t(n) * n; i++) A[i] = -A[i];
  // The diagonal of a definite matrix, times that of its inverse, is at least 1.
  for (int i = 0; i < n; i++) definite &= diagonal[i] * A[size_t(i) * n + i] > 0.99;
  return definite;
}

class DeluxeWeights {
  CellList blocks;  // the broken nodes of each weight, in the order of their class
  std::vector<float> entries;
  int width;

 public:
  const int fields;
  const size_t broken_size;

  DeluxeWeights(const Subdomains& subdomains, const DeluxeClasses& classes, In<double> inverse_sums)
      : width(classes.width),
        fields(subdomains.layout.fields),
        broken_size(subdomains.interface_size) {
    size_t total = 0;
    classes.for_each(subdomains, inverse_sums.size(), [&](auto&, int, int, auto& nodes) {
      total += nodes.size() * width * nodes.size() * width;
    });
    entries.reserve(total);
    classes.for_each(subdomains, inverse_sums.size(), [&](auto& s, int c, int first, auto& nodes) {
      const size_t n = nodes.size() * width;
      double *B = scratch<DeluxeWeights>(2 * n * n), *W = B + n * n;
      std::fill_n(B, n * n, 0.);
      classes.add_block(subdomains, s, c, nodes, B);
      gemm("N", n, n, n, 1, &inverse_sums[first], n, B, n, 0, W, n);
      entries.insert(entries.end(), W, W + n * n);
      blocks.nodes.resize(blocks.nodes.size() + nodes.size());
      for (int node : nodes) blocks.nodes[blocks.start.back() + classes.place[node]] = node;
      blocks.start.push_back(blocks.nodes.size());
    });
  }

  // Multiply a broken vector by W, which averages solutions, or by W^T, which shares residuals out.
  void apply(double* broken, bool transpose) const {
    if (width == fields)
      apply_to(
          broken, transpose, [](int f) { return f; }, double());
    else
      apply_to(
          broken, transpose, [this](int f) { return f % width * 2 + f / width; }, Pair());
  }

 private:
  // place(f) says where a field stands among the numbers of a node's entries of the type T.
  template <class Place, class T>
  void apply_to(double* broken, bool transpose, Place place, T) const {
    with_fields(fields, [&](auto nc) {
      int at[nc];
      for (int f = 0; f < nc; f++) at[f] = place(f);
      const float* W = entries.data();
      for (int block = 0; block < blocks.count(); block++) {
        const int count = blocks.size(block), n = count * width,
                  *nodes = &blocks.nodes[blocks.start[block]];
        T *x = scratch<DeluxeWeights, T>(2 * n), *y = x + n;
        double *from = reinterpret_cast<double*>(x), *to = reinterpret_cast<double*>(y);
        for (int a = 0; a < count; a++)
          for (int f = 0; f < nc; f++) from[a * nc + at[f]] = broken[size_t(nodes[a]) * nc + f];
        std::fill_n(y, n, T{});
        multiply(n, n, 1, W, x, y, transpose);
        for (int a = 0; a < count; a++)
          for (int f = 0; f < nc; f++) broken[size_t(nodes[a]) * nc + f] = to[a * nc + at[f]];
        W += size_t(n) * n;
      }
    });
  }
};
