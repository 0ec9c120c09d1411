// The table of instructions, by the names that ptx.py gives them. Add missing ones here.
#pragma once
#include "warp.h"

// In an expression, a, b and c are the first inputs as type T. In ATOMIC, a is the value in memory.
#define DO(statement) [](Warp& w, const Instruction& i) { statement; }
#define EACH(expression) DO(each_lane<T>(w, i, [&](auto a, auto b, auto c, int lane) { return expression; }))
#define TEST(condition) EACH((condition) ? 1 : ~1)  // A predicate is the lowest bit; a second output is its opposite.
#define ATOMIC(expression) DO(atomic<T>(w, i, [](auto a, auto b, auto c) { return expression; }))
#define REDUCE(expression) DO(reduce<T>(w, i, [](T a, T b) { return expression; }))
#define RAW(k) INPUT(k, lane)
#define VOTES(value) lanes_with(w, i, b, value, 1)

inline std::map<std::string, Handler> handlers;

inline void define(const std::string& suffix, std::initializer_list<std::pair<const char*, Handler>> entries) {
  for (auto [name, handler] : entries)
    handlers[name + suffix] = handler;
}

template <class T>
void define_numeric(const std::string& type) {
  define(type, {{"add", EACH(a + b)}, {"sub", EACH(a - b)}, {"mul", EACH(a * b)}, {"neg", EACH(-a)}});
  define(type, {{"setp.eq", TEST(a == b)}, {"setp.ne", TEST(a < b || a > b)}, {"setp.lt", TEST(a < b)}});
  define(type, {{"setp.le", TEST(a <= b)}, {"setp.gt", TEST(a > b)}, {"setp.ge", TEST(a >= b)}});
  define(type, {{"mov", EACH(RAW(0))}, {"selp", EACH(RAW(2) & 1 ? a : b)}, {"atom.add", ATOMIC(a + b)}});
  define(type, {{"ld", load<Bits<T>>}, {"st", store<Bits<T>>}, {"atom.cas", ATOMIC(a == b ? c : a)}});
}

template <class T>
void define_integer(const std::string& type) {
  using namespace std;
  define_numeric<T>(type);
  define(type, {{"ld", load<T>}, {"min", EACH(min(a, b))}, {"max", EACH(max(a, b))}, {"abs", EACH(a < 0 ? -a : a)}});
  define(type, {{"and", EACH(a & b)}, {"or", EACH(a | b)}, {"xor", EACH(a ^ b)}, {"not", EACH(~a)}});
  define(type, {{"mul.lo", EACH(a * b)}, {"mul.hi", EACH(Wide<T>(a) * b >> kBits<T>)}, {"mad.lo", EACH(a * b + c)}});
  define(type, {{"mul.wide", EACH(Wide<T>(a) * b)}, {"mad.wide", EACH(Wide<T>(a) * b + RAW(2))}});
  define(type, {{"div", EACH(b ? Wide<T>(a) / b : -1)}, {"rem", EACH(b ? Wide<T>(a) % b : a)}});
  define(type, {{"shl", EACH(shift_left(a, RAW(1)))}, {"shr", EACH(shift_right(a, RAW(1)))}});
  define(type, {{"popc", EACH(popcount(Bits<T>(a)))}, {"clz", EACH(leading_zeros(a))}});
  define(type, {{"bfind", EACH(kBits<T> - 1 - leading_zeros(a))}, {"bfe", EACH(extract_field(a, b, c))}});
  define(type, {{"bfind.shiftamt", EACH(leading_zeros(a) == kBits<T> ? -1 : leading_zeros(a))}});
  define(type, {{"bfi", EACH(b ^ ((b ^ shift_left(a, u8(c))) & field_mask<T>(c, RAW(3))))}});
  define(type, {{"brev", EACH(join(kBits<T>, 1, [&](int k) { return a >> (kBits<T> - 1 - k); }))}});
  define(type, {{"mov.join", EACH(join(i.width, kBits<T> / i.width, [&](int k) { return RAW(k); }))}});
}

