// The instructions that involve memory, control flow or several lanes.
#pragma once
#include "memory.h"
#include "values.h"

#define INPUT(k, lane) w.registers[i.inputs[k]][lane]
#define ADDRESS(k, lane) (INPUT(k, lane) + INPUT(k + 1, lane))  // An address is two inputs: a base and an offset.
#define FOR_LANES(lane) for (u32 rest = w.mask, lane; lane = std::countr_zero(rest), rest; rest &= rest - 1)

// Writes the result, which several outputs, as in `{low, high}` or `value|predicate`, divide among them.
[[gnu::noinline]] inline void write_result(Warp& w, const Instruction& i, const Register& result, int bits) {
  if (w.mask == kAllLanes && i.output_count == 1)
    w.registers[i.outputs[0]] = result;
  else
    for (int k = 0; k < i.output_count; ++k)
      FOR_LANES(lane) w.registers[i.outputs[k]][lane] = result[lane] >> k * bits / i.output_count;
}

template <class T>
void each_lane(Warp& w, const Instruction& i, auto operation) {
  Register result;
  for (int lane = 0; lane < 32; ++lane) {
    auto in_lane = [&](auto a, auto b, auto c) { return operation(a, b, c, lane); };
    result[lane] = compute<T>(in_lane, INPUT(0, lane), INPUT(1, lane), INPUT(2, lane));
  }
  write_result(w, i, result, kBits<T>);
}

inline void jump(Warp& w, u32 target) {
  if (w.mask == kAllLanes && target != kExit) {
    w.pc = target;
  } else {
    FOR_LANES(lane) w.resume_at[lane] = target;
    w.active &= ~w.mask;
  }
}

// Returns the value that `shfl` fetches, and above it whether the source lane was in range.
inline u64 shuffle(Warp& w, const Instruction& i, int lane, int source, bool up = false) {
  int segment = INPUT(2, lane) >> 8 & 31, limit = (lane & segment) | (INPUT(2, lane) & 31 & ~segment);
  bool in_range = up ? source >= limit : source <= limit;
  return u32(INPUT(0, in_range ? source : lane)) | u64(in_range) << 32;
}

// Returns the member lanes whose first input, under `bits`, equals `value`.
inline u32 lanes_with(Warp& w, const Instruction& i, u32 members, u64 value, u64 bits) {
  return members & w.mask & join(32, 1, [&](int lane) { return ((INPUT(0, lane) ^ value) & bits) == 0; });
}

inline u64 match_all(Warp& w, const Instruction& i, u32 members, u64 value, u64 bits) {
  return lanes_with(w, i, members, value, bits) == (members & w.mask) ? (members & w.mask) | 1ull << 32 : 0;
}

template <class T>
void reduce(Warp& w, const Instruction& i, auto operation) {
  Register result{};
  for (u32 left = w.mask, members; left; left &= ~members) {
    int first = std::countr_zero(left);
    members = (INPUT(1, first) & left) | 1u << first;
    T total = INPUT(0, first);
    for (int lane = first + 1; lane < 32; ++lane)
      total = members >> lane & 1 ? operation(total, INPUT(0, lane)) : total;
    for (int lane = first; lane < 32; ++lane)
      result[lane] = members >> lane & 1 ? total : result[lane];
  }
  write_result(w, i, result, 32);
}

template <class T>
void load(Warp& w, const Instruction& i) {
  FOR_LANES(lane) {
    u64 address = ADDRESS(0, lane), size = i.width * sizeof(T);
    u8* host = i.space == kParameter ? static_cast<u8*>(launch.parameters[INPUT(0, lane)]) + INPUT(1, lane)
                                     : locate(w, i, lane, i.space, address, size);
    if (host && i.space == kGlobal)
      observe(w, i, lane, address, host, size, kLoad);
    for (int k = 0; k < i.width; ++k)
      w.registers[i.outputs[k]][lane] = host ? reinterpret_cast<T*>(host)[k] : 0;
  }
}

