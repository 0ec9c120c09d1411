// Turns a thread's address into a host address, checking bounds and looking for races on the way.
#pragma once
#include "machine.h"

// A device pointer is a host address with the number of its buffer above it, so it cannot stray into a neighbour.
constexpr int kBufferShift = 48;
constexpr u16 kManyThreads = 0xffff;
enum Access { kLoad, kStore, kAtomic };

struct Mark {  // The latest access of one kind to an element.
  u64 epoch;
  const char* source;
  u16 thread;
  bool changed;
};

// Elements share these cells. One that takes over a cell erases its marks, which can hide a race but not invent one.
inline struct Cell {
  const u8* element;
  Mark marks[3];
} cells[1 << 21];

inline bool unordered(const Mark& mark, u16 thread) {
  bool other_program = launch.first_epoch <= mark.epoch && mark.epoch < launch.program_epoch;
  return other_program || (mark.epoch == epoch && mark.thread != thread);
}

inline void check_races(Cell& cell, Access access, const Mark& now) {
  for (Access earlier : {kLoad, kStore, kAtomic}) {
    const Mark& mark = cell.marks[earlier];
    bool harmful = earlier == access ? access == kStore && now.changed : now.changed || mark.changed;
    if (!harmful || !unordered(mark, now.thread))
      continue;
    const char* kind = access == kStore || earlier == kStore ? "races" : "loads_beside_atomics";
    ++launch.findings[{kind, now.source, mark.source}];
  }
  Mark& own = cell.marks[access];
  bool changed = now.changed || (own.changed && own.epoch == epoch);
  if (unordered(own, now.thread)) {  // Stores that agree cancel the change: each writer may read its value back.
    own.thread = kManyThreads;
    own.changed = now.changed || (own.changed && access == kAtomic);
  } else {
    own = {now.epoch, now.source, now.thread, changed};
  }
}

// Records an access to global memory before it happens. `value` is what it will write, or null.
inline void observe(Warp& w, const Instruction& i, int lane, u64 address, const u8* host, u64 size, Access access,
                    const void* value = nullptr) {
  launch.bytes_read += access != kStore ? size : 0;
  launch.bytes_written += value ? size : 0;
  if (i.ordered)
    access = kAtomic;
  u64 step = std::min(size, launch.buffers[address >> kBufferShift].item_size);
  for (u64 at = 0; at < size; at += step) {
    Cell& cell = cells[(u64(host + at) >> std::countr_zero(step)) % std::size(cells)];
    if (cell.element != host + at)
      cell = {host + at};
    bool changed = value && std::memcmp(host + at, static_cast<const u8*>(value) + at, step);
    check_races(cell, access, {epoch, i.source, u16(w.first_thread + lane), changed});
  }
}

// Returns null, and notes the fault, if the bytes are out of bounds or misaligned.
inline u8* locate(Warp& w, const Instruction& i, int lane, int space, u64 address, u64 size) {
  if (space == kGlobal) {
    u64 number = address >> kBufferShift, host = address - (number << kBufferShift);
    Buffer buffer = number < launch.buffers.size() ? launch.buffers[number] : Buffer{};
    if (buffer.start <= host && host + size <= buffer.end && host % size == 0)
      return reinterpret_cast<u8*>(host);
  } else {
    std::vector<u8>& memory = space == kShared ? launch.shared : w.local[lane];
    if (u32(address) + size <= memory.size() && address % size == 0)
      return &memory[u32(address)];
  }
  ++launch.findings[{"out_of_bounds", i.source, ""}];
  return nullptr;
}
