// Just enough of CUDA to run kernels on a CPU, one thread at a time, in a shuffled order.
//
// A thread runs on a fiber until it ends or must wait for others. A fiber whose thread has ended
// takes the next one, so kernels with no barrier cost no switches.

#include <setjmp.h>
#include <signal.h>
#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>
#include <random>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __grid_constant__
#define __launch_bounds__(...)
#define __shared__ static

struct Dim {
    unsigned x, y, z;
};
static Dim threadIdx, blockIdx, blockDim, gridDim;

// The test's compiler flags forbid fused multiply-adds.
inline double __dadd_rn(double a, double b) { return a + b; }
inline double __dsub_rn(double a, double b) { return a - b; }
inline double __dmul_rn(double a, double b) { return a * b; }

using std::isfinite;

// Blocks run one after another, so memory needs no ordering.
inline void __threadfence() {}
inline unsigned atomicInc(unsigned* address, unsigned last) {
    return std::exchange(*address, *address >= last ? 0 : *address + 1);
}

namespace emulator {

enum Status { DONE, BAD_ADDRESS, BAD_INDEX, DEADLOCK };

struct Barrier {
    unsigned arrived = 0, generation = 0;
};

struct Fiber {
    jmp_buf resume;
    std::vector<char> stack;
    unsigned thread, generation;
    Barrier* waits_at;
};

static Fiber fibers[1024];
static Fiber* current;
static jmp_buf scheduler;
static sigjmp_buf failure;
static std::vector<unsigned> unstarted;
static Barrier block_barrier, warp_barriers[32];
static double shuffled[2][1024];
static unsigned threads;
static void (*body)(void**);
static void** arguments;

static void become(unsigned thread) {
    current->thread = thread;
    threadIdx = {thread % blockDim.x, thread / blockDim.x % blockDim.y,
                 thread / blockDim.x / blockDim.y};
}

static void pause() {
    if (!_setjmp(current->resume)) _longjmp(scheduler, 1);
}

static void wait(Barrier& barrier, unsigned expected) {
    current->waits_at = &barrier;
    current->generation = barrier.generation;
    if (++barrier.arrived == expected) barrier = {0, barrier.generation + 1};
    pause();
}

static void serve() {
    for (;;) {
        while (!unstarted.empty()) {
            become(unstarted.back());
            unstarted.pop_back();
            body(arguments);
        }
        current->waits_at = nullptr;
        pause();
    }
}

static void __attribute__((noinline)) switch_to(Fiber& fiber) {
    current = &fiber;
    if (_setjmp(scheduler)) return;
    if (!fiber.stack.empty()) _longjmp(fiber.resume, 1);
    fiber.stack.resize(1 << 16);
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {fiber.stack.data(), 0, fiber.stack.size()};
    makecontext(&context, serve, 0);
    setcontext(&context);
}

static bool run_block(std::mt19937& random) {
    unstarted.resize(threads);
    std::iota(unstarted.begin(), unstarted.end(), 0);
    std::shuffle(unstarted.begin(), unstarted.end(), random);
    block_barrier = {};
    std::fill_n(warp_barriers, 32, Barrier{});
    std::vector<Fiber*> waiting;
    for (Fiber* fiber = fibers; !unstarted.empty(); ++fiber) {
        switch_to(*fiber);
        if (fiber->waits_at) waiting.push_back(fiber);
    }
    while (!waiting.empty()) {
        std::shuffle(waiting.begin(), waiting.end(), random);
        bool moved = false;
        for (Fiber* fiber : waiting) {
            if (fiber->waits_at->generation == fiber->generation) continue;
            current = fiber;
            become(fiber->thread);
            switch_to(*fiber);
            moved = true;
        }
        if (!moved) return false;
        auto ended = [](Fiber* fiber) { return !fiber->waits_at; };
        waiting.erase(std::remove_if(waiting.begin(), waiting.end(), ended), waiting.end());
    }
    return true;
}

static void trapped(int signal) { siglongjmp(failure, signal == SIGSEGV ? BAD_ADDRESS : BAD_INDEX); }

static int run_grid(unsigned seed) {
    std::mt19937 random(seed);
    std::vector<unsigned long> blocks(1ul * gridDim.x * gridDim.y * gridDim.z);
    std::iota(blocks.begin(), blocks.end(), 0);
    std::shuffle(blocks.begin(), blocks.end(), random);
    for (unsigned long block : blocks) {
        blockIdx = {unsigned(block % gridDim.x), unsigned(block / gridDim.x % gridDim.y),
                    unsigned(block / gridDim.x / gridDim.y)};
        if (!run_block(random)) return DEADLOCK;
    }
    return DONE;
}

// Guard pages raise SIGSEGV, and the compiler's checks on array indices trap.
static int launch(void (*kernel)(void**), const Dim* shape, void** values, unsigned seed) {
    body = kernel, arguments = values, gridDim = shape[0], blockDim = shape[1];
    threads = blockDim.x * blockDim.y * blockDim.z;
    const int signals[] = {SIGSEGV, SIGILL, SIGTRAP};
    struct sigaction ours = {}, before[3];
    ours.sa_handler = trapped;
    for (int k = 0; k < 3; ++k) sigaction(signals[k], &ours, &before[k]);
    int status = sigsetjmp(failure, 1);
    if (!status) status = run_grid(seed);
    for (int k = 0; k < 3; ++k) sigaction(signals[k], &before[k], nullptr);
    if (status)
        for (Fiber& fiber : fibers) fiber.stack.clear();
    return status;
}

template <typename T>
constexpr int kind_of() {
    return std::is_same_v<T, bool> ? 'b' : std::is_floating_point_v<T> ? 'f'
           : std::is_unsigned_v<T> ? 'u' : std::is_integral_v<T>       ? 'i' : 'V';
}

// Writes, for each parameter: whether it is a pointer, and the kind and size of its values.
template <typename... Parameters>
int describe(void (*)(Parameters...), int* out) {
    ((*out++ = std::is_pointer_v<Parameters>,
      *out++ = kind_of<std::remove_cv_t<std::remove_pointer_t<Parameters>>>(),
      *out++ = sizeof(std::remove_pointer_t<Parameters>)),
     ...);
    return sizeof...(Parameters);
}

template <typename... Parameters, size_t... K>
void call(void (*kernel)(Parameters...), void** values, std::index_sequence<K...>) {
    kernel(*static_cast<Parameters*>(values[K])...);
}

template <typename... Parameters>
void call(void (*kernel)(Parameters...), void** values) {
    call(kernel, values, std::index_sequence_for<Parameters...>{});
}

}  // namespace emulator

inline void __syncthreads() { emulator::wait(emulator::block_barrier, emulator::threads); }

// Every lane must take part, as the kernels' masks promise. One that does not is a deadlock.
inline double __shfl_down_sync(unsigned, double value, unsigned distance) {
    using namespace emulator;
    const unsigned thread = current->thread, warp = thread / 32;
    double* slots = shuffled[warp_barriers[warp].generation % 2];
    slots[thread] = value;
    wait(warp_barriers[warp], std::min(32u, threads - 32 * warp));
    return thread % 32 + distance < 32 ? slots[thread + distance] : value;
}

#define EXPORT(number, ...)                                                                    \
    extern "C" int describe_##number(int* out) { return emulator::describe(__VA_ARGS__, out); } \
    extern "C" int launch_##number(const Dim* shape, void** values, unsigned seed) {           \
        auto kernel = [](void** values) { emulator::call(__VA_ARGS__, values); };              \
        return emulator::launch(kernel, shape, values, seed);                                  \
    }