template <class T>
void store(Warp& w, const Instruction& i) {
  FOR_LANES(lane) {
    T values[4];
    for (int k = 0; k < i.width; ++k)
      values[k] = INPUT(2 + k, lane);
    u64 address = ADDRESS(0, lane), size = i.width * sizeof(T);
    u8* host = locate(w, i, lane, i.space, address, size);
    if (host && i.space == kGlobal)
      observe(w, i, lane, address, host, size, kStore, values);
    if (host)
      std::copy_n(values, i.width, reinterpret_cast<T*>(host));
  }
}

template <class T>
void atomic(Warp& w, const Instruction& i, auto operation) {
  for (int k = 0; k < i.width; ++k) {  // sm_90 has vectors of them.
    Register old{};
    for (int turn = 0, scramble = chance() % 32; turn < 32; ++turn) {
      int lane = turn ^ scramble;
      u64 address = ADDRESS(0, lane) + k * sizeof(T);
      u8* host = w.mask >> lane & 1 ? locate(w, i, lane, i.space, address, sizeof(T)) : nullptr;
      if (!host)
        continue;
      std::memcpy(&old[lane], host, sizeof(T));
      u64 value = compute<T>(operation, old[lane], INPUT(2 + k, lane), INPUT(3, lane));
      if (i.space == kGlobal)
        observe(w, i, lane, address, host, sizeof(T), kAtomic, &value);
      std::memcpy(host, &value, sizeof(T));
    }
    if (i.width == 1)
      write_result(w, i, old, kBits<T>);
    else if (i.output_count)
      FOR_LANES(lane) w.registers[i.outputs[k]][lane] = old[lane];
  }
}

// cp.async, done at once. The inputs are two addresses, the size, and how much of it is not filled with zeros.
inline void copy_to_shared(Warp& w, const Instruction& i) {
  FOR_LANES(lane) {
    u32 size = INPUT(4, lane), present = std::min<u32>(size, INPUT(5, lane));
    u8* target = locate(w, i, lane, kShared, ADDRESS(0, lane), size);
    u8* source = present ? locate(w, i, lane, kGlobal, ADDRESS(2, lane), size) : nullptr;
    if (source)
      observe(w, i, lane, ADDRESS(2, lane), source, present, kLoad);
    for (u32 k = 0; target && k < size; ++k)
      target[k] = source && k < present ? source[k] : 0;
  }
}

// ldmatrix and stmatrix. Eight lanes address the rows of each 8x8 matrix, and every lane holds two of its elements.
template <Access access, bool transposed>
void move_matrices(Warp& w, const Instruction& i) {
  u8* rows[32];
  for (int row = 0; row < 8 * i.width; ++row)
    rows[row] = locate(w, i, row, kShared, ADDRESS(0, row), 16);
  for (int element = 0; element < 64 * i.width; ++element) {
    int matrix = element / 64, row = element / 8 % 8, column = element % 8;
    int place = transposed ? column * 8 + row : row * 8 + column;
    u64& pair = w.registers[access == kLoad ? i.outputs[matrix] : i.inputs[2 + matrix]][place / 2];
    u16 *held = reinterpret_cast<u16*>(&pair) + place % 2, *line = reinterpret_cast<u16*>(rows[element / 8]);
    if (line && access == kLoad)
      *held = line[column];
    if (line && access == kStore)
      line[column] = *held;
  }
}

// mma with a 16x8 result in f32. The inputs are four registers of A, two of B and four of C. As T, float means tf32.
template <class T>
void multiply_matrices(Warp& w, const Instruction& i) {
  constexpr int kPacked = 4 / sizeof(T), kSpan = 4 * kPacked;  // Elements in a register, and in four lanes' registers.
  auto element = [&](int input, int line, int k) {
    u64 bits = INPUT(input, line * 4 + k % kSpan / kPacked) >> k % kPacked * kBits<T>;
    return decode<T>(kPacked == 1 ? bits & ~0x1fff : bits);
  };
  Register result[4];
  for (int part = 0; part < 4; ++part)
    FOR_LANES(lane) {
      double sum = decode<float>(INPUT(6 + part, lane));
      for (int k = 0; k < 2 * kSpan; ++k)
        sum += element(part / 2 + k / kSpan * 2, lane / 4, k) * element(4 + k / kSpan, lane % 4 * 2 + part % 2, k);
      result[part][lane] = encode<float>(sum);
    }
  for (int part = 0; part < 4; ++part)
    w.registers[i.outputs[part]] = result[part];
}
