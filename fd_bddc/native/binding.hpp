// The boundary between Python and C++.
//
// An entry point is an ordinary function, followed by `EXPORT(its_name)`. Its C++ signature is its
// only declaration: Python reads it from the library, and checks each call against it.
//
//   parameter          Python passes
//   In<T, N>           an array with N axes, converted to T if that loses nothing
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
#include <stdexcept>
#include <string>
#include <type_traits>
#include <typeinfo>
#include <utility>
#include <vector>

#define REQUIRE(condition) \
  ((condition) ? void() : throw std::invalid_argument("its arguments fail " #condition))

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
  bool within(int64_t low, int64_t high) const {
    int least = INT32_MAX, most = INT32_MIN;
    for (int entry : *this) least = std::min(least, entry), most = std::max(most, entry);
    return size() == 0 || (low <= least && most < high);
  }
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
constexpr int message_size = 256;

template <class T>
std::string dtype() {
  static_assert(std::is_same_v<T, bool> || std::is_same_v<T, int> || std::is_same_v<T, double>);
  return std::is_same_v<T, bool> ? "bool" : std::is_same_v<T, int> ? "int32" : "float64";
}

// For each C++ type: its word in a signature, and how it is read from a Value or written to one.
template <class T>
struct Type {
  static std::string word() { return "number:" + dtype<T>(); }
  static T read(const Value& value) { return T(value.number); }
  static void write(T number, Value& value) { value.number = number; }
};

template <>
struct Type<void> {
  static std::string word() { return "nothing:"; }
};

template <class T, int Axes>
struct Type<Array<T, Axes>> {
  static std::string word() {
    return (std::is_const_v<T> ? "in:" : "out:") + dtype<std::remove_const_t<T>>() + ":" +
           std::to_string(Axes);
  }
  static Array<T, Axes> read(const Value& value) {
    return {static_cast<T*>(value.address), value.rows, value.columns};
  }
};

template <class T>
struct Type<T&> {
  static std::string word() { return std::string("object:") + typeid(T).name(); }
  static T& read(const Value& value) { return *static_cast<T*>(value.address); }
};

template <class T>
struct Type<std::unique_ptr<T>> {
  static std::string word() { return Type<T&>::word(); }
  static void write(std::unique_ptr<T> object, Value& value) {
    value.address = value.owner = object.release();
    value.destroy = [](void* owner) { delete static_cast<T*>(owner); };
  }
};

template <class T>
struct Type<std::vector<T>> {
  static std::string word() { return "vector:" + dtype<T>(); }
  static void write(std::vector<T> vector, Value& value) {
    auto kept = std::make_unique<std::vector<T>>(std::move(vector));
    T* entries = kept->data();
    value.rows = kept->size();
    Type<decltype(kept)>::write(std::move(kept), value);
    value.address = entries;
  }
};

// The words for the result and then for each parameter, with spaces between them.
template <class Result, class... Parameters>
std::string signature(Result (*)(Parameters...)) {
  return (Type<Result>::word() + ... + (" " + Type<Parameters>::word()));
}

template <class Result, class... Parameters, size_t... I>
void unpack(Result (*function)(Parameters...), Value* values, std::index_sequence<I...>) {
  if constexpr (std::is_void_v<Result>) function(Type<Parameters>::read(values[I + 1])...);
  else Type<Result>::write(function(Type<Parameters>::read(values[I + 1])...), values[0]);
}

// `values` has room for the result, and then holds the arguments.
template <class Result, class... Parameters>
Outcome call(Result (*function)(Parameters...), Value* values, char* message) noexcept {
  try {
    unpack(function, values, std::index_sequence_for<Parameters...>());
    return returned;
  } catch (const std::bad_alloc&) {
    return out_of_memory;
  } catch (const std::exception& error) {
    std::snprintf(message, message_size, "%s", error.what());
    return dynamic_cast<const std::invalid_argument*>(&error) ? bad_argument : other_exception;
  } catch (...) {
    return other_exception;
  }
}

}  // namespace binding

#define EXPORT(name)                                                  \
  extern "C" const char* signature_of_##name() {                      \
    static const std::string signature = binding::signature(name);    \
    return signature.c_str();                                         \
  }                                                                   \
  extern "C" int call_##name(binding::Value* values, char* message) { \
    return binding::call(name, values, message);                      \
  }
