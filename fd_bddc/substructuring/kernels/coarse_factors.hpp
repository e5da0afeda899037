// Eliminates the coarse unknowns that only this rank's subdomains touch, by nested dissection of
// the subdomains. A *node* here is a primal constraint, and a *cell* a subdomain.
#pragma once
#include <cstdint>
#include <optional>
#include <tuple>
#include <utility>

#include "arena.hpp"
#include "binding.hpp"
#include "multifrontal.hpp"
#include "pattern.hpp"

// Halves the cells recursively by planes. A node is eliminated in the smallest part that holds all
// of its cells.
class CellDissection {
  static constexpr size_t leaf_unknowns = 64;
  const CellList& cells;
  const int fields, dim;
  const double* centres;
  // For each node: its cells, and one more if it is kept; those of them in the current part; and
  // those that a cut has passed.
  std::vector<int> valence, count, passed;

  template <class Action>
  void for_nodes(const int* first, const int* last, Action action) const {
    for (; first != last; first++)
      for (int i = cells.start[*first]; i < cells.start[*first + 1]; i++) action(cells.nodes[i]);
  }

  // The cells' numbers count as one more axis. They retrace the cuts that made the subdomains.
  void sort(int* first, int* last, int axis) const {
    auto key = [&](int cell) {
      return std::pair(axis < dim ? centres[cell * dim + axis] : 0, cell);
    };
    std::sort(first, last, [&](int a, int b) { return key(a) < key(b); });
  }

  // Of all planes across an axis, take the one that cuts fewest nodes for its balance.
  int* cut(int* first, int* last) {
    const int n = last - first;
    std::tuple<double, int, int> best{INFINITY, 0, 0};
    for (int axis = 0; axis <= dim; axis++) {
      sort(first, last, axis);
      int separator = 0;
      for (int i = 1; i < n; i++) {
        for_nodes(first + i - 1, first + i, [&](int node) {
          separator += !passed[node]++;
          separator -= passed[node] == count[node];
        });
        if (4 * std::min(i, n - i) >= n)
          best = std::min(best, {(separator + 1.) / i / (n - i), axis, i});
      }
      for_nodes(first, last, [&](int node) { passed[node] = 0; });
    }
    sort(first, last, std::get<1>(best));
    return first + std::get<2>(best);
  }

  void dissect(int* first, int* last) {
    std::vector<int> nodes, complete, pivots;
    for_nodes(first, last, [&](int node) {
      if (!count[node]++) nodes.push_back(node);
    });
    const bool leaf = last - first <= 1 || nodes.size() * fields <= leaf_unknowns;
    int* middle = leaf ? last : cut(first, last);
    for (int node : nodes)
      if (std::exchange(count[node], 0) == valence[node]) complete.push_back(node);
    if (!leaf) {
      dissect(first, middle);
      dissect(middle, last);
    }
    for (int node : complete)
      if (std::exchange(valence[node], 0)) pivots.push_back(node);
    std::sort(pivots.begin(), pivots.end());
    ordering.add_group(leaf ? 0 : 2, pivots.data(), pivots.data() + pivots.size());
    entering.emplace_back(first, leaf ? last : first);
  }

 public:
  Ordering ordering;
  std::vector<std::vector<int>> entering;  // for each group, the cells whose matrices enter there

  // Each node is kept, or lies in a cell.
  CellDissection(const CellList& cells, int fields, int dim, const double* centres, int nodes,
                 const bool* kept)
      : cells(cells),
        fields(fields),
        dim(dim),
        centres(centres),
        valence(kept, kept + nodes),
        count(nodes),
        passed(nodes) {
    for (int node : cells.nodes) valence[node]++;
    REQUIRE(std::count(valence.begin(), valence.end(), 0) == 0);
    std::vector<int> all(cells.count());
    std::iota(all.begin(), all.end(), 0);
    dissect(all.data(), all.data() + all.size());
    for (int node = 0; node < nodes; node++)
      if (kept[node]) ordering.nodes.push_back(node);
  }
};

class CoarseFactors {
  const CellList cells;
  std::vector<size_t> first_entry{0};  // of each cell's matrix
  std::vector<std::vector<int>> entering;
  Tree tree;
  Arena arena;
  Arena::Block<double> storage;
  FrontStack stack;

 public:
  const int fields;
  std::optional<Multifrontal<double>> factors;

  // `kept` marks the nodes that other ranks touch too, and `late` those that come last in a front.
  CoarseFactors(CellList given, int fields, int dim, const double* centres, int nodes,
                const bool* kept, const bool* late)
      : cells(std::move(given)), fields(fields) {
    for (int cell = 0; cell < cells.count(); cell++) {
      const size_t n = cells.size(cell) * fields;
      first_entry.push_back(first_entry.back() + n * n);
    }
    CellDissection dissection(cells, fields, dim, centres, nodes, kept);
    dissection.ordering.put_last([&](int node) { return late[node]; });
    entering = std::move(dissection.entering);
    tree = Tree(dissection.ordering, [&](int index, const int*, const int*, auto add) {
      for (int cell : entering[index])
        for (int i = cells.start[cell]; i < cells.start[cell + 1]; i++) add(cells.nodes[i]);
    });
  }

  size_t entries() const { return first_entry.back(); }
  size_t unknowns() const { return size_t(tree.node_count) * fields; }
  size_t kept_unknowns() const {
    return size_t(tree.fronts.back().size - tree.fronts.back().pivots) * fields;
  }
  int widest_front() const { return tree.widest * fields; }

  // `matrices` holds those of the cells in turn. `schur` receives the Schur complement on the
  // kept nodes, in ascending order. False if a pivot was at round-off level.
  bool factorise(const double* matrices, Pivoting pivoting, double* schur) {
    factors.reset();
    storage.reset();
    Multifrontal<double> made(tree, fields, pivoting.symmetric);
    storage = arena.take<double>(made.size());
    made.place(storage.get());
    const auto S =
        made.factorise(pivoting, stack, [&](int index, double* F, size_t m, const int* at) {
          for (int cell : entering[index]) {
            const double* entry = matrices + first_entry[cell];
            const int *first = cells.nodes.data() + cells.start[cell],
                      *last = first + cells.size(cell);
            for (const int* a = first; a != last; a++)
              for (int f = 0; f < fields; f++)
                for (const int* b = first; b != last; b++)
                  for (int g = 0; g < fields; g++) F[(at[*a] + f) * m + at[*b] + g] += *entry++;
          }
        });
    factors = made;
    copy_block(kept_unknowns(), kept_unknowns(), S.entries, S.ld, schur, kept_unknowns());
    return std::count(S.poor.begin(), S.poor.end(), true) == 0;
  }
};
