// Assembles a subdomain's matrix from element matrices, eliminating the discontinuous unknowns.
#pragma once
#include "cell_unknowns.hpp"
#include "direct/sweep.hpp"
#include "status.hpp"

// How an element matrix is laid out.
struct ElementLayout {
  int fields;  // continuous unknowns a node
  int own;     // discontinuous unknowns a cell
  // The row of each (node, field), and then of each discontinuous unknown.
  std::vector<int> position;

  int most_nodes() const { return (position.size() - own) / fields; }

  // The number of entries in all element matrices of a subdomain.
  size_t entries(const Shape& shape) const {
    return own ? shape.cells() * position.size() * position.size()
               : shape.pattern.cell_slots.size() * fields * fields;
  }
};

// Sums the element matrices of one subdomain into `values`, as it is constructed.
class Assembler {
  const Shape& shape;
  const ElementLayout& layout;
  const int kept_entries;  // of a cell's G, X and Y
  const size_t stride;     // between them: odd in cache lines, to spread the columns
  Scratch<double> kept;
  const Unpacked slots;

  // Cramer's rule keeps the exact zero that an active control leaves in the adjoint's block.
  static bool invert(int n, double* A) {
    if (n != 2) return gauss_jordan(n, A);
    const double a = A[0], b = A[1], c = A[2], d = A[3], determinant = a * d - b * c;
    if (!(std::fabs(determinant) > tolerance::zero_pivot * std::fabs(a * d))) return false;
    const double inverse[] = {d / determinant, -b / determinant, -c / determinant, a / determinant};
    std::copy_n(inverse, 4, A);
    return true;
  }

  // Eliminate the nd discontinuous unknowns `own` from the element matrix E. Its m continuous rows
  // and columns `at` become their Schur complement. The entries of G, X and Y, which
  // cell_unknowns.hpp defines, go to `kept`, `stride` apart.
  static INLINE Status eliminate_own(double* E, int m, const int* at, int nd, const int* own,
                                     double* __restrict kept, size_t stride) {
    const int ne = m + nd;
    double G[nd * nd], X[nd * m], zero_if_finite = 0;
    for (int d = 0; d < nd; d++)
      for (int e = 0; e < nd; e++) zero_if_finite += 0 * (G[d * nd + e] = E[own[d] * ne + own[e]]);
    if (zero_if_finite != 0) return not_finite;
    if (!invert(nd, G)) return singular_cell;
    for (int d = 0; d < nd; d++) {
      for (int e = 0; e < nd; e++) kept[(d * nd + e) * stride] = G[d * nd + e];
      for (int j = 0; j < m; j++) {
        double x = 0, y = 0;
        for (int e = 0; e < nd; e++) {
          x += G[d * nd + e] * E[own[e] * ne + at[j]];
          y += E[at[j] * ne + own[e]] * G[e * nd + d];
        }
        kept[(nd * nd + d * m + j) * stride] = X[d * m + j] = x;
        kept[(nd * ne + d * m + j) * stride] = y;
      }
    }
    for (int i = 0; i < m; i++)
      for (int d = 0; d < nd; d++) {
        const double coupling = E[at[i] * ne + own[d]];
        for (int j = 0; j < m; j++) E[at[i] * ne + at[j]] -= coupling * X[d * m + j];
      }
    return ok;
  }

  // Add all element matrices to `values`. NC is the number of fields and ND that of a cell's
  // discontinuous unknowns, fixed for the compiler. NC = 0 leaves both to run time.
  template <int NC, int ND>
  NOINLINE void add_elements(const int* order, double* E) {
    const int nc = NC ? NC : layout.fields, nd = NC ? ND : layout.own;
    const int widest = layout.most_nodes() * nc, *position = layout.position.data(), *slot = slots;
    const Unpacked sizes(shape.cell_sizes);
    double* __restrict blocks = values;
    Scratch<int> at(widest);
    std::copy_n<const int*, int, int*>(position, widest, at);
    for (int cell = 0; cell < shape.cells(); cell++) {
      const size_t nn = sizes[cell], ne = nn * nc + nd;
      for (size_t a = 0; order && a < nn; a++)
        for (int f = 0; f < nc; f++) at[a * nc + f] = position[order[cell * nn + a] * nc + f];
      if (nd && status == ok)
        status = eliminate_own(E, nn * nc, at, nd, position + widest, kept + cell, stride);
      for (size_t a = 0; a < nn; a++, slot += nn)
        for (int f = 0; f < nc; f++) {
          const double* row = E + at[a * nc + f] * ne;
          for (size_t b = 0; b < nn; b++) {
            double* to = blocks + (size_t(slot[b]) * nc + f) * nc;
#pragma GCC unroll 2
            for (int g = 0; g < nc; g++) to[g] += row[at[b * nc + g]];
          }
        }
      E += ne * ne;
    }
  }

 public:
  const Scratch<double> values;  // for the slots of the shape's pattern
  Status status = ok;

  // `elements` holds the matrices of the shape's cells in turn, and is cleared for the next batch.
  // `order` is that of a `Subdomain`.
  Assembler(const Shape& shape, const ElementLayout& layout, const Packed& order, double* elements)
      : shape(shape),
        layout(layout),
        kept_entries(layout.own * (2 * layout.position.size() - layout.own)),
        stride((shape.cells() + 7) / 16 * 16 + 8),
        kept(stride * kept_entries),
        slots(shape.pattern.cell_slots),
        values(shape.slots() * layout.fields * layout.fields) {
    const size_t n = shape.slots() * layout.fields * layout.fields, given = layout.entries(shape);
    double* const sums = values;
    clear(sums, n);
    const Unpacked unpacked(order);
    const int* places = order.size() ? unpacked : (int*)nullptr;
    const int nc = layout.fields, nd = layout.own;
    if (nc == 1 && !nd && !places && std::is_sorted(layout.position.begin(), layout.position.end()))
      for (size_t i = 0; i < given; i++) sums[slots[i]] += elements[i];
    else if (nc == 1 && !nd) add_elements<1, 0>(places, elements);
    else if (nc == 2 && !nd) add_elements<2, 0>(places, elements);
    else if (nc == 2 && nd == 2) add_elements<2, 2>(places, elements);
    else add_elements<0, 0>(places, elements);
    clear(elements, given);

    int64_t finite = true;
#pragma omp simd reduction(& : finite)
    for (size_t i = 0; i < n; i++) finite &= sums[i] - sums[i] == 0;
    if (!finite) status = not_finite;
  }

  CellUnknowns cell_unknowns() const { return {shape, layout.own, kept, kept_entries, stride}; }
};
