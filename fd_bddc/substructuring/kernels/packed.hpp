// A list of indices in little space. Those of a subdomain nearly always fit into 16 bits.
#pragma once
#include <cstdint>
#include <cstring>

#include "memory.hpp"

class Packed {
  Buffer<uint16_t> halves;  // the low ones, and then the high ones unless these are all zero
  size_t length = 0;

 public:
  Packed() = default;

  NOINLINE Packed(const int* values, size_t n) : length(n) {
    int bits = 0;
#pragma omp simd reduction(| : bits)
    for (size_t i = 0; i < n; i++) bits |= values[i];
    uint16_t* to = halves = Buffer<uint16_t>(bits >> 16 ? 2 * n : n);
#pragma omp simd
    for (size_t i = 0; i < n; i++) to[i] = values[i];
    for (size_t i = n; i < halves.size(); i++) to[i] = values[i - n] >> 16;
  }

  size_t size() const { return length; }

  NOINLINE int* unpack(int* values) const {
    const uint16_t* from = halves;
    const size_t n = length;
#pragma omp simd
    for (size_t i = 0; i < n; i++) values[i] = from[i];
    for (size_t i = n; i < halves.size(); i++) values[i - n] |= from[i] << 16;
    return values;
  }

  bool operator==(const Packed& other) const {
    return length == other.length && halves.size() == other.halves.size() &&
           (!length || !std::memcmp(halves, other.halves, 2 * halves.size()));
  }
};

struct Unpacked : Scratch<int> {
  explicit Unpacked(const Packed& packed) : Scratch(packed.size()) { packed.unpack(*this); }
};
