// A stand-in for libcuda.so.1. It runs a launch's programs one by one, and their warps in turns, all in random order.
#include "instructions.h"

struct Kernel {
  std::vector<Instruction> code;
  std::vector<Warp> warps;
};
struct LaunchConfig {  // The first fields of CUlaunchConfig.
  u32 grid[3], block[3], shared_bytes;
};
static std::deque<Kernel> kernels;
static std::string last_error;
static std::map<int, int> device_attributes;

// Picks the lanes of a diverged warp that go next: the rearmost, but those that need the whole warp wait for the rest.
static void regroup(const Kernel& kernel, Warp& w) {
  auto rank = [&](u32 pc) { return pc == kExit ? kExit : pc + (kernel.code[pc].collective << 30); };
  for (int lane = 0; lane < 32; ++lane)
    w.resume_at[lane] = w.active >> lane & 1 ? w.pc : w.resume_at[lane];
  w.pc = std::ranges::min(w.resume_at, {}, rank);
  w.active = join(32, 1, [&](int lane) { return w.resume_at[lane] == w.pc; });
  if (w.pc == kExit)
    w.status = kFinished;
}

// Runs until a barrier or the end, or until just after an atomic, so that other warps can come between atomics.
static void run_warp(const Kernel& kernel, Warp& w) {
  constexpr int kRoundings[] = {FE_TONEAREST, FE_TOWARDZERO, FE_DOWNWARD, FE_UPWARD};
  for (w.status = kRunning; w.status == kRunning; ++launch.instructions) {
    if (w.active != kAllLanes)
      regroup(kernel, w);
    if (w.status == kFinished)
      return;
    const Instruction& i = kernel.code[w.pc++];
    w.mask = w.active;
    if (i.guard >= 0)
      w.mask &= join(32, 1, [&](int lane) { return w.registers[i.guard][lane] ^ i.negated; });
    if (i.rounding)
      std::fesetround(kRoundings[i.rounding]);
    if (w.mask)
      i.run(w, i);
    if (i.rounding)
      std::fesetround(FE_TONEAREST);
    if (i.ordered)
      w.status = kYielded;
  }
}

static void run_program(Kernel& kernel, const u32* grid, u32 program) {
  std::vector<Warp*> ready, waiting;
  u32 ids[] = {program % grid[0], program / grid[0] % grid[1], program / grid[0] / grid[1], grid[0], grid[1], grid[2]};
  for (Warp& w : kernel.warps) {
    for (int k = 0; k < 6; ++k)
      w.registers[2 + k].fill(ids[k]);  // In the order of ptx.SPECIAL_REGISTERS.
    w.pc = 0;
    w.active = kAllLanes;
    ready.push_back(&w);
  }
  std::ranges::fill(launch.shared, 0xab);
  for (launch.program_epoch = epoch; !ready.empty(); ++epoch, std::swap(ready, waiting)) {
    while (!ready.empty()) {
      std::swap(ready[chance() % ready.size()], ready.back());
      Warp& w = *ready.back();
      run_warp(kernel, w);
      if (w.status != kYielded)
        ready.pop_back();
      if (w.status != kAtBarrier)
        continue;
      waiting.push_back(&w);
      if (w.pc != waiting[0]->pc)
        stop(kernel.code[w.pc - 1], "warps wait at different barriers");
    }
  }
}

template <class T>
static int answer(T* place, T value) {
  *place = value;
  return 0;  // CUDA_SUCCESS
}

extern "C" {
void emulator_describe(int processors, int shared_bytes) {  // The first two are the warp size and the registers.
  device_attributes = {{10, 32}, {12, 65536}, {16, processors}, {81, shared_bytes + 1024}, {97, shared_bytes}};
}

// Adds the kernel that the next cuModuleGetFunction returns. The caller keeps the instructions' strings alive.
void emulator_load(Instruction* code, int length, const u64* initial, int registers, int warps, int local_bytes) {
  Kernel& kernel = kernels.emplace_back(Kernel{{code, code + length}, std::vector<Warp>(warps)});
  for (Instruction& i : kernel.code)
    i.run = find_handler(i.name);
  for (int number = 0; Warp& w : kernel.warps) {
    w.first_thread = 32 * number++;
    for (int k = 0; k < registers; ++k)
      w.registers.emplace_back().fill(initial[k]);
    std::iota(w.registers[0].begin(), w.registers[0].end(), w.first_thread);
    std::iota(w.registers[1].begin(), w.registers[1].end(), 0);
    w.local.fill(std::vector<u8>(local_bytes));
  }
}

void emulator_begin(const Buffer* buffers, int count) { launch = {{buffers, buffers + count}}; }

void emulator_finish(u64* counts, void (*note)(const char*, const char*, const char*, u64)) {
  std::ranges::copy(std::array{launch.instructions, launch.bytes_read, launch.bytes_written}, counts);
  for (auto [key, count] : launch.findings)
    note(std::get<0>(key), std::get<1>(key), std::get<2>(key), count);
}

int cuLaunchKernelEx(const LaunchConfig* config, Kernel* kernel, void** parameters, void**) try {
  launch.parameters = parameters;
  launch.first_epoch = ++epoch;
  launch.shared.resize(config->shared_bytes);
  std::vector<u32> programs(config->grid[0] * config->grid[1] * config->grid[2]);
  std::iota(programs.begin(), programs.end(), 0);
  std::ranges::shuffle(programs, chance);
  for (u32 program : programs)
    run_program(*kernel, config->grid, program);
  return 0;
} catch (const std::runtime_error& error) {
  std::fesetround(FE_TONEAREST);
  last_error = std::string(error.what()).substr(0, 900);  // Triton copies it into a buffer of 1024 bytes.
  return 719;                                             // CUDA_ERROR_LAUNCH_FAILED
}

int cuLaunchKernel(Kernel* kernel, u32 x, u32 y, u32 z, u32, u32, u32, u32 shared_bytes, void*, void** parameters) {
  LaunchConfig config{{x, y, z}, {}, shared_bytes};
  return cuLaunchKernelEx(&config, kernel, parameters, nullptr);
}

int cuPointerGetAttribute(u64* device_pointer, int, u64 host) {
  auto buffer = std::ranges::find(launch.buffers, host, &Buffer::start);
  *device_pointer = host + (u64(buffer - launch.buffers.begin()) << kBufferShift);
  return buffer == launch.buffers.end();  // CUDA_ERROR_INVALID_VALUE, which Triton reports as a CPU tensor.
}

int cuDeviceGetAttribute(int* value, int attribute, int) { return answer(value, device_attributes[attribute]); }
int cuStreamIsCapturing(void*, int* status) { return answer(status, 0); }  // Graphs are recorded before a launch.
int cuFuncGetAttribute(int* value, int attribute, void*) { return answer(value, attribute == 0 ? 1024 : 0); }
int cuModuleGetFunction(Kernel** kernel, void*, const char*) { return answer(kernel, &kernels.back()); }
int cuGetErrorString(int, const char** text) { return answer(text, last_error.c_str()); }

int succeed() { return 0; }  // For the calls whose results do not matter here.
[[gnu::alias("succeed")]] int cuCtxGetCurrent(), cuCtxSetCurrent(), cuCtxGetDevice(), cuCtxGetLimit(), cuCtxSetLimit(),
    cuDeviceGet(), cuDevicePrimaryCtxRetain(), cuDriverGetVersion(), cuFuncSetAttribute(), cuFuncSetCacheConfig(),
    cuModuleLoadData(), cuModuleUnload(), cuPointerGetAttributes();
}
