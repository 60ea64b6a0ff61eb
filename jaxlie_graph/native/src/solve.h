// What a finished factor gives: solutions, and the entries of the inverse on its own pattern.
#pragma once

#include "simd.h"

namespace jg {
namespace {

// Call `visit(offset in the caller's vector, row of the panel)` for the panel's scalar rows.
template <class Visit>
JG_INLINE void each_row(const Plan& p, Index s, Visit visit) {
  Index row = 0;
  const auto block = [&](Index b) {
    for (Index j = 0, at = p.source[b], n = p.size(b); j < n; ++j) visit(at + j, row++);
  };
  for (Index b = p.first[s]; b < p.first[s + 1]; ++b) block(b);
  for (Index e = p.row_start[s]; e < p.row_start[s + 1]; ++e) block(p.rows[e]);
}

// x ← L₁₁⁻ᵀ x for the triangle on top of a panel.
template <class T>
JG_INLINE void back_substitute(const T* panel, int64_t ld, Index width, T* x) {
  for (Index j = width - 1; j >= 0; --j) {
    const T value = x[j] *= panel[j * ld + j];
    for (Index k = 0; k < j; ++k) x[k] -= panel[k * ld + j] * value;
  }
}

// `local` holds the tallest panel's rows.
template <class T>
void solve(const Plan& p, const T* factor, const T* rhs, T* x, T* local) {
  using S = Simd<T>;
  __builtin_memset(x, 0, sizeof(T) * p.vector_size);
  for (Index b = 0; b < p.blocks; ++b)
    for (Index j = p.source[b]; j < p.source[b] + p.size(b); ++j) x[j] = rhs[j];

  for (Index s = 0; s < p.supernodes; ++s) {
    const T* panel = factor + p.panel[s];
    const int64_t ld = p.height[s];
    const Index width = p.width(s);
    Index row = 0;
    for (Index b = p.first[s]; b < p.first[s + 1]; ++b)
      for (Index j = 0; j < p.size(b); ++j) local[row++] = x[p.source[b] + j];
    for (Index j = 0; j < width; ++j) {
      const T value = local[j] *= panel[j * ld + j];
      for (Index i = j + 1; i < width; ++i) local[i] -= panel[j * ld + i] * value;
    }
    for (Index i = width; i < ld; i += S::lanes) {
      typename S::Vector sum = {};
      for (Index j = 0; j < width; ++j) sum += S::load(panel + j * ld + i) * local[j];
      S::store(local + i, sum);
    }
    each_row(p, s, [&](Index at, Index i) { x[at] = i < width ? local[i] : x[at] - local[i]; });
  }

  for (Index s = p.supernodes - 1; s >= 0; --s) {
    const T* panel = factor + p.panel[s];
    const int64_t ld = p.height[s];
    const Index width = p.width(s);
    each_row(p, s, [&](Index at, Index i) { local[i] = x[at]; });
    for (Index j = 0; j < width; ++j)
      local[j] -= S::dot(panel + j * ld + width, local + width, ld - width);
    back_substitute(panel, ld, width, local);
    Index row = 0;
    for (Index b = p.first[s]; b < p.first[s + 1]; ++b)
      for (Index j = 0; j < p.size(b); ++j) x[p.source[b] + j] = local[row++];
  }
}

// Copy the inverse's entries among the rows below supernode `s` into a full n × n matrix.
template <class T>
void gather_below(const Plan& p, Index s, const T* inverse, int64_t n, const Scratch<T>& work) {
  Index current = -1, column = 0;
  for (Index e = p.row_start[s]; e < p.row_start[s + 1]; column += p.size(p.rows[e++])) {
    const Index block = p.rows[e], t = p.owner[block];
    if (t != current) {
      Index row = 0;
      for (Index b = p.first[t]; b < p.first[t + 1]; row += p.size(b++)) work.place[b] = row;
      for (Index k = p.row_start[t]; k < p.row_start[t + 1]; row += p.size(p.rows[k++]))
        work.place[p.rows[k]] = row;
      current = t;
    }
    const int64_t ld = p.height[t];
    const T* source = inverse + p.panel[t] + work.place[block] * ld;
    for (Index k = e, row = column; k < p.row_start[s + 1]; row += p.size(p.rows[k++]))
      for (Index j = 0; j < p.size(block); ++j)
        for (Index i = 0; i < p.size(p.rows[k]); ++i)
          work.numbers[(column + j) * n + row + i] = work.numbers[(row + i) * n + column + j] =
              source[j * ld + work.place[p.rows[k]] + i];
  }
}

// Takahashi's recurrence, from the root down. With X = −Z₂₂ L₂₁,
// Z₂₁ = X L₁₁⁻¹ and Z₁₁ = L₁₁⁻ᵀ (I − L₂₁ᵀ X) L₁₁⁻¹.
template <class T>
void invert(const Plan& p, const T* factor, T* inverse, const Scratch<T>& work) {
  using S = Simd<T>;
  for (Index s = p.supernodes - 1; s >= 0; --s) {
    const T* l = factor + p.panel[s];
    T* z = inverse + p.panel[s];
    const int64_t ld = p.height[s];
    const Index width = p.width(s), below = ld - width;
    __builtin_memset(z, 0, sizeof(T) * (p.panel[s + 1] - p.panel[s]));

    gather_below(p, s, inverse, below, work);
    for (Index j = 0; j < width; ++j) work.columns[j] = {j * ld + width, j * ld};
    const Index n_chunks = add_rows<T>(work.chunks, 0, 0, width, below);
    accumulate<T>({work.numbers, below, l, 1, below, z, -1}, work.chunks, n_chunks, work.columns,
                  width);
    for (Index j = 0; j < width; ++j)
      for (Index i = 0; i <= j; ++i)
        z[j * ld + i] = z[i * ld + j] =
            T(i == j) - S::dot(l + i * ld + width, z + j * ld + width, below);

    for (Index i = 0; i < ld; i += S::lanes)
      for (Index j = width - 1; j >= 0; --j) {
        const auto old = S::load(z + j * ld + i);
        auto sum = old;
        for (Index k = j + 1; k < width; ++k) sum -= S::load(z + k * ld + i) * l[j * ld + k];
        S::store(z + j * ld + i, S::head(ld - i, sum * l[j * ld + j], old));
      }
    for (Index j = 0; j < width; ++j) back_substitute(l, ld, width, z + j * ld);
  }
}

}  // namespace
}  // namespace jg
