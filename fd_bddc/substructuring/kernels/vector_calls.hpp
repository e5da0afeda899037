// Operations on vectors with a row of fields for each item, at which NumPy is slow.
#pragma once
#include "binding.hpp"
#include "blocks.hpp"

// y = x with each field multiplied by its factor. They may be the same array.
void scale_fields(In<double> factors, In<double> x, Out<double> y) {
  REQUIRE(factors.size() && x.size() % factors.size() == 0 && y.size() == x.size());
  with_fields(factors.size(), [&](auto nc) {
    double factor[nc];
    std::copy_n(factors.data, int(nc), factor);
    for (size_t i = 0; i < x.size(); i += nc)
      for (int f = 0; f < nc; f++) y[i + f] = factor[f] * x[i + f];
  });
}
EXPORT(scale_fields)

// picked = all[rows]
void take_rows(In<int> rows, In<double, 2> all, Out<double> picked) {
  REQUIRE(rows.within(0, all.rows) && picked.size() == rows.size() * all.columns);
  gather_rows(rows.data, rows.size(), all.columns, all.data, picked.data);
}
EXPORT(take_rows)

// all[rows] = picked
void put_rows(In<int> rows, In<double> picked, Out<double, 2> all) {
  REQUIRE(rows.within(0, all.rows) && picked.size() == rows.size() * all.columns);
  scatter_rows(rows.data, rows.size(), all.columns, picked.data, all.data);
}
EXPORT(put_rows)

// all[rows] += picked, where a row may repeat.
void add_rows(In<int> rows, In<double> picked, Out<double, 2> all) {
  REQUIRE(rows.within(0, all.rows) && picked.size() == rows.size() * all.columns);
  with_fields(all.columns, [&](auto nc) {
    for (size_t i = 0; i < rows.size(); i++)
      for (int f = 0; f < nc; f++) all.data[size_t(rows[i]) * nc + f] += picked[i * nc + f];
  });
}
EXPORT(add_rows)

// The sum of the squares of x times the weights, which repeat if they are fewer.
double weighted_square(In<double> x, In<double> weights) {
  REQUIRE(x.size() == weights.size() || (weights.size() && x.size() % weights.size() == 0));
  double sum = 0;
  with_fields(weights.size(), [&](auto n) {
    for (size_t first = 0; first < x.size(); first += n)
#pragma omp simd reduction(+ : sum)
      for (int i = 0; i < n; i++) sum += (x[first + i] * weights[i]) * (x[first + i] * weights[i]);
  });
  return sum;
}
EXPORT(weighted_square)
