// Just enough of CUDA to run the kernels on a CPU. Each thread of a block is a fiber, and blocks run one after another.
// A fiber runs until it must wait for others, so code that lacks a barrier reads stale data here, reliably.
// The headers that this needs are in standard.h, which is compiled once for all variants.

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static
#define SHARED_MEMORY(name) uint4* name = emulator::shared
#define PACKED(instruction, result, a, b) result = emulator::packed<emulator::operation(instruction)>(a, b)

struct alignas(16) uint4 { unsigned x, y, z, w; };
struct alignas(8) uint2 { unsigned x, y; };
struct alignas(8) int2 { int x, y; };
struct Index { unsigned x; };
static Index threadIdx, blockIdx, gridDim;
inline uint2 make_uint2(unsigned x, unsigned y) { return {x, y}; }
inline int2 make_int2(int x, int y) { return {x, y}; }
inline int max(int a, int b) { return a > b ? a : b; }
inline int min(int a, int b) { return a < b ? a : b; }

// Saves the callee-saved registers of x86-64, and swaps stacks.
extern "C" void switch_stacks(void** save, void* load);
asm(".text\n.hidden switch_stacks\n.globl switch_stacks\nswitch_stacks:\n"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
    "mov %rsp, (%rdi); mov %rsi, %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret\n");

namespace emulator {

constexpr int STACK_BYTES = 1 << 16;
struct Fiber { void* stack; bool done; unsigned value, mask; long warp_arrivals, block_arrivals; };
static std::vector<Fiber> fibers;
static std::function<void()> body;
static void* host_stack;
static uint4* shared;

[[noreturn]] static void fail(const char* what) {
    std::fprintf(stderr, "emulator: %s in thread %u of block %u\n", what, threadIdx.x, blockIdx.x);
    std::abort();
}

static long switches_without_progress;
static void yield_to(unsigned other) {
    if (fibers[other].done) fail("waiting for a thread that has ended");
    if (++switches_without_progress > 1'000'000) fail("deadlock");
    const unsigned self = std::exchange(threadIdx.x, other);
    switch_stacks(&fibers[self].stack, fibers[other].stack);
}

static void wait_for_lanes(unsigned mask) {
    const unsigned self = threadIdx.x, first = self / 32 * 32;
    if (!(mask >> self % 32 & 1)) fail("a lane is missing from its own mask");
    const long arrivals = ++fibers[self].warp_arrivals;
    fibers[self].mask = mask, switches_without_progress = 0;
    for (unsigned rest = mask; rest; rest &= rest - 1) {
        const unsigned other = first + __builtin_ctz(rest);
        while (fibers[other].warp_arrivals < arrivals) yield_to(other);
        if (fibers[other].mask != mask) fail("lanes disagree on their mask");
    }
}

static unsigned exchange(unsigned mask, unsigned value, unsigned source_lane) {
    if (!(mask >> source_lane & 1)) fail("a shuffle reads a lane outside its mask");
    fibers[threadIdx.x].value = value;
    wait_for_lanes(mask);
    value = fibers[threadIdx.x / 32 * 32 + source_lane].value;
    wait_for_lanes(mask);
    return value;
}

static void run_fiber() {
    body();
    fibers[threadIdx.x].done = true;
    switch_stacks(&fibers[threadIdx.x].stack, host_stack);
}

static void run_grid(int blocks, int threads, int shared_bytes) {
    static std::vector<char> stacks(1024 * STACK_BYTES);
    if (blocks < 1 || threads != THREADS) fail("invalid launch configuration");
    gridDim.x = blocks;
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; blockIdx.x++) {
        std::vector<uint4> memory(shared_bytes / 16, uint4{0x7e577e57, 0x7e577e57, 0x7e577e57, 0x7e577e57});
        shared = memory.data();
        fibers.assign(threads, Fiber{});
        for (int thread = 0; thread < threads; thread++) {
            void** top = reinterpret_cast<void**>(stacks.data() + (thread + 1) * STACK_BYTES);
            top[-2] = reinterpret_cast<void*>(run_fiber);
            fibers[thread].stack = top - 8;
        }
        for (int thread = 0; thread < threads; thread++)
            while (!fibers[thread].done) threadIdx.x = thread, switch_stacks(&host_stack, fibers[thread].stack);
    }
}

