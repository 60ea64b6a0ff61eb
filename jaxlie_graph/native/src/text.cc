// Rows of plain numbers from text. Whatever it does not take, NumPy reads, and names if it is wrong.
#include <cstdint>
#include <cstdlib>

namespace {

constexpr int kMostDigits = 19;   // that a uint64 always holds
constexpr int kExactPowers = 22;  // of ten, in a double
constexpr double kPowers[kExactPowers + 1] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                              1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                                              1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

// The text ends in a zero, at which every loop stops.
class Reader {
 public:
  explicit Reader(const char* text) : at_(text) {}

  bool whole(uint64_t& value) {
    skip_blanks();
    const int64_t count = digits(value = 0);
    return count > 0 && count <= kMostDigits && ends_field();
  }

  bool real(double& value) {
    skip_blanks();
    const char* first = at_;
    const bool is_negative = is_minus();
    uint64_t mantissa = 0, exponent = 0;
    int64_t count = digits(mantissa), power = 0;
    if (take('.')) {
      power = -digits(mantissa);
      count -= power;
    }
    if (count == 0) return false;
    if (take('e') || take('E')) {
      const bool is_small = is_minus();
      const int64_t length = digits(exponent);
      if (length == 0 || length > 4) return false;
      power += is_small ? -int64_t(exponent) : int64_t(exponent);
    }
    if (count <= kMostDigits && mantissa >> 53 == 0 && std::llabs(power) <= kExactPowers) {
      // Both numbers are exact, so one operation rounds correctly (Clinger, 1990).
      value = power < 0 ? double(mantissa) / kPowers[-power] : double(mantissa) * kPowers[power];
      value = is_negative ? -value : value;
      return ends_field();
    }
    char* end;
    value = std::strtod(first, &end);  // which stops early where the locale has decimal commas
    return end == at_ && ends_field();
  }

  bool line_end(bool is_last) {
    skip_blanks();
    return is_last ? *at_ == 0 : take('\n');
  }

 private:
  const char* at_;

  bool take(char c) { return *at_ == c && ++at_; }
  bool is_minus() { return !take('+') && take('-'); }
  bool ends_field() const { return *at_ == ' ' || *at_ == '\t' || *at_ == '\n' || *at_ == 0; }

  void skip_blanks() {
    while (take(' ') || take('\t')) {}
  }

  // Appends them to the value, which may wrap round, and counts them.
  int64_t digits(uint64_t& value) {
    const char* first = at_;
    while (*at_ >= '0' && *at_ <= '9') value = 10 * value + uint64_t(*at_++ - '0');
    return at_ - first;
  }
};

}  // namespace

#pragma GCC visibility push(default)
// Each line is so many whole numbers, then so many reals. False if any is not.
extern "C" bool jaxlie_graph_parse_rows(const char* text, int64_t rows, int64_t wholes_a_row, int64_t reals_a_row,
                                        uint64_t* wholes, double* reals) {
  Reader reader(text);
  for (int64_t row = 0; row < rows; ++row) {
    for (int64_t k = 0; k < wholes_a_row; ++k)
      if (!reader.whole(*wholes++)) return false;
    for (int64_t k = 0; k < reals_a_row; ++k)
      if (!reader.real(*reals++)) return false;
    if (!reader.line_end(row + 1 == rows)) return false;
  }
  return true;
}
#pragma GCC visibility pop