template <class T>
void define_cooperative(const std::string& type) {
  using namespace std;
  define(type, {{"atom.min", ATOMIC(min(a, b))}, {"atom.max", ATOMIC(max(a, b))}, {"atom.exch", ATOMIC(b)}});
  define(type, {{"atom.and", ATOMIC(a & b)}, {"atom.or", ATOMIC(a | b)}, {"atom.xor", ATOMIC(a ^ b)}});
  define(type, {{"atom.inc", ATOMIC(a >= b ? 0 : a + 1)}, {"atom.dec", ATOMIC(a == 0 || a > b ? b : a - 1)}});
  define(type, {{"redux.add", REDUCE(a + b)}, {"redux.min", REDUCE(min(a, b))}, {"redux.max", REDUCE(max(a, b))}});
  define(type, {{"redux.and", REDUCE(a & b)}, {"redux.or", REDUCE(a | b)}, {"redux.xor", REDUCE(a ^ b)}});
  define(type, {{"match.any", EACH(lanes_with(w, i, b, a, T(-1)))}});
}

template <class T>
void define_float(const std::string& type) {
  using namespace std;
  define_numeric<T>(type);
  define(type, {{"fma", EACH(fma(a, b, c))}, {"div", EACH(a / b)}, {"rcp", EACH(1 / a)}, {"abs", EACH(abs(a))}});
  define(type, {{"min", EACH(a != a || b < a ? b : a)}, {"min.NaN", EACH(b != b || b < a ? b : a)}});
  define(type, {{"max", EACH(a != a || b > a ? b : a)}, {"max.NaN", EACH(b != b || b > a ? b : a)}});
  define(type, {{"ex2", EACH(exp2(a))}, {"lg2", EACH(log2(a))}, {"sqrt", EACH(sqrt(a))}, {"rsqrt", EACH(1 / sqrt(a))}});
  define(type, {{"sin", EACH(sin(a))}, {"cos", EACH(cos(a))}, {"tanh", EACH(tanh(a))}});
  define(type, {{"copysign", EACH(copysign(b, a))}, {"setp.nan", TEST(isunordered(a, b))}});
  define(type, {{"setp.num", TEST(!isunordered(a, b))}, {"setp.equ", TEST(!(a < b || a > b))}});
  define(type, {{"setp.neu", TEST(a != b)}, {"setp.ltu", TEST(!(a >= b))}, {"setp.leu", TEST(!(a > b))}});
  define(type, {{"setp.gtu", TEST(!(a <= b))}, {"setp.geu", TEST(!(a < b))}});
  define(type + type, {{"cvt.round", EACH(nearbyint(a))}, {"cvt.sat", EACH(a > 1 ? 1 : a > 0 ? a : 0)}});
}

inline void for_scalar_types(auto visit) {
  visit(u8{}, ".u8"), visit(u16{}, ".u16"), visit(u32{}, ".u32"), visit(u64{}, ".u64");
  visit(int8_t{}, ".s8"), visit(int16_t{}, ".s16"), visit(int32_t{}, ".s32"), visit(int64_t{}, ".s64");
  visit(f16{}, ".f16"), visit(bf16{0}, ".bf16"), visit(float{}, ".f32"), visit(double{}, ".f64");
}

inline void define_typed() {
  for_scalar_types([]<class T>(T, std::string type) {
    if constexpr (sizeof(T) == 1)
      define(type, {{"ld", load<T>}, {"st", store<T>}});
    else if constexpr (std::is_integral_v<T>)
      define_integer<T>(type);
    else
      define_float<T>(type);
    if constexpr (std::is_integral_v<T> && sizeof(T) >= 4)
      define_cooperative<T>(type);
    for_scalar_types([&]<class To>(To, std::string to) {
      bool rounds = std::is_integral_v<To> && !std::is_integral_v<T>;
      define(to + type, {{rounds ? "cvt.round" : "cvt", EACH(convert<To>(a))}});
    });
  });
  define_float<Pair<f16>>(".f16x2");
  define_float<Pair<bf16>>(".bf16x2");
}

