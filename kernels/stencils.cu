// Runs the programs of backends/program.py: the matrix-free product, and the multigrid cycle.
//
// An op writes one line. The threads along x take neighbouring positions of it, so reads and writes
// are coalesced, and a warp reads each entry as a broadcast. A Gauss-Seidel colour, the fused
// residual and restriction, and the prolongation are each one stage of such ops. blockIdx.y is the
// shifted system, so one launch covers the whole batch.

constexpr int ITEMS = 4;  // Positions per thread, which share an entry's cost and hide its latency.
constexpr int SMALL_BLOCK = 512;  // Threads in the one block that runs a system's small stages.

// Kind and Op mirror the op kinds and the columns of Program.ops, which program.py explains.
enum Kind { SUM, RELAX, MOVE, SOLVE };

struct Op {
    Index kind, target, start, stop, first, split, last;
};

struct Stage {
    Index first, count, span;  // Its ops, and the length of the longest.
};

template <typename Real>
struct Entries {
    const Index* __restrict__ source;
    const Index* __restrict__ table;
    const Real* __restrict__ weight;
    const Real* __restrict__ tables;
};

// Finds this thread's op and first position, with blockDim.y ops to a block and `chunks` blocks
// along each. Its other positions follow at steps of blockDim.x.
__device__ inline bool locate(const Op* ops, Index count, int chunks, Op& op, Index& p) {
    const Index number = Index(blockIdx.x / chunks) * blockDim.y + threadIdx.y;
    if (number >= count) return false;
    op = ops[number];
    p = op.start + (blockIdx.x % chunks) * blockDim.x * ITEMS + threadIdx.x;
    return p < op.stop;
}

// Adds up the flow into N positions, `step` apart, of which the first `live` are on the line.
template <int N, bool Complex, typename Real>
__device__ inline void inflow(const Entries<Real>& entries, const Op& op, const Real* x, Index imag,
                              Index p, int step, int live, Real (&re)[N], Real (&im)[N]) {
#pragma unroll 1
    for (Index entry = op.first; entry < op.split; ++entry) {
        const Real weight = entries.weight[entry];
        const Real* table = entries.tables + entries.table[entry] + p;
        const Real* source = x + entries.source[entry] + p;
#pragma unroll
        for (int k = 0; k < N; ++k) {
            if (k >= live) break;
            const Real rate = weight * table[k * step];
            re[k] += rate * source[k * step];
            if (Complex) im[k] += rate * source[imag + k * step];
        }
    }
}

template <int N, typename Real>
__device__ inline void add_exits(const Entries<Real>& entries, const Op& op, Index p, int step,
                                 int live, Real (&exits)[N]) {
#pragma unroll 1
    for (Index entry = op.split; entry < op.last; ++entry) {
        const Real weight = entries.weight[entry];
        const Real* table = entries.tables + entries.table[entry] + p;
#pragma unroll
        for (int k = 0; k < N; ++k)
            if (k < live) exits[k] += weight * table[k * step];
    }
}

// Keeps the rounding error of each flow, so that stiffness cannot create or lose probability.
__device__ inline double net_flow(const Entries<double>& entries, const Op& op, const double* x,
                                  Index p) {
    CompensatedSum sum;
#pragma unroll 1
    for (Index entry = op.first; entry < op.last; ++entry) {
        const double rate = __dmul_rn(entries.tables[entries.table[entry] + p], entries.weight[entry]);
        sum.add_product(entry < op.split ? rate : -rate, x[entries.source[entry] + p]);
    }
    return sum.total();
}

__device__ inline int live_items(const Op& op, Index p, int step) {
    return (int(op.stop - p) + step - 1) / step;
}

// out = rhs + gain * G x - shift * x. `rhs` is null, one real plane if `shared_rhs`, or like x.
// `Compensated` selects the compensated sum of net_flow.
template <typename Out, bool Complex, bool Compensated>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
matvec(const Op* __restrict__ ops, Index count, int chunks, const Index* __restrict__ source,
       const Index* __restrict__ table, const double* __restrict__ weight,
       const double* __restrict__ tables, Out* out, const double* __restrict__ x,
       const double* rhs, bool shared_rhs, Index length,
       const __grid_constant__ Shifts shifts, double gain) {
    Op op;
    Index p;
    if (!locate(ops, count, chunks, op, p)) return;
    const Entries<double> entries{source, table, weight, tables};
    const Index base = blockIdx.y * (Complex ? 2 : 1) * length;
    const int step = blockDim.x, live = live_items(op, p, step);
    const double shift_re = shifts.parts[2 * blockIdx.y], shift_im = shifts.parts[2 * blockIdx.y + 1];
    double re[ITEMS] = {}, im[ITEMS] = {}, exits[ITEMS] = {};
    if (!Compensated) {
        inflow<ITEMS, Complex>(entries, op, x + base, length, p, step, live, re, im);
        add_exits(entries, op, p, step, live, exits);
    }
#pragma unroll
    for (int k = 0; k < ITEMS; ++k) {
        if (k >= live) break;
        const Index at = op.target + p + k * step;
        const double x_re = x[base + at], x_im = Complex ? x[base + length + at] : 0;
        const double flow = Compensated ? net_flow(entries, op, x + base, p + k * step)
                                    : re[k] - exits[k] * x_re;
        const double driven = rhs ? rhs[(shared_rhs ? 0 : base) + at] : 0;
        out[base + at] = Out(gain * flow - shift_re * x_re + shift_im * x_im + driven);
        if (Complex) {
            const double flow = Compensated ? net_flow(entries, op, x + base + length, p + k * step)
                                        : im[k] - exits[k] * x_im;
            const double driven = rhs && !shared_rhs ? rhs[base + length + at] : 0;
            out[base + length + at] = Out(gain * flow - shift_re * x_im - shift_im * x_re + driven);
        }
    }
}

