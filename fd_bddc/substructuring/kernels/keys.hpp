// Hashing and sorting, by which equal things are recognised.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <vector>

#include "memory.hpp"

inline uint64_t mix(uint64_t hash, uint64_t value) {
  hash = (hash ^ value) * 0x9e3779b97f4a7c15;
  return hash ^ (hash >> 29);
}

// Round for use in a key. The offset keeps the fractions of a regular grid away from the jumps.
inline int64_t quantise(double x) { return int64_t(std::floor(x * (1 << 19) + 0.3183)); }

// A hash of the magnitudes of some numbers, which round-off will rarely change.
NOINLINE inline uint64_t rounded_hash(const double* x, size_t n) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (uint32_t i = 0; i < uint32_t(n); i++)
    sum += std::fabs(x[i]) * int(1024 + (i * i * 2654435761u >> 20));
  int exponent = 0;
  const int64_t digits = std::isfinite(sum) ? quantise(128 * std::frexp(sum, &exponent)) : 0;
  return mix(mix(n, digits), exponent);
}

NOINLINE inline uint64_t hash_of(const int* values, size_t n) {
  uint32_t sum = 0;
#pragma omp simd reduction(+ : sum)
  for (uint32_t i = 0; i < uint32_t(n); i++) sum += values[i] * (i * i * 2654435761u + i);
  return mix(n, sum);
}

// A key that sorts as the number does.
inline uint64_t ordered_key(double x) {
  uint64_t bits;
  std::memcpy(&bits, &x, sizeof bits);
  return bits >> 63 ? ~bits : bits | 1ull << 63;
}

struct Keyed {
  uint64_t key;
  int item;

  bool operator<(const Keyed& other) const {
    return key != other.key ? key < other.key : item < other.item;
  }
};

NOINLINE inline void sort_keyed(Keyed* first, Keyed* last) { std::sort(first, last); }

// Sort items by their keys. `key >> shift` must be below `buckets`, and should spread them evenly.
NOINLINE inline void bucket_sort(Keyed* items, int n, int shift, int buckets) {
  Scratch<int> start(buckets + 2);
  Scratch<Keyed> unsorted(n);
  std::fill_n<int*>(start, buckets + 2, 0);
  for (int i = 0; i < n; i++) start[((unsorted[i] = items[i]).key >> shift) + 2]++;
  for (int b = 0; b < buckets; b++) start[b + 2] += start[b + 1];
  for (int i = 0; i < n; i++) items[start[(unsorted[i].key >> shift) + 1]++] = unsorted[i];
  for (int b = 0; b < buckets; b++)
    if (start[b + 1] - start[b] > 1) sort_keyed(items + start[b], items + start[b + 1]);
}

// For each of n items, its *twin*: an earlier item that it matches, or else itself. Only items with
// the same hash are compared, and the hash zero is matched with nothing.
NOINLINE inline std::vector<int> find_twins(int n, Callback<uint64_t(int)> hash,
                                            Callback<bool(int, int)> matches) {
  constexpr int most_tries = 4;  // Missing a twin only costs time.
  Buffer<Keyed> items(n);
  in_parallel(n, 16, [&](size_t first, size_t last) {
    for (int i = first; i < int(last); i++) items[i] = {hash(i), i};
  });
  sort_keyed(items, items + n);
  std::vector<int> twins(n);
  int known[most_tries], count = 0;
  for (int place = 0; place < n; place++) {
    const auto [key, i] = items[place];
    if (!key || (place && key != items[place - 1].key)) count = 0;
    twins[i] = i;
    for (int k = 0; k < count && twins[i] == i; k++)
      if (matches(i, known[k])) twins[i] = known[k];
    if (twins[i] == i && count < most_tries) known[count++] = i;
  }
  return twins;
}
