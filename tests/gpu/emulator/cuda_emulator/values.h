// PTX's types as bits in a register, and the scalar operations that take more than an expression.
#pragma once
#include "machine.h"

using f16 = _Float16;
struct bf16 {
  u16 bits;
  bf16(float value) {
    u32 wide = std::bit_cast<u32>(value), half = std::fegetround() == FE_TOWARDZERO ? 0 : 0x7fff + (wide >> 16 & 1);
    bits = std::isnan(value) ? 0x7fff : (wide + half) >> 16;
  }
  operator float() const { return std::bit_cast<float>(u32(bits) << 16); }
};
template <class T>
struct Pair {
  T low, high;
};  // f16x2 and bf16x2.

template <class T>
constexpr u32 kBits = 8 * sizeof(T);
template <class T>
using Bits = std::conditional_t<sizeof(T) == 2, u16, std::conditional_t<sizeof(T) == 4, u32, u64>>;
template <class T>
using Wide = std::conditional_t<sizeof(T) == 8, __int128, int64_t>;

template <class T>
auto decode(u64 bits) {  // The 16-bit floats are computed with as floats.
  if constexpr (std::is_integral_v<T>)
    return T(bits);
  else
    return std::conditional_t<sizeof(T) == 8, double, float>(std::bit_cast<T>(Bits<T>(bits)));
}

template <class T>
u64 encode(auto value) {  // Rounds a float to T. An integer is taken to be bits already.
  if constexpr (std::is_floating_point_v<decltype(value)>)
    return std::bit_cast<Bits<T>>(T(value));
  else
    return value;
}

template <class T>
u64 compute(auto operation, u64 a, u64 b, u64 c) {
  if constexpr (requires { T::low; }) {
    using Half = decltype(T::low);
    return u16(compute<Half>(operation, a, b, c)) | compute<Half>(operation, a >> 16, b >> 16, c >> 16) << 16;
  } else {
    return encode<T>(operation(decode<T>(a), decode<T>(b), decode<T>(c)));
  }
}

template <class To, class From>
u64 convert(From value) {
  using Limits = std::numeric_limits<To>;
  if constexpr (!std::is_integral_v<To>)
    return std::bit_cast<Bits<To>>(To(value));
  else if constexpr (std::is_integral_v<From>)
    return To(value);
  else if (value >= Limits::max())
    return Limits::max();
  else
    return std::isnan(value) ? 0 : To(std::max<From>(std::nearbyint(value), Limits::min()));
}

template <class T>
T shift_right(T a, u32 count) {
  return count < kBits<T> ? a >> count : a < 0 ? -1 : 0;
}
template <class T>
T shift_left(T a, u32 count) {
  return count < kBits<T> ? a << count : 0;
}
template <class T>
int leading_zeros(T a) {
  return std::countl_zero(Bits<T>(a < 0 ? ~a : a));
}
template <class T>
T field_mask(u8 start, u8 length) {
  return shift_left<T>(~shift_left<T>(-1, length), start);
}

template <class T>
T extract_field(T a, u8 start, u8 length) {
  u32 spare = kBits<T> - std::min<u32>(length, kBits<T>);
  return shift_right(shift_left(shift_right(a, start), spare), spare);
}

// Builds a word from `count` fields of `width` bits, the lowest first.
inline u64 join(int count, int width, auto field) {
  u64 word = 0;
  for (int k = 0; k < count; ++k)
    word |= (field(k) & field_mask<u64>(0, width)) << k * width;
  return word;
}

inline u32 permute_bytes(u64 bytes, u32 selectors) {
  return join(4, 8, [&](int k) { return int8_t(bytes >> 8 * (selectors >> 4 * k & 7)) >> (selectors >> 4 * k & 8); });
}

inline u32 look_up_bits(u32 a, u32 b, u32 c, u32 table) {
  return join(32, 1, [&](int k) { return table >> ((a >> k & 1) * 4 + (b >> k & 1) * 2 + (c >> k & 1)); });
}
