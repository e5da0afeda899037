// Evaluates P1 functions at points, each in the simplex that holds it or is nearest.
#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "binding.hpp"

using Point = std::array<double, 3>;
using Weights = std::array<double, 4>;

static double dot(const Point& a, const Point& b) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}
static Point operator-(const Point& a, const Point& b) {
  return {a[0] - b[0], a[1] - b[1], a[2] - b[2]};
}

static Point read_point(const double* x, size_t index, int dim) {
  x += index * dim;
  return {x[0], dim > 1 ? x[1] : 0, dim > 2 ? x[2] : 0};
}

struct Box {
  Point low{INFINITY, INFINITY, INFINITY}, high{-INFINITY, -INFINITY, -INFINITY};

  void include(const Point& x) {
    for (int i = 0; i < 3; i++) low[i] = std::min(low[i], x[i]), high[i] = std::max(high[i], x[i]);
  }

  double squared_distance(const Point& x) const {
    Point gap;
    for (int i = 0; i < 3; i++) gap[i] = std::max(std::max(low[i] - x[i], x[i] - high[i]), 0.);
    return dot(gap, gap);
  }
};

// A tree of bounding boxes over simplices with `Edges` + 1 corners. Box b has the children 2b and
// 2b + 1, which hold the two halves of its cells.
template <int Edges>
class CellTree {
  static constexpr int leaf_cells = 8;
  struct Cell {
    double key;
    int number;
  };
  struct Node : Box {
    const Cell *first = nullptr, *last = nullptr;  // of a leaf
  };
  const int dim, *vertices;
  const double* x;
  std::vector<Cell> cells;
  std::vector<Node> boxes;
  size_t leaf = 1;  // the last that was searched

  Point corner(int cell, int a) const {
    return read_point(x, vertices[size_t(cell) * (Edges + 1) + a], dim);
  }

  // `region` bounds the cells' first corners.
  void build(size_t b, Cell* first, Cell* last, Box region) {
    if (last - first <= leaf_cells) {
      boxes[b].first = first, boxes[b].last = last;
      for (; first != last; first++)
        for (int a = 0; a <= Edges; a++) boxes[b].include(corner(first->number, a));
      return;
    }
    const Point width = region.high - region.low;
    const int axis = std::max_element(width.begin(), width.end()) - width.begin();
    for (Cell* cell = first; cell != last; cell++) cell->key = corner(cell->number, 0)[axis];
    Cell* middle = first + (last - first) / 2;
    std::nth_element(first, middle, last, [](auto& a, auto& b) { return a.key < b.key; });
    Box lower = region, upper = region;
    lower.high[axis] = upper.low[axis] = middle->key;
    build(2 * b, first, middle, lower), build(2 * b + 1, middle, last, upper);
    for (size_t c : {2 * b, 2 * b + 1})
      boxes[b].include(boxes[c].low), boxes[b].include(boxes[c].high);
  }

  // Take a cell if it is the nearest so far. Weights below zero are cut off.
  void consider(int cell, const Point& point) {
    const Point origin = corner(cell, 0);
    Point edges[Edges], offset = point - origin;
    double A[Edges][Edges + 1];  // the normal equations
    for (int i = 0; i < Edges; i++) edges[i] = corner(cell, i + 1) - origin;
    for (int i = 0; i < Edges; i++) {
      for (int j = 0; j < Edges; j++) A[i][j] = dot(edges[i], edges[j]);
      A[i][Edges] = dot(edges[i], offset);
    }
    const double size = A[0][0];
    for (int k = 0; k < Edges; k++) {
      const double inverse = 1 / A[k][k];
      for (int j = k + 1; j <= Edges; j++) A[k][j] *= inverse;
      for (int i = 0; i < Edges; i++)
        for (int j = k + 1; i != k && j <= Edges; j++) A[i][j] -= A[i][k] * A[k][j];
    }
    Weights w{1};
    for (int i = 0; i < Edges; i++) w[0] -= w[i + 1] = A[i][Edges];
    double sum = 0;
    for (int a = 0; a <= Edges; a++) sum += w[a] = std::max(w[a], 0.);
    for (int a = 0; a <= Edges; a++) w[a] *= 1 / sum;
    for (int i = 0; i < Edges; i++)
      for (int axis = 0; axis < 3; axis++) offset[axis] -= w[i + 1] * edges[i][axis];
    const double gap = dot(offset, offset);
    if (gap < squared_distance)
      nearest = cell, weights = w, squared_distance = gap < 1e-20 * size ? 0 : gap;
  }

