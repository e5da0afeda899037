// The sparsity pattern that a subdomain's cells give to its nodes.
#pragma once
#include <vector>

#include "packed.hpp"

// List i has the items from items[start[i]] up to items[start[i + 1]].
struct Lists {
  std::vector<int> start{0}, items;

  int count() const { return start.size() - 1; }
  int size(int i) const { return start[i + 1] - start[i]; }
  const int* begin(int i) const { return items.data() + start[i]; }
  const int* end(int i) const { return items.data() + start[i + 1]; }
  bool operator==(const Lists& other) const { return start == other.start && items == other.items; }

  NOINLINE void append(const int* first, const int* last) {
    items.insert(items.end(), first, last);
    start.push_back(items.size());
  }
};

// Compressed rows. A *slot* is the place of one pair of nodes, and each row begins with its
// diagonal.
struct Pattern {
  std::vector<int> row_start;
  Packed columns;
  Packed mirror;      // for the slot of (a, b), that of (b, a)
  Packed cell_slots;  // for each cell in turn, those of its element matrix

  Pattern() = default;

  // `cell_nodes` lists the nodes of the cells in turn, and `sizes` counts them. On a mesh all cells
  // have as many. On a coarse level a cell is a subdomain of the level below, so they differ.
  NOINLINE Pattern(int nodes, int cells, const int* sizes, const int* cell_nodes)
      : row_start(nodes + 1) {
    // A use is one row of one element matrix.
    struct Use {
      int first_node, size;
      size_t first_entry;
    };
    size_t use_count = 0, entries = 0;
    for (int cell = 0; cell < cells; cell++) {
      use_count += sizes[cell];
      entries += size_t(sizes[cell]) * sizes[cell];
    }
    Scratch<Use> uses(use_count);
    Scratch<int> space(2 * size_t(nodes) + 2 + 3 * entries + 1);
    int *use_start = space, *slot = use_start + nodes + 2, *slots = slot + nodes;
    int *found = slots + entries, *mirrored = found + entries + 1;
    std::fill_n(use_start, nodes + 2, 0);
    std::fill_n(slot, nodes, -1);
    for (size_t i = 0; i < use_count; i++) use_start[cell_nodes[i] + 2]++;
    for (int a = 0; a < nodes; a++) use_start[a + 2] += use_start[a + 1];
    size_t entry = 0;
    for (int cell = 0, first = 0; cell < cells; first += sizes[cell++])
      for (int n = sizes[cell], i = 0; i < n; i++, entry += n)
        uses[use_start[cell_nodes[first + i] + 1]++] = {first, n, entry};

    int count = 0;
    for (int a = 0; a < nodes; a++) {
      const int first = count;
      found[slot[a] = count++] = a;
      for (int u = use_start[a], end = use_start[a + 1]; u < end; u++) {
        const Use use = uses[u];
        for (int i = 0; i < use.size; i++) {
          // Written without a branch, which the processor could not predict.
          const int b = found[count] = cell_nodes[use.first_node + i], is_new = slot[b] < first;
          slots[use.first_entry + i] = slot[b] += is_new * (count - slot[b]);
          count += is_new;
        }
      }
      row_start[a + 1] = count;
    }

    const int* element = slots;
    for (int cell = 0; cell < cells; cell++) {
      const size_t n = sizes[cell];
      for (size_t i = 1; i < n; i++)
        for (size_t j = 0; j < i; j++) {
          const int lower = element[i * n + j], upper = element[j * n + i];
          mirrored[lower] = upper;
          mirrored[upper] = lower;
        }
      element += n * n;
    }
    for (int a = 0; a < nodes; a++) mirrored[row_start[a]] = row_start[a];
    columns = Packed(found, count);
    mirror = Packed(mirrored, count);
    cell_slots = Packed(slots, entries);
  }
};

// A Pattern, unpacked, as the graph of its nodes.
struct Graph {
  const int nodes, *const row_start;
  const Unpacked columns;

  explicit Graph(const Pattern& pattern)
      : nodes(pattern.row_start.size() - 1),
        row_start(pattern.row_start.data()),
        columns(pattern.columns) {}

  // A node's neighbours.
  const int* begin(int node) const { return columns + row_start[node] + 1; }
  const int* end(int node) const { return columns + row_start[node + 1]; }
};
