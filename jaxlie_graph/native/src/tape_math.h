// Elementary functions of whole vectors, to about two ulps. Rare arguments go to libm lane by lane.
#pragma once

#include "simd.h"

namespace jg {
namespace {

#define JG_LIBM(function, ...) \
  (sizeof(T) == 4 ? T(__builtin_##function##f(__VA_ARGS__)) : T(__builtin_##function(__VA_ARGS__)))

// Taylor coefficients in x², after the leading term of sin(x) / x, cos(x) and atan(x) / x; and
// those in x of (exp(x) - 1 - x) / x².
struct Series {
  static constexpr int kTerms = 12;
  double sine[kTerms] = {}, cosine[kTerms] = {}, arctangent[kTerms] = {}, exponential[kTerms] = {};
  constexpr Series() {
    double factorial = 1, sign = -1;
    for (int k = 0; k < kTerms; ++k, sign = -sign) {
      exponential[k] = (k ? exponential[k - 1] : 1) / (k + 2);
      cosine[k] = sign / (factorial *= 2 * k + 2);
      sine[k] = sign / (factorial *= 2 * k + 3);
      arctangent[k] = sign / (2 * k + 3);
    }
  }
};
constexpr Series kSeries;

template <class T>
struct Math {
  using S = Simd<T>;
  using Vector = typename S::Vector;
  using Bits = decltype(Vector{} < Vector{});
  static constexpr bool single = sizeof(T) == 4;
  // From here on, every number is whole.
  static constexpr T kWhole = single ? 0x1p23 : 0x1p52;

  static JG_INLINE Vector all(T x) { return x - Vector{}; }
  static JG_INLINE Bits sign_of(Vector x) { return (Bits)x & (Bits)all(-0.0); }
  static JG_INLINE Vector abs(Vector x) { return (Vector)((Bits)x ^ sign_of(x)); }
  static JG_INLINE Vector copysign(Vector x, Vector y) { return (Vector)((Bits)abs(x) | sign_of(y)); }

  static JG_INLINE bool any(Vector x) {
    uint64_t words[kVectorBytes / 8], found = 0;
    __builtin_memcpy(words, &x, sizeof x);
    JG_UNROLL for (uint64_t word : words) found |= word;
    return found;
  }

  // NaN if either is, and -0 counts as less than 0.
  static JG_INLINE Vector max(Vector a, Vector b) {
    const Vector tied = a == b ? (Vector)((Bits)a & (Bits)b) : a + b;
    const Vector second = a < b ? b : tied;
    return b < a ? a : second;
  }

  static JG_INLINE Vector sqrt(Vector x) {
    T lanes[S::lanes];  // compilers make one instruction of this loop
    S::store(lanes, x);
    for (int k = 0; k < S::lanes; ++k) lanes[k] = JG_LIBM(sqrt, lanes[k]);
    return S::load(lanes);
  }

  static JG_INLINE Vector rint(Vector x) {
    const Vector size = abs(x);
    return size < kWhole ? copysign((size + kWhole) - kWhole, x) : x;
  }

  static JG_INLINE Vector floor(Vector x) {
    const Vector nearest = rint(x);
    return x < nearest ? nearest - 1 : nearest;
  }

  template <int terms>
  static JG_INLINE Vector horner(const double* coefficients, Vector x) {
    Vector sum = all(coefficients[terms - 1]);
    JG_UNROLL for (int k = terms - 2; k >= 0; --k) sum = sum * x + T(coefficients[k]);
    return sum;
  }

  // x - quarters π/2. The first two parts of π/2 have 33 bits, so their multiples are exact.
  static JG_INLINE Vector reduce(Vector x, Vector quarters) {
    constexpr double first = 0x1.921fb544p0, second = 0x1.0b4611a6p-34, third = 0x1.3198a2e037073p-69;
    if constexpr (single) {
      typedef double Wide __attribute__((vector_size(2 * kVectorBytes)));
      const Wide k = __builtin_convertvector(quarters, Wide);
      const Wide rest = __builtin_convertvector(x, Wide) - k * first - k * (second + third);
      return __builtin_convertvector(rest, Vector);
    } else {
      const Vector coarse = x - quarters * first, step = quarters * second, rest = coarse - step;
      return rest + (((coarse - rest) - step) - quarters * third);
    }
  }

  template <bool cosine>
  static JG_INLINE Vector wave(Vector x) {
    constexpr T kLargest = 1e5;  // keeps the number of quarter turns within 20 bits
    constexpr T kQuartersPerRadian = 0.6366197723675814;
    const Vector size = abs(x), shifted = size * kQuartersPerRadian + kWhole;
    const Vector r = reduce(size, shifted - kWhole), square = r * r;
    const Vector odd = r + r * square * horner<single ? 4 : 8>(kSeries.sine, square);
    const Vector even = 1 + square * horner<single ? 5 : 8>(kSeries.cosine, square);
    const Bits quadrant = ((Bits)shifted & 3) + int(cosine);
    Vector y = (quadrant & 1) != 0 ? even : odd;
    y = (quadrant & 2) != 0 ? -y : y;
    if (!cosine) y = (Vector)((Bits)y ^ sign_of(x));
    if (any(size <= kLargest ? Vector{} : all(1)))
      for (int k = 0; k < S::lanes; ++k)
        if (!(size[k] <= kLargest)) y[k] = cosine ? JG_LIBM(cos, x[k]) : JG_LIBM(sin, x[k]);
    return y;
  }

  static constexpr int kFractionBits = single ? 23 : 52;
  // log 2 in two parts. The first is so short that its multiples by an exponent are exact.
  static constexpr T kLog2High = single ? 0x1.62e4p-1 : 0x1.62e42feep-1;
  static constexpr T kLog2Low = single ? 0x1.7f7d1cf79abcap-20 : 0x1.a39ef35793c76p-33;

  // exp(x) = 2ᵏ exp(r), where |r| is at most half of log 2 (Cody and Waite, 1980).
  template <bool minus_one>
  static JG_INLINE Vector exponential(Vector x) {
    constexpr T kLargest = single ? 87 : 708;  // within which 2ᵏ is a normal number
    constexpr T kShift = 1.5 * kWhole, kBias = single ? 127 : 1023;
    const Vector shifted = x * T(1.4426950408889634) + (kShift + kBias), k = shifted - (kShift + kBias);
    const Vector r = (x - k * kLog2High) - k * kLog2Low;
    const Vector rest = r + r * r * horner<single ? 7 : 12>(kSeries.exponential, r);
    const Vector scale = (Vector)(((Bits)shifted & (single ? 255 : 2047)) << kFractionBits);
    Vector y = minus_one ? copysign(scale * rest + (scale - 1), x) : scale * (1 + rest);
    if (any(abs(x) <= kLargest ? Vector{} : all(1)))
      for (int j = 0; j < S::lanes; ++j)
        if (!(abs(x)[j] <= kLargest)) y[j] = minus_one ? JG_LIBM(expm1, x[j]) : JG_LIBM(exp, x[j]);
    return y;
  }

  static JG_INLINE Vector tanh(Vector x) {
    constexpr T kSaturated = 20;  // from here on it rounds to one
    const Vector size = abs(x), grown = exponential<true>(2 * (size > kSaturated ? all(kSaturated) : size));
    return copysign(grown / (grown + 2), x);
  }

  // log(2ᵏ m) = k log 2 + 2 atanh((m - 1) / (m + 1)), with m between √½ and √2.
  template <bool plus_one>
  static JG_INLINE Vector logarithm(Vector x) {
    constexpr T kLargest = single ? 0x1p126 : 0x1p1022, kSmallest = 1 / kLargest, kShift = 1.5 * kWhole;
    const Vector given = plus_one ? x + 1 : x, one = all(1);
    const Vector bounded = given <= kLargest ? given : one, whole = bounded >= kSmallest ? bounded : one;
    const Bits above = (Bits)whole - (Bits)all(0.7071067811865476), fraction = (Bits)all(kSmallest) - 1;
    const Vector k = (Vector)((above >> kFractionBits) + (Bits)all(kShift)) - kShift;
    const Vector f = (Vector)((Bits)whole - (above & ~fraction)) - 1, s = f / (2 + f), square = -s * s;
    const Vector tail = 2 * square * horner<single ? 5 : 11>(kSeries.arctangent, square);
    const Vector lost = plus_one ? (x - (whole - 1)) / whole : Vector{};  // in rounding 1 + x
    Vector y = k * kLog2High + (f - (s * (f - tail) - (k * kLog2Low + lost)));
    if (plus_one) y = copysign(y, x);
    if (any(whole == given ? Vector{} : one))
      for (int j = 0; j < S::lanes; ++j)
        if (whole[j] != given[j]) y[j] = plus_one ? JG_LIBM(log1p, x[j]) : JG_LIBM(log, x[j]);
    return y;
  }

  // A constant as its nearest T and the remainder, from its nearest double and that remainder.
  struct Split {
    T high, low;
    constexpr Split(double value, double rest) : high(value), low((value - T(value)) + rest) {}
  };

  // In the first octant, atan(t) = atan(c) + atan((t - c) / (1 + t c)) with c the nearest half.
  static JG_INLINE Vector atan2(Vector y, Vector x) {
    constexpr Split half(0x1.dac670561bb4fp-2, 0x1.a2b7f222f65e2p-56);     // atan(1/2)
    constexpr Split eighth(0x1.921fb54442d18p-1, 0x1.1a62633145c07p-55);   // π/4
    constexpr T kLargest = single ? 0x1p100 : 0x1p1000, kSmallest = 1 / kLargest;
    const Vector zero = {}, rise = abs(y), run = abs(x);
    const Vector near = run < rise ? run : rise, far = run < rise ? rise : run;
    const auto by_centre = [&](T at_half, T at_one) {
      const Vector beyond = near < T(0.75) * far ? all(at_half) : all(at_one);
      return near < T(0.25) * far ? zero : beyond;
    };
    const Vector centre = by_centre(0.5, 1);
    const Vector u = (near - centre * far) / (far + centre * near), square = u * u;
    const Vector tail = u * square * horner<single ? 5 : 12>(kSeries.arctangent, square);
    Vector angle = by_centre(half.high, eighth.high) + (u + (tail + by_centre(half.low, eighth.low)));
    angle = run < rise ? 2 * eighth.high - (angle - 2 * eighth.low) : angle;
    angle = x < zero ? 4 * eighth.high - (angle - 4 * eighth.low) : angle;
    angle = copysign(angle, y);
    const Vector size = rise + run, tiny = size >= kSmallest ? zero : all(1);
    const Vector rare = size <= kLargest ? tiny : all(1);
    if (any(rare))
      for (int k = 0; k < S::lanes; ++k)
        if (rare[k] != 0) angle[k] = JG_LIBM(atan2, y[k], x[k]);
    return angle;
  }
};

}  // namespace
}  // namespace jg
