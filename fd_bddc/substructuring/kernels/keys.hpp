// Hashing and sorting, by which equal subdomains are recognised.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <vector>

inline uint64_t mix(uint64_t hash, uint64_t value) {
  hash = (hash ^ value) * 0x9e3779b97f4a7c15;
  return hash ^ (hash >> 29);
}

// Round for use in a key. The offset keeps the fractions of a regular grid away from the jumps.
inline int64_t quantise(double x) { return int64_t(std::floor(x * (1 << 19) + 0.3183)); }

// Mix in a sum's leading digits, which round-off will rarely change.
inline uint64_t mix_rounded(uint64_t hash, double sum) {
  int exponent = 0;
  if (std::isfinite(sum)) hash = mix(hash, quantise(128 * std::frexp(sum, &exponent)));
  return mix(hash, exponent);
}

// Irregular weights for such a sum.
inline int hash_weight(uint32_t i) { return 1024 + (i * i * 2654435761u >> 20); }

template <class Integer>
uint64_t hash_of(const std::vector<Integer>& values) {
  uint32_t sum = 0;
  for (uint32_t i = 0; i < values.size(); i++) sum += values[i] * (i * i * 2654435761u + i);
  return mix(values.size(), sum);
}

using Keyed = std::vector<std::pair<uint64_t, int>>;

// Sort items whose keys' bits from `shift` on spread them over this many buckets.
inline void bucket_sort(Keyed& items, int shift, int buckets) {
  std::vector<int> start(buckets + 2);
  for (auto& item : items) start[(item.first >> shift) + 2]++;
  std::partial_sum(start.begin(), start.end(), start.begin());
  Keyed sorted(items.size());
  for (auto& item : items) sorted[start[(item.first >> shift) + 1]++] = item;
  for (int b = 0; b < buckets; b++)
    if (start[b + 1] - start[b] > 1)
      std::sort(sorted.data() + start[b], sorted.data() + start[b + 1]);
  items.swap(sorted);
}
