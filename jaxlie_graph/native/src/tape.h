// Runs a list of scalar instructions on a strip of rows, whose registers stay in cache.
#pragma once

#include "simd.h"

namespace jg {
namespace {

#define JG_VECTORS(code, expression)                                             \
  case code:                                                                     \
    JG_UNROLL for (int i = 0; i < lanes; i += S::lanes) {                        \
      [[maybe_unused]] const auto a = S::load(x + i), b = S::load(y + i),        \
                                  c = S::load(z + i);                            \
      S::store(out + i, expression);                                             \
    }                                                                            \
    break;

#define JG_SCALARS(code, function, ...)                                          \
  case code:                                                                     \
    for (int i = 0; i < strip.rows; ++i)                                         \
      out[i] = sizeof(T) == 4 ? T(__builtin_##function##f(__VA_ARGS__))          \
                              : T(__builtin_##function(__VA_ARGS__));            \
    break;

template <class T>
void run(const Strip<T>& strip) {
  using S = Simd<T>;
  constexpr int lanes = kRegisterBytes / sizeof(T);
  const typename S::Vector zero = {}, one = zero + 1;
  T* const registers = strip.registers;
  for (const Instruction *at = strip.code, *end = at + strip.length; at < end; ++at) {
    T* out = registers + at->target * lanes;
    if (at->op == kLoad) {  // a: the input, b: the element of its row
      const T* const* rows = strip.inputs + at->a * lanes;
      const Index element = at->b;
      JG_UNROLL for (int i = 0; i < lanes; ++i) out[i] = rows[i][element];
      continue;
    }
    if (at->op == kStore) {
      T* to = strip.outputs[at->a] + at->b;
      const int64_t stride = strip.output_widths[at->a];
      JG_UNROLL for (int i = 0; i < strip.rows; ++i) to[i * stride] = out[i];
      continue;
    }
    const T *x = registers + at->a * lanes, *y = registers + at->b * lanes,
            *z = registers + at->c * lanes;
    switch (at->op) {
      JG_VECTORS(kAdd, a + b)
      JG_VECTORS(kSub, a - b)
      JG_VECTORS(kMul, a * b)
      JG_VECTORS(kDiv, a / b)
      JG_VECTORS(kNeg, -a)
      JG_VECTORS(kMulAdd, a * b + c)
      JG_VECTORS(kMulSub, a * b - c)
      JG_VECTORS(kNegMulAdd, c - a * b)
      JG_VECTORS(kLess, a < b ? one : zero)
      JG_VECTORS(kLessEqual, a <= b ? one : zero)
      JG_VECTORS(kEqual, a == b ? one : zero)
      JG_VECTORS(kSelect, a != zero ? b : c)
      JG_VECTORS(kAbs, a <= zero ? zero - a : a)
      JG_SCALARS(kSqrt, sqrt, x[i])
      JG_SCALARS(kFloor, floor, x[i])
      JG_SCALARS(kRint, rint, x[i])
      JG_SCALARS(kSin, sin, x[i])
      JG_SCALARS(kCos, cos, x[i])
      JG_SCALARS(kTan, tan, x[i])
      JG_SCALARS(kAsin, asin, x[i])
      JG_SCALARS(kAcos, acos, x[i])
      JG_SCALARS(kAtan2, atan2, x[i], y[i])
      JG_SCALARS(kExp, exp, x[i])
      JG_SCALARS(kExpm1, expm1, x[i])
      JG_SCALARS(kLog, log, x[i])
      JG_SCALARS(kLog1p, log1p, x[i])
      JG_SCALARS(kTanh, tanh, x[i])
      JG_SCALARS(kPow, pow, x[i], y[i])
    }
  }
}

}  // namespace
}  // namespace jg
