// How a thread works through the programs of backends/program.py.
//
// An op writes one line. The threads along x take neighbouring positions of it, so reads and writes
// are coalesced, and a warp reads each entry as a broadcast. A load takes hundreds of cycles, and
// none moves past a branch. So the loops here have no branch inside: an index past the end is
// clamped, its value counts for nothing, and the loads of a whole round are issued together.

constexpr int ITEMS = 4;  // Positions per thread, where there are enough to fill the GPU that way.
constexpr int ROUND = 8;  // Pairs of a position and an entry whose loads are issued together.

// Kind and Op mirror the op kinds and the columns of Program.ops, which program.py explains.
enum Kind { SUM, RELAX, MOVE, SOLVE };

struct Op {
    Index kind, target, start, stop, first, split, last;
};

template <typename Real>
struct Entries {
    const Index* __restrict__ source;
    const Index* __restrict__ table;
    const Real* __restrict__ weight;
    const Real* __restrict__ tables;
};

// A thread's positions on a line. Those after the first `live` repeat the last that is on it.
template <int N>
struct Positions {
    int at[N], live;

    __device__ Positions(const Op& op, int first, int step) {
        live = (int(op.stop) - first + step - 1) / step;
#pragma unroll
        for (int k = 0; k < N; ++k) at[k] = first + step * lesser(k, live - 1);
    }
};

// Finds this thread's op and first position, with blockDim.y ops to a block and `chunks` blocks
// along each. Its other positions follow at steps of blockDim.x.
template <int N>
__device__ inline bool locate(const Op* ops, Index count, int chunks, Op& op, int& first) {
    const Index number = Index(blockIdx.x / chunks) * blockDim.y + threadIdx.y;
    if (number >= count) return false;
    op = ops[number];
    first = int(op.start) + (blockIdx.x % chunks) * blockDim.x * N + threadIdx.x;
    return first < op.stop;
}

// Adds up the flow into each position, and the rates of its `exits`. `imag` is the distance from
// the real plane of x to the imaginary one.
template <bool Complex, int N, typename Real>
__device__ inline void inflow(const Entries<Real>& entries, const Op& op, const Real* x, Index imag,
                              const Positions<N>& own, Real (&re)[N], Real (&im)[N],
                              Real (&exits)[N]) {
    // An exit needs no value of x, so it reads the last inflow's again, which is in the cache.
    const Index last_source = op.split - (op.split > op.first);
#pragma unroll 1
    for (Index round = op.first; round < op.last; round += ROUND / N) {
#pragma unroll
        for (int m = 0; m < ROUND / N; ++m) {
            const Index entry = lesser(round + m, op.last - 1);
            const Real weight = entries.weight[entry];
            const Real in = round + m < op.split ? weight : 0;
            const Real out = round + m < op.last ? weight - in : 0;
            const Real* table = entries.tables + entries.table[entry];
            const Real* source = x + entries.source[lesser(entry, last_source)];
#pragma unroll
            for (int k = 0; k < N; ++k) {
                const Real factor = table[own.at[k]], rate = in * factor;
                re[k] += rate * source[own.at[k]];
                if (Complex) im[k] += rate * source[imag + own.at[k]];
                exits[k] += out * factor;
            }
        }
    }
}

// The inflow less the outflow. It keeps the rounding error of each flow, so that stiffness cannot
// create or lose probability.
template <bool Complex, int N>
__device__ inline void net_flow(const Entries<double>& entries, const Op& op, const double* x,
                                Index imag, const Positions<N>& own, double (&re)[N],
                                double (&im)[N]) {
    CompensatedSum sums[2][N];
#pragma unroll 1
    for (Index entry = op.first; entry < op.last; ++entry) {
        const double weight = (entry < op.split ? 1 : -1) * entries.weight[entry];
        const double* table = entries.tables + entries.table[entry];
        const double* source = x + entries.source[entry];
#pragma unroll
        for (int k = 0; k < N; ++k) {
            const double rate = __dmul_rn(table[own.at[k]], weight);
            sums[0][k].add_product(rate, source[own.at[k]]);
            if (Complex) sums[1][k].add_product(rate, source[imag + own.at[k]]);
        }
    }
#pragma unroll
    for (int k = 0; k < N; ++k) re[k] = sums[0][k].total(), im[k] = sums[1][k].total();
}