// Arguments come as 64-bit words with their sizes, so that a host that passes the wrong kind is caught.
template <typename... Parameters, size_t... Indices>
void launch(void (*kernel)(Parameters...), const int* shape, const uint64_t* words, const int* sizes, std::index_sequence<Indices...>) {
    if (shape[3] != sizeof...(Parameters) || ((sizes[Indices] != sizeof(Parameters)) || ...)) fail("wrong arguments");
    body = [=] { kernel((Parameters)words[Indices]...); };
    run_grid(shape[0], shape[1], shape[2]);
}

template <typename... Parameters>
void launch(void (*kernel)(Parameters...), const int* shape, const uint64_t* words, const int* sizes) {
    launch(kernel, shape, words, sizes, std::index_sequence_for<Parameters...>{});
}

enum Operation { ADD, ADD_SATURATED, SUBTRACT_SATURATED, MAXIMUM };
constexpr Operation operation(std::string_view name) {
    if (name == "add.rn.f16x2") return ADD;
    if (name == "add.rn.sat.f16x2") return ADD_SATURATED;
    if (name == "sub.rn.sat.f16x2") return SUBTRACT_SATURATED;
    if (name == "max.f16x2" && __CUDA_ARCH__ >= 800) return MAXIMUM;
    throw "this architecture has no such instruction";
}

template <Operation OPERATION>
unsigned packed(unsigned a, unsigned b) {
    unsigned result = 0;
    for (int shift : {0, 16}) {
        const float x = __builtin_bit_cast(_Float16, uint16_t(a >> shift)), y = __builtin_bit_cast(_Float16, uint16_t(b >> shift));
        float value = OPERATION == MAXIMUM ? (x > y ? x : y) : OPERATION == SUBTRACT_SATURATED ? x - y : x + y;
        if (OPERATION == ADD_SATURATED || OPERATION == SUBTRACT_SATURATED) value = value > 1 ? 1 : value > 0 ? value : 0;
        result |= unsigned(__builtin_bit_cast(uint16_t, _Float16(value))) << shift;
    }
    return result;
}

inline unsigned halves(int low, int high) { return uint16_t(low) | unsigned(uint16_t(high)) << 16; }
inline unsigned maximum16(unsigned a, unsigned b) { return halves(max(int16_t(a), int16_t(b)), max(int16_t(a >> 16), int16_t(b >> 16))); }

}  // namespace emulator

inline void __syncthreads() {
    using namespace emulator;
    const long arrivals = ++fibers[threadIdx.x].block_arrivals;
    switches_without_progress = 0;
    for (unsigned step = 1, self = threadIdx.x; step < fibers.size(); step++)
        while (fibers[(self + step) % THREADS].block_arrivals < arrivals) yield_to((self + step) % THREADS);
}
inline void __syncwarp(unsigned mask = 0xffffffffu) { emulator::wait_for_lanes(mask); }
template <typename Value>
Value __shfl_up_sync(unsigned mask, Value value, unsigned delta, unsigned width) {
    const unsigned lane = threadIdx.x % 32;
    return emulator::exchange(mask, value, lane % width >= delta ? lane - delta : lane);
}
template <typename Value>
Value __shfl_xor_sync(unsigned mask, Value value, unsigned bits, unsigned) { return emulator::exchange(mask, value, threadIdx.x % 32 ^ bits); }
inline int atomicAdd(int* place, int value) { return std::exchange(*place, *place + value); }
inline int atomicMax(int* place, int value) { return std::exchange(*place, max(*place, value)); }
inline unsigned __byte_perm(unsigned low, unsigned high, unsigned selector) {
    unsigned result = 0;
    for (int byte = 0; byte < 4; byte++) result |= unsigned((uint64_t(high) << 32 | low) >> 8 * (selector >> 4 * byte & 7) & 255) << 8 * byte;
    return result;
}
inline unsigned __vadd2(unsigned a, unsigned b) { return emulator::halves(a + b, (a >> 16) + (b >> 16)); }
inline unsigned __viaddmax_s16x2(unsigned a, unsigned b, unsigned c) { return emulator::maximum16(__vadd2(a, b), c); }
inline unsigned __vimax3_s16x2(unsigned a, unsigned b, unsigned c) { return emulator::maximum16(a, emulator::maximum16(b, c)); }
