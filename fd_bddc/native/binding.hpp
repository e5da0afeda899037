// The boundary between Python and C++.
//
// An entry point is an ordinary function, followed by `EXPORT(its_name)`. Its C++ signature is its
// only declaration: Python reads it from the library, and checks each call against it.
//
//   parameter          Python passes
//   In<T, N>           an array with N axes, or `one_or_two`, converted to T if that loses nothing
//   Out<T, N>          a writable, contiguous array of exactly T with N axes
//   int, bool, double  a number
//   Class&             what an entry point returned as a std::unique_ptr<Class>
//
// It may return nothing, a number, a std::vector of numbers, or a std::unique_ptr. It checks the
// sizes of its arrays with `REQUIRE`. Any exception is raised again in Python.
#pragma once
#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <memory>
#include <type_traits>
#include <typeinfo>
#include <utility>
#include <vector>

#include "threads.hpp"

namespace binding {

struct BadArgument {
  const char* message;
};

[[noreturn]] __attribute__((noinline)) inline void refuse(const char* message) {
  throw BadArgument{message};
}

__attribute__((noinline)) inline bool within(const int* first, size_t n, int64_t low,
                                             int64_t high) {
  int least = INT32_MAX, most = INT32_MIN;
#pragma omp simd reduction(min : least) reduction(max : most)
  for (size_t i = 0; i < n; i++) {
    least = first[i] < least ? first[i] : least;
    most = first[i] > most ? first[i] : most;
  }
  return n == 0 || (low <= least && most < high);
}

}  // namespace binding

#define REQUIRE(condition) \
  ((condition) ? void() : binding::refuse("its arguments fail " #condition))

#define VISIBLE extern "C" __attribute__((visibility("default")))

// The `Axes` of an array that is a vector, or has one in each column.
constexpr int one_or_two = 0;

// A view of a contiguous, row-major array with one or two axes.
template <class T, int Axes>
struct Array {
  T* data;
  size_t rows, columns;  // An array with one axis has one column.

  size_t size() const { return rows * columns; }
  T* begin() const { return data; }
  T* end() const { return data + size(); }

  // An entry, or with two axes the start of a row.
  decltype(auto) operator[](size_t i) const {
    if constexpr (Axes == 1) return (data[i]);
    else return data + i * columns;
  }

  // Whether all entries lie in [low, high), as indices must.
  bool within(int64_t low, int64_t high) const { return binding::within(data, size(), low, high); }
};

template <class T, int Axes = 1>
using In = Array<const T, Axes>;
template <class T, int Axes = 1>
using Out = Array<T, Axes>;

namespace binding {

// One argument, or a result. `_Value` in __init__.py has the same layout.
struct Value {
  void* address;
  size_t rows, columns;
  double number;
  void* owner;  // of a result's memory, which Python frees by calling `destroy`
  void (*destroy)(void*);
};

enum Outcome { returned, bad_argument, out_of_memory, other_exception };
constexpr int message_size = 256, most_words = 24;

// Describes a parameter, or a result. `_Word` in __init__.py has the same layout.
struct Word {
  const char *kind, *detail;
  int axes;
};

template <class T>
constexpr const char* dtype() {
  static_assert(std::is_same_v<T, bool> || std::is_same_v<T, int> || std::is_same_v<T, double>);
  return std::is_same_v<T, bool> ? "bool" : std::is_same_v<T, int> ? "int32" : "float64";
}

// For each C++ type: its word in a signature, and how it is read from a Value or written to one.
template <class T>
struct Type {
  static constexpr Word word() { return {"number", dtype<T>(), 0}; }
  static T read(const Value& value) { return T(value.number); }
  static void write(T number, Value& value) { value.number = number; }
};

template <>
struct Type<void> {
  static constexpr Word word() { return {"nothing", "", 0}; }
};

template <class T, int Axes>
struct Type<Array<T, Axes>> {
  static constexpr Word word() {
    return {std::is_const_v<T> ? "in" : "out", dtype<std::remove_const_t<T>>(), Axes};
  }
  static Array<T, Axes> read(const Value& value) {
    return {static_cast<T*>(value.address), value.rows, value.columns};
  }
};

template <class T>
struct Type<T&> {
  static Word word() { return {"object", typeid(T).name(), 0}; }
  static T& read(const Value& value) { return *static_cast<T*>(value.address); }
};

template <class T>
struct Type<std::unique_ptr<T>> {
  static Word word() { return Type<T&>::word(); }
  static void write(std::unique_ptr<T> object, Value& value) {
    value.address = value.owner = object.release();
    value.destroy = [](void* owner) { delete static_cast<T*>(owner); };
  }
};

template <class T>
struct Type<std::vector<T>> {
  static constexpr Word word() { return {"vector", dtype<T>(), 1}; }
  static void write(std::vector<T> vector, Value& value) {
    auto kept = new std::vector<T>(std::move(vector));
    value = {kept->data(), kept->size(), 1, 0, kept,
             [](void* owner) { delete static_cast<std::vector<T>*>(owner); }};
  }
};

// Write the words for the result and then for each parameter. Returns how many there are.
template <class Result, class... Parameters>
int signature(Result (*)(Parameters...), Word* words) {
  static_assert(sizeof...(Parameters) < most_words);
  *words++ = Type<Result>::word();
  ((*words++ = Type<Parameters>::word()), ...);
  return 1 + sizeof...(Parameters);
}

template <class Result, class... Parameters, size_t... I>
void unpack(Result (*function)(Parameters...), Value* values, std::index_sequence<I...>) {
  if constexpr (std::is_void_v<Result>) function(Type<Parameters>::read(values[I + 1])...);
  else Type<Result>::write(function(Type<Parameters>::read(values[I + 1])...), values[0]);
}

// `values` has room for the result, and then holds the arguments.
template <class Result, class... Parameters>
void unpack(Result (*function)(Parameters...), Value* values) {
  unpack(function, values, std::index_sequence_for<Parameters...>());
}

// Call a function that `EXPORT` has made, which may use so many threads.
VISIBLE int call_guarded(void (*function)(Value*), Value* values, int thread_count,
                         char* message) noexcept {
  threads::count = thread_count;
  try {
    function(values);
    return returned;
  } catch (const std::bad_alloc&) {
    return out_of_memory;
  } catch (const BadArgument& error) {
    std::snprintf(message, message_size, "%s", error.message);
    return bad_argument;
  } catch (const std::exception& error) {
    std::snprintf(message, message_size, "%s", error.what());
    return other_exception;
  }
}

}  // namespace binding

#define EXPORT(name)                                         \
  VISIBLE int signature_of_##name(binding::Word* words) {    \
    return binding::signature(name, words);                  \
  }                                                          \
  VISIBLE void call_##name(binding::Value* values) { binding::unpack(name, values); }
