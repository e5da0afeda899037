// A matrix for each subdomain on each of its interface classes, as deluxe scaling and adaptive
// constraints need them.
//
// Of an optimality system only the state operator counts, so a block has `width` fields a node:
// all, or half. Its nodes are in the order of their class, which all subdomains agree on.
#pragma once
#include "solvers.hpp"

struct ClassBlocks {
  const int width, fields, layers;  // A class may have several blocks, one after another.
  const size_t broken_nodes;
  Lists nodes;                 // of each block, as items of a broken vector
  std::vector<int> classes;    // the rank's number of each block's class
  std::vector<int> own_class;  // its number among the classes of the block's subdomain
  std::vector<int> first_block{0};  // of each subdomain
  Buffer<size_t> first_entry;
  Buffer<double> entries;

  // Make room for the classes that are `wanted`. `place` gives each node of a broken vector its
  // number within its class.
  NOINLINE ClassBlocks(const Solvers& solvers, In<bool> wanted, In<int> place, int width,
                       int layers)
      : width(width),
        fields(solvers.subdomains.fields),
        layers(layers),
        broken_nodes(solvers.subdomains.interface_nodes) {
    REQUIRE(place.size() == broken_nodes && solvers.matrices.is_assembled());
    REQUIRE(width == fields || (width == solvers.matrices.split.half && width));
    for (int i = 0; i < solvers.count(); i++) {
      const Solver& s = solvers.all[i];
      for (int c = 0; c < int(s.classes.size()); c++) {
        REQUIRE(size_t(s.classes[c]) < wanted.size());
        if (!wanted[s.classes[c]]) continue;
        const int n = s.basis->classes.size(c);
        Scratch<int> sorted(n);
        std::fill_n<int*>(sorted, n, -1);
        for (int a = 0; a < n; a++) {
          const int node = solvers.subdomains.all[i].first_interface + s.basis->classes.begin(c)[a];
          REQUIRE(0 <= place[node] && place[node] < n && sorted[place[node]] < 0);
          sorted[place[node]] = node;
        }
        nodes.append(sorted, sorted + n);
        classes.push_back(s.classes[c]);
        own_class.push_back(c);
      }
      first_block.push_back(count());
    }
    first_entry = Buffer<size_t>(count() + 1);
    first_entry[0] = 0;
    for (int b = 0; b < count(); b++)
      first_entry[b + 1] = first_entry[b] + size(b) * size(b) * layers;
    entries = Buffer<double>(first_entry[count()]);
  }

  int count() const { return nodes.count(); }
  size_t size(int b) const { return size_t(nodes.size(b)) * width; }
  double* block(int b) const { return entries + first_entry[b]; }
};

// part = (B + B^T) / 2, where the n x n matrix B has the entries A[rows[i] + skip][rows[j]].
NOINLINE inline void take_symmetric_part(const double* A, size_t ld, int skip, const int* rows,
                                         size_t n, double* part) {
  A += skip * ld;
  for (size_t i = 0; i < n; i++)
    for (size_t j = 0; j <= i; j++)
      part[i * n + j] = part[j * n + i] =
          (A[rows[i] * ld + rows[j]] + A[rows[j] * ld + rows[i]]) / 2;
}
