// Vectors of numbers and of flags. Compilers make poor code for the way from bytes to lanes.
#pragma once

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "simd.h"

namespace jg::bytecode {
namespace {

using Flag = uint8_t;

template <class T, int N>
struct VectorOf {
  typedef T Type __attribute__((vector_size(N * sizeof(T))));
};
template <class T, int N>
using Lanes = typename VectorOf<T, N>::Type;

// The same bytes, cut off or filled with zeros.
template <class To, class From>
JG_INLINE To recast(From from) {
  To to = {};
  __builtin_memcpy(&to, &from, sizeof to < sizeof from ? sizeof to : sizeof from);
  return to;
}

template <class V>
JG_INLINE V load(const char* at) {
  V v;
  __builtin_memcpy(&v, at, sizeof v);
  return v;
}

template <class V>
JG_INLINE void store(char* at, V v) { __builtin_memcpy(at, &v, sizeof v); }

#if defined(__AVX512BW__)
constexpr bool kHasPartialVectors = true;

// Fewer bytes than a vector has. The others are not touched.
template <class V>
JG_INLINE V load(const char* at, int64_t bytes) {
  const uint64_t mask = (uint64_t{1} << bytes) - 1;
  if constexpr (sizeof(V) == 64) return V(_mm512_maskz_loadu_epi8(mask, at));
  else if constexpr (sizeof(V) == 32) return V(_mm256_maskz_loadu_epi8(mask, at));
  else return recast<V>(_mm_maskz_loadu_epi8(mask, at));
}

template <class V>
JG_INLINE void store(char* at, V v, int64_t bytes) {
  const uint64_t mask = (uint64_t{1} << bytes) - 1;
  if constexpr (sizeof(V) == 64) _mm512_mask_storeu_epi8(at, mask, __m512i(v));
  else if constexpr (sizeof(V) == 32) _mm256_mask_storeu_epi8(at, mask, __m256i(v));
  else if constexpr (sizeof(V) == 16) _mm_mask_storeu_epi8(at, mask, __m128i(v));
  else _mm_mask_storeu_epi8(at, mask, _mm_cvtsi64_si128(recast<int64_t>(v)));
}
#else
constexpr bool kHasPartialVectors = false;
template <class V> V load(const char*, int64_t);
template <class V> void store(char*, V, int64_t);
#endif

// As integers that fill a vector.
template <int N>
JG_INLINE auto widened(Lanes<Flag, N> flags) {
  using Wide = decltype(Lanes<float, kVectorBytes / 4>{} < 0);
  using Wider = decltype(Lanes<double, kVectorBytes / 8>{} < 0);
  constexpr bool is_wider = N == kVectorBytes / 8;
#if defined(__AVX2__)
  __m128i bytes;
  if constexpr (N == 16) bytes = __m128i(flags);
  else bytes = _mm_cvtsi64_si128(recast<int64_t>(flags));
#endif
  if constexpr (N == kVectorBytes) return flags;
#if defined(__AVX512F__)
  else if constexpr (is_wider) return Wider(_mm512_cvtepu8_epi64(bytes));
  else return Wide(_mm512_cvtepu8_epi32(bytes));
#elif defined(__AVX2__)
  else if constexpr (is_wider) return Wider(_mm256_cvtepu8_epi64(bytes));
  else return Wide(_mm256_cvtepu8_epi32(bytes));
#else
  else if constexpr (is_wider) return __builtin_convertvector(flags, Wider);
  else return __builtin_convertvector(flags, Wide);
#endif
}

// Of a comparison, whose lanes are all ones or all zeros.
template <int N, class Mask>
JG_INLINE Lanes<Flag, N> narrowed(Mask mask) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  if constexpr (N < kVectorBytes) {
    const uint64_t bits = N == 4 ? _mm256_movemask_pd(__m256d(mask)) : _mm256_movemask_ps(__m256(mask));
    const auto spread = [](uint64_t four) { return (four * 0x00204081) & 0x01010101; };
    return recast<Lanes<Flag, N>>(spread(bits & 15) | spread(bits >> 4) << 32);
  }
#endif
  return __builtin_convertvector(mask, Lanes<Flag, N>) & 1;
}

}  // namespace
}  // namespace jg::bytecode
