// The loops over all cells that partitioning and the search for the interface need.
// A table of the cells' nodes may be padded with -1, where that is said.
#include "bisection.hpp"

// Disjoint sets. The representative of each is its lowest member.
class Sets {
  std::vector<int> parent;

 public:
  explicit Sets(size_t size) : parent(size) { std::iota(parent.begin(), parent.end(), 0); }

  int find(int i) {
    while (parent[i] != i) i = parent[i] = parent[parent[i]];
    return i;
  }

  // Returns the representative.
  int join(int a, int b) {
    a = find(a);
    b = find(b);
    return parent[std::max(a, b)] = std::min(a, b);
  }
};

// The cells sorted by their labels, and where those of each label start.
struct Groups {
  std::vector<int> start, cells;

  template <class Labels>
  explicit Groups(Labels labels) : cells(labels.size()) {
    REQUIRE(labels.within(0, INT32_MAX - 2));
    start.resize((labels.size() ? *std::max_element(labels.begin(), labels.end()) : 0) + 3);
    for (int label : labels) start[label + 2]++;
    std::partial_sum(start.begin(), start.end(), start.begin());
    for (size_t cell = 0; cell < labels.size(); cell++) cells[start[labels[cell] + 1]++] = cell;
    start.pop_back();
  }

  int count() const { return start.size() - 1; }
};

// Split each region into parts of about `cells_each` cells.
void bisect_cells(In<double, 2> x, In<int, 2> cell_vertices, In<int> region, double cells_each,
                  Out<int> part) {
  REQUIRE(1 <= x.columns && x.columns <= 3 && cell_vertices.within(0, x.rows) && cells_each >= 1);
  REQUIRE(std::all_of(x.begin(), x.end(), [](double value) { return std::isfinite(value); }));
  REQUIRE(region.size() == cell_vertices.rows && part.size() == region.size());
  const Groups regions(region);
  Bisection bisection(x, cell_vertices);
  const int* cells = regions.cells.data();
  for (int i = 0; i < regions.count(); i++)
    if (regions.start[i] < regions.start[i + 1])
      bisection.split(cells + regions.start[i], cells + regions.start[i + 1], cells_each, part);
}
EXPORT(bisect_cells)

// Renumber the parts from zero, in their order, so that each connected piece is a part of its own.
// The table may be padded.
void connect_parts(In<int, 2> cell_nodes, int nodes, Out<int> part) {
  REQUIRE(cell_nodes.within(-1, nodes) && part.size() == cell_nodes.rows);
  const Groups parts(part);
  Sets pieces(part.size());          // of places in `parts.cells`
  std::vector<int> seen(nodes, -1);  // the last place whose cell had this node
  int count = 0;
  for (int p = 0; p < parts.count(); p++) {
    const int first = parts.start[p], last = parts.start[p + 1];
    for (int i = first; i < last; i++)
      for (size_t a = 0; a < cell_nodes.columns; a++)
        if (const int node = cell_nodes[parts.cells[i]][a]; node >= 0)
          seen[node] = seen[node] >= first ? pieces.join(i, seen[node]) : i;
    for (int i = first; i < last; i++)
      part[parts.cells[i]] = pieces.find(i) == i ? count++ : part[parts.cells[pieces.find(i)]];
  }
}
EXPORT(connect_parts)

// values[cell_nodes].min(axis=1), which NumPy is slow at.
void lowest_in_cells(In<int, 2> cell_nodes, In<int> values, Out<int> lowest) {
  REQUIRE(cell_nodes.within(0, values.size()) && lowest.size() == cell_nodes.rows);
  for (size_t cell = 0; cell < cell_nodes.rows; cell++) {
    int least = INT32_MAX;
    for (size_t a = 0; a < cell_nodes.columns; a++)
      least = std::min(least, values[cell_nodes[cell][a]]);
    lowest[cell] = least;
  }
}
EXPORT(lowest_in_cells)

// The subdomains around each node. `first` receives one of them, or -1 if there is none. The others
// are returned, as a flat list of distinct pairs (node, subdomain). The table may be padded.
std::vector<int> find_sharers(In<int, 2> cell_nodes, In<int> subdomain, Out<int> first) {
  REQUIRE(cell_nodes.within(-1, first.size()) && subdomain.size() == cell_nodes.rows);
  REQUIRE(subdomain.within(0, INT32_MAX));
  std::fill(first.begin(), first.end(), -1);
  // The pairs of one node form a list, from its latest through those before.
  std::vector<int> pairs, latest(first.size(), -1), before;
  for (size_t cell = 0; cell < cell_nodes.rows; cell++)
    for (size_t a = 0; a < cell_nodes.columns; a++) {
      const int node = cell_nodes[cell][a], own = subdomain[cell];
      if (node < 0 || (first[node] = first[node] < 0 ? own : first[node]) == own) continue;
      int pair = latest[node];
      while (pair >= 0 && pairs[2 * pair + 1] != own) pair = before[pair];
      if (pair >= 0) continue;
      before.push_back(std::exchange(latest[node], before.size()));
      pairs.insert(pairs.end(), {node, own});
    }
  return pairs;
}
EXPORT(find_sharers)

// Join two interface nodes if a cell holds both and their rows of `keys` are equal. `index` gives
// each node's place on the interface, or -1. Each is given the lowest place in its piece.
// The table may be padded.
void join_equal_neighbours(In<int, 2> cell_nodes, In<int> index, In<int, 2> keys, Out<int> piece) {
  REQUIRE(cell_nodes.within(-1, index.size()) && index.within(-1, keys.rows));
  REQUIRE(piece.size() == keys.rows);
  // Comparing hashes first spares most comparisons of whole rows.
  std::vector<uint32_t> hashes(keys.rows);
  for (size_t i = 0; i < keys.rows; i++)
    for (size_t j = 0; j < keys.columns; j++) hashes[i] = hashes[i] * 2654435761u + keys[i][j];
  Sets pieces(keys.rows);
  std::vector<int> places(cell_nodes.columns);
  for (size_t cell = 0; cell < cell_nodes.rows; cell++) {
    int count = 0;
    for (size_t a = 0; a < cell_nodes.columns; a++) {
      const int node = cell_nodes[cell][a];
      count += (places[count] = node < 0 ? -1 : index[node]) >= 0;
    }
    for (int a = 1; a < count; a++)
      for (int b = 0; b < a; b++) {
        const int i = places[a], j = places[b];
        if (hashes[i] != hashes[j]) continue;
        if (pieces.find(i) != pieces.find(j) && std::equal(keys[i], keys[i + 1], keys[j]))
          pieces.join(i, j);
      }
  }
  for (size_t i = 0; i < keys.rows; i++) piece[i] = pieces.find(i);
}
EXPORT(join_equal_neighbours)