template <class T = float>
void define_narrowing() {
  define(".f32", {{"cvt.f16x2", EACH(encode<f16>(a) << 16 | encode<f16>(b))}});
  define(".f32", {{"cvt.bf16x2", EACH(encode<bf16>(a) << 16 | encode<bf16>(b))}});
  define(".f32", {{"cvt.rna.tf32", EACH(std::isfinite(a) ? (RAW(0) + 0x1000) & ~0x1fff : RAW(0))}});
}

template <class T = u32>
void define_words() {
  define(".u32", {{"prmt", EACH(permute_bytes(u64(b) << 32 | a, c))}, {"lop3", EACH(look_up_bits(a, b, c, RAW(3)))}});
  define(".u32", {{"shf.l.wrap", EACH((u64(b) << 32 | a) << c % 32 >> 32)}});
  define(".u32", {{"shf.l.clamp", EACH((u64(b) << 32 | a) << std::min(c, 32u) >> 32)}});
  define(".u32", {{"shf.r.wrap", EACH((u64(b) << 32 | a) >> c % 32)}});
  define(".u32", {{"shf.r.clamp", EACH((u64(b) << 32 | a) >> std::min(c, 32u))}});
  define(".u32", {{"vote.ballot", EACH(VOTES(1))}, {"vote.any", TEST(VOTES(1))}, {"vote.all", TEST(!VOTES(0))}});
  define(".u32", {{"vote.uni", TEST(!VOTES(0) || !VOTES(1))}, {"activemask", EACH(w.active)}});
}

template <class T = u64>
void define_shuffles() {  // These return a word, and a predicate above it.
  define(".u32", {{"shfl.up", EACH(shuffle(w, i, lane, lane - b % 32, true))}});
  define(".u32", {{"shfl.down", EACH(shuffle(w, i, lane, lane + b % 32))}});
  define(".u32", {{"shfl.bfly", EACH(shuffle(w, i, lane, lane ^ b % 32))}});
  define(".u32", {{"shfl.idx", EACH(shuffle(w, i, lane, (lane & c >> 8) | (b % 32 & ~(c >> 8))))}});
  define(".u32", {{"match.all", EACH(match_all(w, i, b, a, ~0u))}});
  define(".u64", {{"match.all", EACH(match_all(w, i, b, a, ~0ull))}});
}

inline void define_instructions() {
  define_typed(), define_narrowing(), define_words(), define_shuffles();
  define("", {{"bra", DO(jump(w, INPUT(0, 0)))}, {"ret", DO(jump(w, kExit))}, {"bar", DO(w.status = kAtBarrier)}});
  define("", {{"nop", DO()}, {"trap", DO(stop(i, "a device assertion failed"))}, {"cp.async", copy_to_shared}});
  define(".m8n8.u16", {{"ldmatrix", move_matrices<kLoad, false>}, {"stmatrix", move_matrices<kStore, false>}});
  define(".m8n8.trans.u16", {{"ldmatrix", move_matrices<kLoad, true>}, {"stmatrix", move_matrices<kStore, true>}});
  define("", {{"mma.m16n8k8.row.col.f32.tf32.tf32.f32", multiply_matrices<float>}});
  define("", {{"mma.m16n8k16.row.col.f32.bf16.bf16.f32", multiply_matrices<bf16>}});
  define("", {{"mma.m16n8k16.row.col.f32.f16.f16.f32", multiply_matrices<f16>}});
}

inline Handler find_handler(const char* name) {
  if (handlers.empty())
    define_instructions();
  if (handlers.contains(name))
    return handlers[name];
  return DO(stop(i, std::string("unknown PTX instruction ") + i.name + "; add it to cuda_emulator/instructions.h"));
}
