// Assembles a subdomain's matrix from element matrices, eliminating the discontinuous unknowns.
#pragma once
#include "cell_unknowns.hpp"
#include "local_matrix.hpp"
#include "status.hpp"
#include "sweep.hpp"

// How an element matrix is laid out.
struct ElementLayout {
  int fields;  // continuous unknowns a node
  int own;     // discontinuous unknowns a cell
  // The row of each (node, field), and then of each discontinuous unknown.
  std::vector<int> position;

  int most_nodes() const { return (position.size() - own) / fields; }
  size_t entries(int nodes) const { return size_t(nodes * fields + own) * (nodes * fields + own); }
};

class Assembler {
  std::vector<double> block_space, cell_space;

  // Cramer's rule keeps the exact zero that an active control leaves in the adjoint's block.
  static bool invert(int n, double* A) {
    if (n != 2) return gauss_jordan(n, A);
    const double a = A[0], b = A[1], c = A[2], d = A[3], determinant = a * d - b * c;
    if (!(std::fabs(determinant) > tolerance::zero_pivot * std::fabs(a * d))) return false;
    const double inverse[] = {d / determinant, -b / determinant, -c / determinant, a / determinant};
    std::copy_n(inverse, 4, A);
    return true;
  }

  // Replace the continuous rows and columns `at` of the element matrix E by their Schur complement.
  // The entries of G, X and Y go to `kept`, `stride` apart.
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

  // The template fixes the sizes for the compiler; NN = 0 leaves them to run time.
  template <int NN, int NC, int ND>
  Status assemble_sized(const Shape& shape, const ElementLayout& layout, const int* order,
                        double* E) {
    const int nc = NN ? NC : layout.fields, nd = NN ? ND : layout.own, count = shape.cells.count();
    const int widest = (NN ? NN : layout.most_nodes()) * nc;
    const size_t stride = (count + 7) / 16 * 16 + 8;  // Odd in cache lines, to spread the columns.
    block_space.assign(shape.pattern.columns.size() * nc * nc, 0.);
    cell_space.resize(stride * nd * (nd + 2 * widest));
    double* __restrict blocks = block_space.data();
    const int *position = layout.position.data(), *slots = shape.pattern.cell_slots.data();
    Status status = ok;

    int at[widest];
    std::copy_n(position, widest, at);
    for (int cell = 0; cell < count; cell++) {
      const int nn = NN ? NN : shape.cells.size(cell), ne = nn * nc + nd;
      for (int a = 0; order && a < nn; a++)
        for (int f = 0; f < nc; f++) at[a * nc + f] = position[order[cell * nn + a] * nc + f];
      if (nd && status == ok)
        status = eliminate_own(E, nn * nc, at, nd, position + widest, &cell_space[cell], stride);
      for (int a = 0; a < nn; a++)
        for (int b = 0; b < nn; b++) {
          double* block = blocks + size_t(*slots++) * nc * nc;
          for (int f = 0; f < nc; f++)
            for (int g = 0; g < nc; g++)
              block[f * nc + g] += E[size_t(at[a * nc + f]) * ne + at[b * nc + g]];
        }
      E = std::fill_n(E, size_t(ne) * ne, 0.);
    }

    double zero_if_finite = 0;
#pragma omp simd reduction(+ : zero_if_finite)
    for (size_t i = 0; i < block_space.size(); i++) zero_if_finite += 0 * blocks[i];
    matrix = {&shape, nc, blocks, &shape.fixed};
    cell_unknowns = {&shape, nc, nd, {}};
    for (size_t i = 0; i < cell_space.size(); i += stride)
      cell_unknowns.entries.push_back(&cell_space[i]);
    return zero_if_finite != 0 ? not_finite : status;
  }

 public:
  // The last result, valid until the next.
  LocalMatrix matrix;
  CellUnknowns cell_unknowns;

  // `elements` holds the matrices of the shape's cells in turn, and is cleared for the next batch.
  // Unless it is null, `order` says which node of its element matrix each node of a cell is.
  Status assemble(const Shape& shape, const ElementLayout& layout, const int* order,
                  double* elements) {
    auto is = [&](size_t nn, int nc, int nd) {
      return layout.most_nodes() == int(nn) && layout.fields == nc && layout.own == nd &&
             shape.cells.nodes.size() == nn * shape.cells.count();
    };
    auto method = is(3, 2, 2)   ? &Assembler::assemble_sized<3, 2, 2>
                  : is(3, 2, 0) ? &Assembler::assemble_sized<3, 2, 0>
                  : is(4, 2, 0) ? &Assembler::assemble_sized<4, 2, 0>
                  : is(4, 2, 2) ? &Assembler::assemble_sized<4, 2, 2>
                                : &Assembler::assemble_sized<0, 0, 0>;
    return (this->*method)(shape, layout, order, elements);
  }
};