// One system's part of the arena. `imag` is the distance from its real plane to its imaginary one.
template <typename Real, bool Complex>
struct System {
    Entries<Real> entries;
    const Index* __restrict__ index;
    Real* x;
    Index imag;
    Real shift_re, shift_im;

    // Runs a SUM, RELAX or MOVE op at N positions.
    template <int N>
    __device__ void run(const Op& op, Index p, int step, int live) const {
        Real re[N] = {}, im[N] = {}, diagonal[N] = {};
        if (op.kind != MOVE) inflow<N, Complex>(entries, op, x, imag, p, step, live, re, im);
        if (op.kind == RELAX) add_exits(entries, op, p, step, live, diagonal);
#pragma unroll
        for (int k = 0; k < N; ++k) {
            if (k >= live) break;
            Real a = re[k], b = im[k];
            if (op.kind == MOVE) {
                const Index slot = index[op.split + p + k * step];
                if (slot >= 0) a = x[op.first + slot];
                if (slot >= 0 && Complex) b = x[op.first + slot + imag];
            } else if (op.kind == RELAX && Complex) {
                const Real d = diagonal[k] + shift_re, scale = 1 / (d * d + shift_im * shift_im);
                a = re[k] * (d * scale) + im[k] * (shift_im * scale);
                b = im[k] * (d * scale) - re[k] * (shift_im * scale);
            } else if (op.kind == RELAX) {
                a /= diagonal[k] + shift_re;
            }
            x[op.target + p + k * step] = a;
            if (Complex) x[op.target + p + k * step + imag] = b;
        }
    }

    // Applies one row of the coarsest level's inverse, given by columns, real parts first.
    __device__ void solve(const Op& op, Index row, const double* __restrict__ inverses) const {
        const Index size = op.stop;
        const double* inverse = inverses + blockIdx.y * (Complex ? 2 : 1) * size * size + row;
        double re = 0, im = 0;
        for (Index column = 0; column < size; ++column) {
            const Index at = op.first + index[op.split + column];
            const double a = inverse[column * size];
            re += a * x[at];
            if (Complex) {
                const double b = inverse[(size + column) * size];
                re -= b * x[at + imag];
                im += b * x[at] + a * x[at + imag];
            }
        }
        x[op.target + index[op.split + row]] = Real(re);
        if (Complex) x[op.target + index[op.split + row] + imag] = Real(im);
    }
};

template <typename Real, bool Complex>
__device__ inline System<Real, Complex> own_system(Entries<Real> entries, const Index* index,
                                                   Real* arena, Index length, const double* shifts) {
    return {entries, index, arena + blockIdx.y * (Complex ? 2 : 1) * length, length,
            Real(shifts[2 * blockIdx.y]), Real(shifts[2 * blockIdx.y + 1])};
}

// One stage of a cycle, over the whole GPU.
template <typename Real, bool Complex>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
large_stage(const Op* __restrict__ ops, Index count, int chunks, const Index* __restrict__ source,
            const Index* __restrict__ table, const Real* __restrict__ weight,
            const Real* __restrict__ tables, const Index* __restrict__ index, Real* arena,
            Index length, const double* __restrict__ shifts) {
    Op op;
    Index p;
    if (!locate(ops, count, chunks, op, p)) return;
    own_system<Real, Complex>({source, table, weight, tables}, index, arena, length, shifts)
        .template run<ITEMS>(op, p, blockDim.x, live_items(op, p, blockDim.x));
}

// Many small stages in one launch: a block for each system, with a barrier between stages.
template <typename Real, bool Complex>
__global__ void __launch_bounds__(SMALL_BLOCK, 1)
small_stages(const Op* __restrict__ ops, const Stage* __restrict__ stages, int count,
             const double* __restrict__ inverses, const Index* __restrict__ source,
             const Index* __restrict__ table, const Real* __restrict__ weight,
             const Real* __restrict__ tables, const Index* __restrict__ index, Real* arena,
             Index length, const double* __restrict__ shifts) {
    const auto system =
        own_system<Real, Complex>({source, table, weight, tables}, index, arena, length, shifts);
    for (int number = 0; number < count; ++number) {
        const Stage stage = stages[number];
        const int span = int(stage.span), items = int(stage.count) * span;
        for (int item = threadIdx.x; item < items; item += SMALL_BLOCK) {
            const Op op = ops[stage.first + item / span];
            const Index p = op.start + item % span;
            if (op.kind == SOLVE) {
                system.solve(op, p, inverses);
            } else if (p < op.stop) {
                system.template run<1>(op, p, 0, 1);
            }
        }
        __syncthreads();
    }
}