  void search(size_t b, const Point& point) {
    if (const Cell* cell = boxes[b].first) {
      for (; cell != boxes[b].last && squared_distance; cell++) consider(cell->number, point);
      leaf = b;
      return;
    }
    const double gaps[] = {boxes[2 * b].squared_distance(point),
                           boxes[2 * b + 1].squared_distance(point)};
    const int nearer = gaps[1] < gaps[0];
    for (int c : {nearer, 1 - nearer})
      if (gaps[c] < squared_distance) search(2 * b + c, point);
  }

 public:
  // The result of `locate`.
  int nearest = 0;
  Weights weights{1};
  double squared_distance;

  CellTree(int dim, const double* x, int count, const int* vertices)
      : dim(dim), vertices(vertices), x(x), cells(count) {
    size_t leaves = 1;
    while (leaves * leaf_cells < cells.size()) leaves *= 2;
    boxes.resize(2 * leaves);
    Box region;
    for (int cell = 0; cell < count; cell++)
      cells[cell].number = cell, region.include(corner(cell, 0));
    build(1, cells.data(), cells.data() + count, region);
  }

  // Successive points tend to be close, so the search starts at the lowest box around the last.
  void locate(const Point& point) {
    squared_distance = INFINITY;
    consider(nearest, point);
    if (!squared_distance) return;
    size_t b = leaf;
    while (b > 1 && boxes[b].squared_distance(point)) b /= 2;
    search(b, point);
    for (; b > 1 && squared_distance; b /= 2)
      if (boxes[b ^ 1].squared_distance(point) < squared_distance) search(b ^ 1, point);
  }
};

template <int Edges>
static void evaluate_in(In<double, 2> x, In<int, 2> vertices, In<int, 2> nodes,
                        In<double, 2> values, In<double, 2> points, Out<double, 2> result) {
  CellTree<Edges> tree(x.columns, x.data, vertices.rows, vertices.data);
  for (size_t i = 0; i < points.rows; i++) {
    tree.locate(read_point(points.data, i, x.columns));
    for (int a = 0; a <= Edges; a++)
      for (size_t f = 0; f < values.columns; f++)
        result[i][f] += tree.weights[a] * values[nodes[tree.nearest][a]][f];
  }
}

// `vertices` finds each cell's corners in x, and `nodes` in `values`, which has a column for each
// function. Their values at the points are added to the result.
void evaluate(In<double, 2> x, In<int, 2> vertices, In<int, 2> nodes, In<double, 2> values,
              In<double, 2> points, Out<double, 2> result) {
  const size_t corners = vertices.columns;
  REQUIRE(1 <= x.columns && x.columns <= 3 && points.columns == x.columns);
  REQUIRE(2 <= corners && corners <= 4 && nodes.columns == corners && nodes.rows == vertices.rows);
  REQUIRE(vertices.within(0, x.rows) && nodes.within(0, values.rows));
  REQUIRE(result.rows == points.rows && result.columns == values.columns);
  auto method = corners == 2 ? evaluate_in<1> : corners == 3 ? evaluate_in<2> : evaluate_in<3>;
  if (vertices.rows) method(x, vertices, nodes, values, points, result);
}
EXPORT(evaluate)
