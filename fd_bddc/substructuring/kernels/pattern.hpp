// A subdomain's cells, and the sparsity pattern that they give to its nodes.
#pragma once
#include <numeric>
#include <vector>

// Cell c has the nodes from nodes[start[c]] up to nodes[start[c + 1]]. On a mesh all cells have as
// many. On a coarse level a cell is a subdomain of the level below, so they differ.
struct CellList {
  std::vector<int> start{0}, nodes;

  int count() const { return start.size() - 1; }
  int size(int cell) const { return start[cell + 1] - start[cell]; }
  bool operator==(const CellList& other) const {
    return start == other.start && nodes == other.nodes;
  }
};

// Compressed rows. A *slot* is the place of one pair of nodes, and each row begins with its
// diagonal.
struct Pattern {
  std::vector<int> row_start, columns;
  std::vector<int> mirror;      // for the slot of (a, b), that of (b, a)
  std::vector<int> cell_slots;  // for each cell in turn, those of its element matrix

  Pattern() = default;

  Pattern(int nodes, const CellList& cells) : row_start(nodes + 1) {
    // A use is one row of one element matrix.
    struct Use {
      int cell;
      size_t first_entry;
    };
    static thread_local std::vector<Use> uses;
    static thread_local std::vector<int> found;
    std::vector<int> use_start(nodes + 2), slot(nodes, -1);
    for (int node : cells.nodes) use_start[node + 2]++;
    std::partial_sum(use_start.begin(), use_start.end(), use_start.begin());
    uses.resize(cells.nodes.size());
    size_t entries = 0;
    for (int cell = 0; cell < cells.count(); cell++)
      for (int i = cells.start[cell]; i < cells.start[cell + 1]; i++) {
        uses[use_start[cells.nodes[i] + 1]++] = {cell, entries};
        entries += cells.size(cell);
      }

    cell_slots.resize(entries);
    found.resize(std::max(found.size(), entries + 1));
    int slots = 0;
    for (int a = 0; a < nodes; a++) {
      const int first = slots;
      found[slot[a] = slots++] = a;
      for (int u = use_start[a]; u < use_start[a + 1]; u++) {
        int* entry = &cell_slots[uses[u].first_entry];
        for (int i = cells.start[uses[u].cell]; i < cells.start[uses[u].cell + 1]; i++) {
          // Written without a branch, which the processor could not predict.
          const int b = found[slots] = cells.nodes[i], is_new = slot[b] < first;
          *entry++ = slot[b] += is_new * (slots - slot[b]);
          slots += is_new;
        }
      }
      row_start[a + 1] = slots;
    }
    columns.assign(found.begin(), found.begin() + slots);

    mirror.resize(slots);
    const int* element = cell_slots.data();
    for (int cell = 0; cell < cells.count(); cell++) {
      const size_t n = cells.size(cell);
      for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j < n; j++) mirror[element[i * n + j]] = element[j * n + i];
      element += n * n;
    }
  }

  int diagonal(int node) const { return row_start[node]; }

  template <class Action>
  void for_neighbours(int node, Action action) const {
    for (int slot = row_start[node] + 1; slot < row_start[node + 1]; slot++) action(columns[slot]);
  }
};
