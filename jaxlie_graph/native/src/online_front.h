// The dense step of the incremental factorisation: Cholesky of the first columns of a matrix.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstring>
#include <vector>

extern "C" const char* jaxlie_graph_instruction_set();

namespace jg::online {

// Columns are taken this many at a time, and a front's side is a multiple of it.
constexpr int kPanel = 4;
// A front with a longer side than the second is factored in blocks of so many columns.
constexpr int kBlock = 48, kLongestUnblocked = 96;

// A symmetric matrix, of which the lower triangle counts, in column-major order.
struct Front {
  double* numbers;
  int side;
  int pivots;                   // columns to eliminate; the others become their Schur complement
  const double* floor;          // [pivots] what each pivot must exceed
  bool is_semidefinite;         // a pivot that does not is then no failure, and its column is zero
  std::vector<double>* packed;  // scratch
};

#define JG_FRONT_INLINE inline __attribute__((always_inline))

// Some columns of L. Entry (row, k) is at first[row / kPanel * panel + row % kPanel + k * column].
struct Columns {
  const double* first;
  size_t panel, column;
  int count;

  const double* at(int row) const { return first + row / kPanel * panel + row % kPanel; }
};

// Take their products from R vectors of rows, in one panel of the front's columns.
template <int Lanes, int R>
JG_FRONT_INLINE void subtract_tile(const Front& front, Columns source, int row, int column) {
  typedef double Vector __attribute__((vector_size(8 * Lanes)));
  const size_t side = front.side;
  Vector sums[R][kPanel] = {};
  const double *lefts[R], *right = source.at(column);
  _Pragma("GCC unroll 4") for (int r = 0; r < R; ++r) lefts[r] = source.at(row + r * Lanes);
  for (size_t k = 0; k < source.count * source.column; k += source.column) {
    Vector left[R];
    _Pragma("GCC unroll 4") for (int r = 0; r < R; ++r)
      std::memcpy(&left[r], lefts[r] + k, sizeof(Vector));
    _Pragma("GCC unroll 4") for (int c = 0; c < kPanel; ++c) {
      _Pragma("GCC unroll 4") for (int r = 0; r < R; ++r) sums[r][c] += left[r] * right[k + c];
    }
  }
  double* const corner = front.numbers + column * side + row;
  _Pragma("GCC unroll 4") for (int c = 0; c < kPanel; ++c) {
    _Pragma("GCC unroll 4") for (int r = 0; r < R; ++r) {
      Vector old;
      std::memcpy(&old, corner + c * side + r * Lanes, sizeof old);
      old -= sums[r][c];
      std::memcpy(corner + c * side + r * Lanes, &old, sizeof old);
    }
  }
}

template <int Lanes>
JG_FRONT_INLINE void subtract_panel(const Front& front, Columns source, int column) {
  constexpr int kMost = Lanes == 4 ? 3 : 2;  // whose sums fill the registers
  int row = column;
  for (; row + kMost * Lanes <= front.side; row += kMost * Lanes)
    subtract_tile<Lanes, kMost>(front, source, row, column);
  if (kMost > 2 && row + 2 * Lanes <= front.side)
    subtract_tile<Lanes, 2>(front, source, row, column);
  else if (row < front.side)
    subtract_tile<Lanes, 1>(front, source, row, column);
}

// Returns the column whose pivot failed, or -1.
template <int Lanes>
JG_FRONT_INLINE int factor_panel(const Front& front, int first) {
  typedef double Vector __attribute__((vector_size(8 * Lanes), aligned(8), may_alias));
  const int side = front.side, below = first + kPanel;
  for (int j = first; j < below && j < front.pivots; ++j) {
    double* const column = front.numbers + size_t(j) * side;
    const bool is_usable = column[j] > front.floor[j];
    if (!is_usable && !front.is_semidefinite) return j;
    const double reciprocal = is_usable ? 1 / std::sqrt(column[j]) : 0;
    column[j] = reciprocal;
    for (int i = j + 1; i < below; ++i) column[i] *= reciprocal;
    for (int i = below; i < side; i += Lanes) *(Vector*)(column + i) *= reciprocal;
    for (int later = j + 1; later < below; ++later) {
      double* const target = front.numbers + size_t(later) * side;
      const double weight = column[later];
      for (int i = later; i < below; ++i) target[i] -= weight * column[i];
      for (int i = below; i < side; i += Lanes)
        *(Vector*)(target + i) -= weight * *(const Vector*)(column + i);
    }
  }
  return -1;
}

// Returns the column whose pivot failed, or -1. L's diagonal is left as its reciprocal.
// It is left-looking within a block of columns, and right-looking between blocks. A long front's
// columns are packed, so that a tile reads consecutive memory (Goto and van de Geijn, 2008).
template <int Lanes>
JG_FRONT_INLINE int eliminate_with(const Front& front) {
  const int side = front.side, pivots = front.pivots;
  const bool is_blocked = side > kLongestUnblocked;
  if (is_blocked) front.packed->resize(std::max(front.packed->size(), size_t(side) * kBlock));
  for (int start = 0, end; start < pivots; start = end) {
    end = is_blocked ? std::min(start + kBlock, pivots) : pivots;
    double* const block = front.numbers + size_t(start) * side;
    Columns source{block, kPanel, size_t(side), 0};
    if (is_blocked) source = {front.packed->data(), size_t(kPanel) * kBlock, kPanel, 0};
    for (int first = start; first < side; first += kPanel) {
      if (source.count) subtract_panel<Lanes>(front, source, first);
      if (first >= end) continue;
      if (const int failed = factor_panel<Lanes>(front, first); failed >= 0) return failed;
      source.count = std::min(first + kPanel, end) - start;
      for (int row = first + kPanel; is_blocked && row < side; row += kPanel)
        for (int k = first - start; k < source.count; ++k)
          std::memcpy(front.packed->data() + size_t(row) * kBlock + k * kPanel,
                      block + size_t(k) * side + row, kPanel * sizeof(double));
    }
  }
  return -1;
}

#if defined(__x86_64__)
__attribute__((target("avx2,fma"))) inline int eliminate_avx2(const Front& front) {
  return eliminate_with<4>(front);
}
#endif

inline int eliminate(const Front& front) {
#if defined(__x86_64__)
  static const bool wide = std::strncmp(jaxlie_graph_instruction_set(), "avx", 3) == 0;
  if (wide) return eliminate_avx2(front);
#endif
  return eliminate_with<2>(front);
}

}  // namespace jg::online
