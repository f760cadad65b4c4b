// What all kernels share. The host joins the .cuh files and then the .cu files into one module.
//
// A vector is a plane of values. A complex one is two consecutive planes, real part first, so that
// every access is a coalesced run of plain floats or doubles. Addresses are 64 bits wide.

using Index = long long;

constexpr int BLOCK = 256;  // Threads in a block.
constexpr int WARP = 32;
#define RESIDENT_BLOCKS 2  // Leaves each thread enough registers not to spill.
constexpr unsigned ALL_LANES = 0xffffffffu;

// Every kernel's first parameter. Once the value that it points to is not 0, launches that are
// queued already do nothing. That lets the device end an iteration without the host.
using Gate = const double*;

__device__ inline bool is_shut(Gate gate) { return gate && *gate != 0; }

template <typename T>
__device__ inline T lesser(T a, T b) {
    return a < b ? a : b;
}

// Small arrays travel as launch parameters, so that a launch needs no transfer before it. The
// sizes keep a kernel's parameters within 4 KB.
constexpr int MOST_SYSTEMS = 32;
constexpr int MOST_WEIGHTS = 448;

struct Shifts {
    double parts[2 * MOST_SYSTEMS];  // Real and imaginary, in turn.
};

struct Weights {
    double values[MOST_WEIGHTS];  // A matrix, by rows.
};

// A compensated sum, which keeps its rounding errors (Knuth's two-sum). The intrinsics keep the
// compiler from fusing a multiply into these additions, which would change those errors.
struct CompensatedSum {
    double rounded = 0, lost = 0;

    __device__ void add(double term) {
        const double sum = __dadd_rn(rounded, term), taken = __dsub_rn(sum, rounded);
        lost += __dsub_rn(rounded, __dsub_rn(sum, taken)) + __dsub_rn(term, taken);
        rounded = sum;
    }

    __device__ void add_product(double a, double b) {
        const double term = __dmul_rn(a, b);
        lost += fma(a, b, -term);
        add(term);
    }

    __device__ double total() const { return rounded + lost; }
};

// The sum of two values or, for a `maximum` norm, the larger. Either keeps what is not a number.
__device__ inline double joined(double a, double b, bool maximum) {
    return !maximum ? a + b : a > b || a != a ? a : b;
}

// Joins `value` over the block in a fixed order. Every thread must call; thread 0 gets the result.
__device__ inline double block_sum(double value, bool maximum) {
    __shared__ double warp_sums[BLOCK / WARP];
    for (int distance = WARP / 2; distance > 0; distance /= 2)
        value = joined(value, __shfl_down_sync(ALL_LANES, value, distance), maximum);
    if (threadIdx.x % WARP == 0) warp_sums[threadIdx.x / WARP] = value;
    __syncthreads();
    if (threadIdx.x == 0)
        for (int warp = 1; warp < BLOCK / WARP; ++warp) value = joined(value, warp_sums[warp], maximum);
    __syncthreads();  // The next call writes warp_sums again.
    return value;
}

__device__ inline Index first_position() { return Index(blockIdx.x) * BLOCK + threadIdx.x; }

__device__ inline Index grid_stride() { return Index(gridDim.x) * BLOCK; }
