// The entries of the inverse on the factor's own pattern, and how they change with the matrix.
#pragma once

#include "factor.h"

namespace jg {
namespace {

// x ← L₁₁⁻ᵀ x for the triangle on top of a panel.
JG_INLINE void back_substitute(const double* panel, int64_t ld, Index width, double* x) {
  for (Index j = width - 1; j >= 0; --j) {
    const double value = x[j] *= panel[j * ld + j];
    for (Index k = 0; k < j; ++k) x[k] -= panel[k * ld + j] * value;
  }
}

// Copy the inverse's entries among the rows below supernode `s` into a full n × n matrix.
void gather_below(const Plan& p, Index s, const double* inverse, int64_t n, const Scratch& work) {
  Index current = -1, column = 0;
  for (Index e = p.row_start[s]; e < p.row_start[s + 1]; column += p.size(p.rows[e++])) {
    const Index block = p.rows[e], t = p.owner[block];
    if (t != current) place_rows(p, current = t, work);
    const int64_t ld = p.height[t];
    const double* source = inverse + p.panel[t] + work.place[block] * ld;
    for (Index k = e, row = column; k < p.row_start[s + 1]; row += p.size(p.rows[k++]))
      for (Index j = 0; j < p.size(block); ++j)
        for (Index i = 0; i < p.size(p.rows[k]); ++i)
          work.numbers[(column + j) * n + row + i] = work.numbers[(row + i) * n + column + j] =
              source[j * ld + work.place[p.rows[k]] + i];
  }
}

// target₂₁ −= Z₂₂ L₂₁, where `l` and `target` are panels of supernode `s`.
void subtract_below(const Plan& p, Index s, const double* inverse, const double* l, double* target,
                    const Scratch& work) {
  const int64_t ld = p.height[s];
  const Index width = p.width(s), below = ld - width;
  gather_below(p, s, inverse, below, work);
  for (Index j = 0; j < width; ++j) work.columns[j] = {j * ld + width, j * ld};
  const Index n_chunks = add_rows<double>(work.chunks, 0, 0, width, below);
  accumulate<double>({work.numbers, below, l, 1, below, target, -1}, work.chunks, n_chunks,
                     work.columns, width);
}

// z ← z L₁₁⁻¹, for the panel's rows from `first` on.
void divide_rows(const double* l, int64_t ld, Index width, Index first, double* z) {
  using S = Simd<double>;
  for (Index i = first; i < ld; i += S::lanes)
    for (Index j = width - 1; j >= 0; --j) {
      const auto old = S::load(z + j * ld + i);
      auto sum = old;
      for (Index k = j + 1; k < width; ++k) sum -= S::load(z + k * ld + i) * l[j * ld + k];
      S::store(z + j * ld + i, S::head(ld - i, sum * l[j * ld + j], old));
    }
}

// Takahashi's recurrence, from the root down. With X = −Z₂₂ L₂₁,
// Z₂₁ = X L₁₁⁻¹ and Z₁₁ = L₁₁⁻ᵀ (I − L₂₁ᵀ X) L₁₁⁻¹.
void select_inverse(const Plan& p, const double* factor, double* inverse, const Scratch& work) {
  for (Index s = p.supernodes - 1; s >= 0; --s) {
    const double* l = factor + p.panel[s];
    double* z = inverse + p.panel[s];
    const int64_t ld = p.height[s];
    const Index width = p.width(s), below = ld - width;
    __builtin_memset(z, 0, sizeof(double) * (p.panel[s + 1] - p.panel[s]));
    subtract_below(p, s, inverse, l, z, work);
    for (Index j = 0; j < width; ++j)
      for (Index i = 0; i <= j; ++i)
        z[j * ld + i] = z[i * ld + j] =
            (i == j) - Simd<double>::dot(l + i * ld + width, z + j * ld + width, below);
    divide_rows(l, ld, width, 0, z);
    for (Index j = 0; j < width; ++j) back_substitute(l, ld, width, z + j * ld);
  }
}

// dL, from dL Lᵀ + L dLᵀ = dA. Unlike L's, its diagonal is stored as it is.
template <class T>
void differentiate_factor(const Plan& p, const double* factor, const Term* change, double* slope,
                          const Scratch& work) {
  for (Index s = 0; s < p.supernodes; ++s) {
    const int64_t ld = p.height[s];
    const double* l = factor + p.panel[s];
    double* dl = slope + p.panel[s];
    __builtin_memset(dl, 0, sizeof(double) * (p.panel[s + 1] - p.panel[s]));
    place_rows(p, s, work);
    for (Index b = p.first[s]; b < p.first[s + 1]; ++b) assemble<T>(p, change, b, dl, ld, work);
    for (Index u = p.update_start[s]; u < p.update_start[s + 1]; ++u) {
      update(p, slope, factor, slope, s, p.updates + 3 * int64_t{u}, work);
      update(p, factor, slope, slope, s, p.updates + 3 * int64_t{u}, work);
    }
    for (Index j = 0; j < p.width(s); ++j) {
      work.columns[0] = {j, j * ld};
      const Index n_chunks = add_rows<double>(work.chunks, 0, j, j, ld - j);
      accumulate<double>({dl, ld, l, ld, j, dl, -1}, work.chunks, n_chunks, work.columns, 1);
      accumulate<double>({l, ld, dl, ld, j, dl, -1}, work.chunks, n_chunks, work.columns, 1);
      const double reciprocal = l[j * ld + j], pivot = dl[j * ld + j] *= 0.5 * reciprocal;
      for (Index i = j + 1; i < ld; ++i)
        dl[j * ld + i] = (dl[j * ld + i] - l[j * ld + i] * pivot) * reciprocal;
    }
  }
}

// dZ. On and below its diagonal, Z L is the diagonal of L⁻ᵀ, so dZ L = d(diag L⁻ᵀ) − Z dL there.
void differentiate_inverse(const Plan& p, const double* factor, const double* factor_slope,
                           const double* inverse, double* slope, const Scratch& work) {
  using S = Simd<double>;
  for (Index s = p.supernodes - 1; s >= 0; --s) {
    const int64_t ld = p.height[s], at = p.panel[s];
    const Index width = p.width(s), below = ld - width;
    const double *l = factor + at, *dl = factor_slope + at, *z = inverse + at;
    double* dz = slope + at;
    __builtin_memset(dz, 0, sizeof(double) * (p.panel[s + 1] - at));
    subtract_below(p, s, inverse, dl, dz, work);
    subtract_below(p, s, slope, l, dz, work);
    for (Index j = 0; j < width; ++j) {
      work.columns[0] = {j * ld + j, j * ld};
      const Index n_chunks = add_rows<double>(work.chunks, 0, j, j, ld - j);
      accumulate<double>({z + j * ld, ld, dl, 1, width - j, dz, -1}, work.chunks, n_chunks,
                         work.columns, 1);
    }
    divide_rows(l, ld, width, width, dz);
    for (Index j = width - 1; j >= 0; --j) {
      const double reciprocal = l[j * ld + j];
      for (Index i = width - 1; i >= j; --i) {
        double sum = dz[j * ld + i] - S::dot(z + i * ld + width, dl + j * ld + width, below) -
                     S::dot(dz + i * ld + j + 1, l + j * ld + j + 1, ld - j - 1);
        if (i == j) sum -= dl[j * ld + j] * reciprocal * reciprocal;
        dz[j * ld + i] = dz[i * ld + j] = sum * reciprocal;
      }
    }
  }
}

// Give each row of each term the entries among its own blocks. The others are left as they are.
template <class T>
void read_elements(const Plan& p, const double* inverse, const Term* results, const Scratch& work) {
  for (Index block = 0; block < p.blocks; ++block) {
    const Index s = p.owner[block];
    if (block == p.first[s]) place_rows(p, s, work);
    const int64_t ld = p.height[s];
    const double* source = inverse + p.panel[s] + work.place[block] * ld;
    Index t = 0, cornered_term = -1, cornered_row = 0;
    for (Index e = p.incidence_start[block]; e < p.incidence_start[block + 1]; ++e) {
      while (p.incidences[e] >= p.term_start[t + 1]) ++t;
      const Index slots = p.slot_start[t + 1] - p.slot_start[t];
      const Index entry = p.incidences[e] - p.term_start[t], row = entry / slots;
      const Index* sizes = p.slot_sizes + p.slot_start[t];
      const Index* blocks = p.slot_blocks + p.term_start[t] + row * slots;
      const Index own = entry % slots;
      for (Index slot = 0; slot < slots; ++slot) {
        if (blocks[slot] < block) continue;
        const ElementPart<T> part(p, results[t], t, row, own, slot), mirror(p, results[t], t, row, slot, own);
        if (part.in_corner && cornered_term != t) cornered_term = t, cornered_row = row;
        for (Index j = 0; j < p.size(block) && (!part.in_corner || row == cornered_row); ++j)
          for (Index i = 0; i < sizes[slot]; ++i)
            part.at[j * part.over_a + i * part.over_b] = mirror.at[i * mirror.over_a + j * mirror.over_b] =
                T(source[j * ld + work.place[blocks[slot]] + i]);
      }
    }
  }
}

// The inverse's elements or, given a `change` of the matrix, their derivative along it.
template <class T>
void invert(const Plan& p, const double* factor, const Term* change, double* panels,
            const Term* results, const Scratch& work) {
  select_inverse(p, factor, panels, work);
  if (!change) return read_elements<T>(p, panels, results, work);
  double *factor_slope = panels + p.factor_size, *slope = factor_slope + p.factor_size;
  differentiate_factor<T>(p, factor, change, factor_slope, work);
  differentiate_inverse(p, factor, factor_slope, panels, slope, work);
  read_elements<T>(p, slope, results, work);
}

}  // namespace
}  // namespace jg
