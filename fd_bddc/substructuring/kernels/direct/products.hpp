// Products of stored, row-major matrices with one vector or with several.
//
// A matrix is stored in single or in double precision. The arithmetic is always in double
// precision, so that a product is an exactly linear map.
//
// Most matrices are small, and leftover rows and columns would cost more than all others. So the
// products of one or two vectors take whole blocks of 4 x 4. What they read beyond a row, or beyond
// the matrix, meets zeros in the vectors' padding, and must only be finite.
#pragma once
#include "gemm.hpp"

// A pointer to numbers of either precision.
struct Stored {
  char* bytes = nullptr;
  bool single = false;

  Stored operator+(ptrdiff_t n) const { return {bytes + n * (single ? 4 : 8), single}; }
  double operator[](size_t i) const { return single ? floats()[i] : doubles()[i]; }
  float* floats() const { return reinterpret_cast<float*>(bytes); }
  double* doubles() const { return reinterpret_cast<double*>(bytes); }

  void set(size_t i, double value) const {
    if (single) floats()[i] = value;
    else doubles()[i] = value;
  }

  // Store an m x n block, row after row.
  NOINLINE void set(int m, int n, const double* from, size_t ld) const {
    if (!single) return copy_block(m, n, from, ld, doubles(), n);
    float* to = floats();
    for (int i = 0; i < m; i++, to += n, from += ld)
#pragma omp simd
      for (int j = 0; j < n; j++) to[j] = from[j];
  }

  // The first n numbers in double precision. If they are stored in single, they are copied to
  // `room`.
  NOINLINE const double* as_doubles(size_t n, double* room) const {
    if (!single) return doubles();
    const float* from = floats();
#pragma omp simd
    for (size_t i = 0; i < n; i++) room[i] = from[i];
    return room;
  }
};

// Memory for matrices with up to `widest` columns, with zeros where products read beyond the last.
class Storage {
  Buffer<char> buffer;

 public:
  Stored first;

  Storage() = default;
  NOINLINE Storage(size_t entries, int widest, bool single) {
    const size_t unit = single ? 4 : 8, beyond = 3 * size_t(widest) + 4;
    buffer = Buffer<char>((entries + beyond) * unit);
    first = {buffer, single};
    clear((first + entries).bytes, beyond * unit);
  }
};

// Some rows of `width` vectors, laid out for the products. One or two vectors stand one after
// another, each padded with zeros. More stand side by side, as the columns of a matrix.
struct Piece {
  double* data;
  int rows, width;

  static size_t room(int rows, int width) { return size_t(padded(rows) + 4) * width; }
  bool is_narrow() const { return width <= 2; }
  int stride() const { return padded(rows); }
  void clear() const { ::clear(data, size_t(stride()) * width); }

  // Copy the rows of some nodes out of a matrix that has `fields` rows for each node. `scatter`
  // puts them back, and `add_to` adds them.
  NOINLINE void gather(const int* nodes, int fields, const double* all) const {
    if (!is_narrow()) return gather_rows(nodes, rows / fields, fields * width, all, data);
    if (rows) four_at(data + stride() - 4) = four_at(data + width * stride() - 4) = Four{};
    each(nodes, fields, [=](double& own, size_t at) { own = all[at]; });
  }

  NOINLINE void scatter(const int* nodes, int fields, double* all) const {
    if (!is_narrow()) return scatter_rows(nodes, rows / fields, fields * width, data, all);
    each(nodes, fields, [=](double own, size_t at) { all[at] = own; });
  }

  NOINLINE void add_to(const int* nodes, int fields, double* all) const {
    if (!is_narrow()) return add_to_rows(nodes, rows / fields, fields * width, data, all);
    each(nodes, fields, [=](double own, size_t at) { all[at] += own; });
  }

 private:
  template <class Action>
  INLINE void each(const int* nodes, int fields, Action action) const {
    double *first = data, *second = data + stride();
    const int n = rows;
    if (fields == 1 && width == 2) {
      for (int i = 0; i < n; i++) {
        action(first[i], 2 * size_t(nodes[i]));
        action(second[i], 2 * size_t(nodes[i]) + 1);
      }
      return;
    }
    for (int c = 0; c < width; c++)
      for (int f = 0; f < fields; f++) {
        const int* node = nodes;
        for (int i = f; i < n; i += fields)
          action((c ? second : first)[i], (size_t(*node++) * fields + f) * width + c);
      }
  }
};

