// Eliminates the coarse unknowns that only this rank's subdomains touch, by nested dissection of
// the subdomains. A *node* here is a primal constraint, and a *cell* a subdomain.
#pragma once
#include "binding.hpp"
#include "direct/multifrontal.hpp"
#include "keys.hpp"
#include "pattern.hpp"

// Halves the cells recursively by planes. A node is eliminated in the smallest part that holds all
// of its cells.
class CellDissection {
  static constexpr size_t leaf_unknowns = 64;
  const Lists& cells;
  const int fields, dim;
  const double* centres;
  // For each node: the number of its cells, plus one if it is kept; how many of them lie in the
  // current part; and how many lie before the cut that is being tried.
  std::vector<int> valence, count, passed;

  template <class Action>
  void for_nodes(const int* first, const int* last, Action action) const {
    for (; first != last; first++) std::for_each(cells.begin(*first), cells.end(*first), action);
  }

  // Sort cells by their centres along an axis. Axis `dim` sorts them by their numbers, which
  // retraces the cuts that made the subdomains.
  NOINLINE void sort(int* first, int* last, int axis) const {
    const int n = last - first;
    Scratch<Keyed> keys(n);
    for (int i = 0; i < n; i++)
      keys[i] = {axis < dim ? ordered_key(centres[first[i] * dim + axis]) : 0, first[i]};
    sort_keyed(keys, keys + n);
    for (int i = 0; i < n; i++) first[i] = keys[i].item;
  }

  // Sort the cells along the best axis, and return the first one beyond the best cut. That cut
  // passes through the fewest nodes, relative to the product of the two sides' sizes.
  int* cut(int* first, int* last) {
    const int n = last - first;
    double least = INFINITY;
    int best_axis = 0, best_place = 0;
    for (int axis = 0; axis <= dim; axis++) {
      sort(first, last, axis);
      int separator = 0;
      for (int i = 1; i < n; i++) {
        for_nodes(first + i - 1, first + i, [&](int node) {
          separator += !passed[node]++;
          separator -= passed[node] == count[node];
        });
        if (const double cost = (separator + 1.) / i / (n - i);
            4 * std::min(i, n - i) >= n && cost < least)
          least = cost, best_axis = axis, best_place = i;
      }
      for_nodes(first, last, [&](int node) { passed[node] = 0; });
    }
    sort(first, last, best_axis);
    return first + best_place;
  }

  NOINLINE void dissect(int* first, int* last) {
    std::vector<int> nodes;
    for_nodes(first, last, [&](int node) {
      if (!count[node]++) nodes.push_back(node);
    });
    const bool leaf = last - first <= 1 || nodes.size() * fields <= leaf_unknowns;
    int* middle = leaf ? last : cut(first, last);
    int complete = 0, pivots = 0;
    for (int node : nodes)
      if (std::exchange(count[node], 0) == valence[node]) nodes[complete++] = node;
    if (!leaf) {
      dissect(first, middle);
      dissect(middle, last);
    }
    for (int k = 0; k < complete; k++)
      if (std::exchange(valence[nodes[k]], 0)) nodes[pivots++] = nodes[k];
    ordering.add_group(leaf ? 0 : 2, nodes.data(), nodes.data() + pivots);
    entering.append(first, leaf ? last : first);
  }

 public:
  Ordering ordering;
  Lists entering;  // for each group, the cells whose matrices enter there

  // Each node is kept, or lies in a cell.
  CellDissection(const Lists& cells, int fields, int dim, const double* centres, int nodes,
                 const bool* kept)
      : cells(cells),
        fields(fields),
        dim(dim),
        centres(centres),
        valence(nodes),
        count(nodes),
        passed(nodes) {
    for (int node : cells.items) valence[node]++;
    for (int node = 0; node < nodes; node++) REQUIRE(valence[node] += kept[node]);
    Buffer<int> all(cells.count());
    for (int cell = 0; cell < cells.count(); cell++) all[cell] = cell;
    dissect(all, all + cells.count());
    for (int node = 0; node < nodes; node++)
      if (kept[node]) ordering.nodes.push_back(node);
  }
};

// The factors of the rank's share of the coarse matrix.
class CoarseFactors {
  const Lists cells;
  Buffer<size_t> first_entry;  // of each cell's matrix
  Lists entering;
  Tree tree;

 public:
  const int fields;
  Multifrontal factors;
  bool is_factorised = false;

  // `kept` marks the nodes that other ranks touch too, and `late` those that come last in a front.
  CoarseFactors(Lists given, int fields, int dim, const double* centres, int nodes,
                const bool* kept, const bool* late)
      : cells(std::move(given)), first_entry(cells.count() + 1), fields(fields) {
    first_entry[0] = 0;
    for (int cell = 0; cell < cells.count(); cell++) {
      const size_t n = cells.size(cell) * fields;
      first_entry[cell + 1] = first_entry[cell] + n * n;
    }
    CellDissection dissection(cells, fields, dim, centres, nodes, kept);
    dissection.ordering.put_last(late);
    entering = std::move(dissection.entering);
    tree = Tree(dissection.ordering, [&](int index, const int*, const int*, Tree::Add add) {
      for (const int* cell = entering.begin(index); cell != entering.end(index); cell++)
        add(cells.begin(*cell), cells.end(*cell));
    });
  }

  size_t entries() const { return first_entry[cells.count()]; }
  size_t unknowns() const { return size_t(tree.node_count) * fields; }
  size_t kept_unknowns() const {
    return size_t(tree.fronts.back().size - tree.fronts.back().pivots) * fields;
  }

  // `matrices` holds the cells' matrices in turn. `schur` receives the Schur complement on the kept
  // nodes, in ascending order. False if a pivot was at round-off level.
  bool factorise(const double* matrices, Pivoting pivoting, double* schur) {
    is_factorised = false;
    FrontStack stack;
    auto fill = [&](int index, double* F, size_t m, const int* at) {
      for (const int* cell = entering.begin(index); cell != entering.end(index); cell++) {
        const int n = cells.size(*cell) * fields;
        Scratch<int> rows(n);
        for (int i = 0; i < n; i++) rows[i] = at[cells.begin(*cell)[i / fields]] + i % fields;
        for (int i = 0; i < n; i++)
          add_to_rows(rows, n, 1, matrices + first_entry[*cell] + size_t(i) * n, F + rows[i] * m);
      }
    };
    const SchurComplement S = factors.factorise(tree, pivoting, false, stack, fill);
    copy_block(kept_unknowns(), kept_unknowns(), S.entries, S.ld, schur, kept_unknowns());
    is_factorised = true;
    return factors.poor.empty();
  }
};
