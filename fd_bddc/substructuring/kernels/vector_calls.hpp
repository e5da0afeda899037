// Operations on long vectors, at which NumPy is slow or takes one core.
#pragma once
#include "binding.hpp"
#include "direct/dense.hpp"

// Threads take runs of this many items. A run of a vector stays in cache while it is used.
constexpr size_t run_length = 2048, runs_at_once = 8;

// Call body(first, last, sums) for the runs of n items. Returns their `count` sums, added in order.
NOINLINE inline std::vector<double> sum_over_runs(size_t n, size_t count,
                                                  Callback<void(size_t, size_t, double*)> body) {
  const size_t runs = (n + run_length - 1) / run_length;
  Scratch<double> partial(runs * count);
  in_parallel(runs, runs_at_once, [&](size_t first, size_t last) {
    for (size_t run = first; run < last; run++)
      body(run * run_length, std::min(n, (run + 1) * run_length), partial + run * count);
  });
  std::vector<double> sums(count);
  for (size_t run = 0; run < runs; run++)
    add_multiple(count, 1, partial + run * count, sums.data());
  return sums;
}

// y = x with field f multiplied by scales[f]. They may be the same array.
void scale_fields(In<double> scales, In<double> x, Out<double> y) {
  const size_t n = scales.size();
  REQUIRE(n && x.size() % n == 0 && y.size() == x.size());
  in_parallel(x.size() / n, run_length * runs_at_once, [&](size_t first, size_t last) {
    scale_columns(last - first, n, scales.data, &x[first * n], &y[first * n]);
  });
}
EXPORT(scale_fields)

// picked = all[rows]
void take_rows(In<int> rows, In<double, 2> all, Out<double> picked) {
  REQUIRE(picked.size() == rows.size() * all.columns);
  in_parallel(rows.size(), run_length * runs_at_once, [&](size_t first, size_t last) {
    REQUIRE(binding::within(&rows[first], last - first, 0, all.rows));
    gather_rows(&rows[first], last - first, all.columns, all.data, &picked[first * all.columns]);
  });
}
EXPORT(take_rows)

// all[rows] = picked, where no row repeats.
void put_rows(In<int> rows, In<double> picked, Out<double, 2> all) {
  REQUIRE(picked.size() == rows.size() * all.columns);
  in_parallel(rows.size(), run_length * runs_at_once, [&](size_t first, size_t last) {
    REQUIRE(binding::within(&rows[first], last - first, 0, all.rows));
    scatter_rows(&rows[first], last - first, all.columns, &picked[first * all.columns], all.data);
  });
}
EXPORT(put_rows)

// all[rows] += picked, where a row may repeat.
void add_rows(In<int> rows, In<double> picked, Out<double, 2> all) {
  REQUIRE(rows.within(0, all.rows) && picked.size() == rows.size() * all.columns);
  add_to_rows(rows.data, rows.size(), all.columns, picked.data, all.data);
}
EXPORT(add_rows)

// sum((weights * x)^2). If the weights are fewer than x's entries, they repeat.
double weighted_square(In<double> x, In<double> weights) {
  REQUIRE(x.size() == weights.size() || (weights.size() && x.size() % weights.size() == 0));
  const size_t n = x.size() == weights.size() ? 1 : weights.size();
  return sum_over_runs(x.size() / n, 1, [&](size_t first, size_t last, double* sum) {
    const size_t size = (last - first) * n;
    Scratch<double> scaled(size);
    if (x.size() == weights.size()) scale_columns(1, size, &weights[first], &x[first], scaled);
    else scale_columns(last - first, n, weights.data, &x[first * n], scaled);
    *sum = dot(size, scaled, scaled);
  })[0];
}
EXPORT(weighted_square)

// basis @ x
std::vector<double> inner_products(In<double, 2> basis, In<double> x) {
  REQUIRE(basis.columns == x.size());
  return sum_over_runs(x.size(), basis.rows, [&](size_t first, size_t last, double* sums) {
    for (size_t k = 0; k < basis.rows; k++)
      sums[k] = dot(last - first, basis[k] + first, &x[first]);
  });
}
EXPORT(inner_products)

// x += weights @ basis. Returns x @ x and x @ other, for the new x.
std::vector<double> add_combination(In<double> weights, In<double, 2> basis, Out<double> x,
                                    In<double> other) {
  REQUIRE(basis.rows == weights.size() && basis.columns == x.size() && other.size() == x.size());
  return sum_over_runs(x.size(), 2, [&](size_t first, size_t last, double* sums) {
    for (size_t k = 0; k < basis.rows; k++)
      add_multiple(last - first, weights[k], basis[k] + first, &x[first]);
    sums[0] = dot(last - first, &x[first], &x[first]);
    sums[1] = other.data == x.data ? sums[0] : dot(last - first, &x[first], &other[first]);
  });
}
EXPORT(add_combination)