// What a stored matrix stands for. Of a symmetric one, each band of four rows begins at its
// diagonal block, which holds the upper triangle with half the diagonal.
enum Use { plain = 1, transposed = 2, symmetric_bands = plain | transposed };

// The sum of each vector's four entries.
INLINE Four sums_of(Four a, Four b, Four c, Four d) {
  const Four ab = Four{a[0], b[0], a[2], b[2]} + Four{a[1], b[1], a[3], b[3]};
  const Four cd = Four{c[0], d[0], c[2], d[2]} + Four{c[1], d[1], c[3], d[3]};
  return Four{ab[0], ab[1], cd[0], cd[1]} + Four{ab[2], ab[3], cd[2], cd[3]};
}

template <Use use, int Width, class Real>
void subtract_narrow(int m, int n, const void* matrix, const Piece& from, const Piece& to) {
  const Real* A = static_cast<const Real*>(matrix);
  const double* const x = from.data;
  double* const y = to.data;
  const size_t x_stride = from.stride(), y_stride = to.stride();
  for (int i = 0; i < m; i += 4) {
    const int start = use == symmetric_bands ? i : 0;
    const size_t ld = n - start;
    Four sums[Width][4] = {};
    double x_entries[Width][4];
#pragma GCC unroll 8
    for (int k = 0; k < 4 * Width; k++)
      x_entries[k / 4][k % 4] = use & transposed ? x[k / 4 * x_stride + i + k % 4] : 0;
    const Real* block = A;
    const char* ahead = reinterpret_cast<const char*>(A) + 2048;
    for (int j = start; j < n; j += 4, block += 4, ahead += 16 * sizeof(Real)) {
      __builtin_prefetch(ahead);
      if (sizeof(Real) == 8) __builtin_prefetch(ahead + 64);
      const Four a[4] = {load_four(block), load_four(block + ld), load_four(block + 2 * ld),
                         load_four(block + 3 * ld)};
#pragma GCC unroll 2
      for (int c = 0; c < Width; c++) {
#pragma GCC unroll 4
        for (int r = 0; r < 4; r++)
          if (use & plain) sums[c][r] += a[r] * load_four(x + c * x_stride + j);
        if (use & transposed) {
          Four& target = four_at(y + c * y_stride + j);
          target = target - a[0] * x_entries[c][0] - a[1] * x_entries[c][1] -
                   a[2] * x_entries[c][2] - a[3] * x_entries[c][3];
        }
      }
    }
#pragma GCC unroll 2
    for (int c = 0; c < Width; c++)
      if (use & plain)
        four_at(y + c * y_stride + i) -= sums_of(sums[c][0], sums[c][1], sums[c][2], sums[c][3]);
    A += 4 * ld;
  }
}

NOINLINE inline void subtract_wide(Use use, int m, int n, Stored A, const Piece& x,
                                   const Piece& y) {
  const int w = x.width, band = use == symmetric_bands ? 4 : 96;
  Scratch<double> room(size_t(band) * n);
  for (int i = 0; i < m; i += band) {
    const size_t start = use == symmetric_bands ? i : 0, rows = std::min(band, m - i),
                 ld = n - start, row = i;
    const double* B = A.as_doubles(rows * ld, room);
    if (use & plain)
      gemm('N', rows, w, ld, B, ld, x.data + start * w, w, subtract, y.data + row * w, w);
    if (use & transposed)
      gemm('T', ld, w, rows, B, ld, x.data + row * w, w, subtract, y.data + start * w, w);
    A = A + rows * ld;
  }
}

// y -= A x, or A^T x, for an m x n matrix. The padding of y is spoilt.
template <Use use>
void subtract_product(int m, int n, Stored A, const Piece& x, const Piece& y) {
  static constexpr decltype(&subtract_narrow<use, 1, float>) narrow[2][2] = {
      {subtract_narrow<use, 1, double>, subtract_narrow<use, 1, float>},
      {subtract_narrow<use, 2, double>, subtract_narrow<use, 2, float>}};
  if (x.is_narrow()) narrow[x.width - 1][A.single](m, n, A.bytes, x, y);
  else subtract_wide(use, m, n, A, x, y);
}
