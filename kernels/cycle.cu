// The stages of a multigrid cycle on a lattice. A Gauss-Seidel colour, the fused residual and
// restriction, and the prolongation are each one stage. blockIdx.y is the shifted system, so one
// launch covers the whole batch.

// Threads in the one block that runs a system's small stages. More would spill registers.
constexpr int SMALL_BLOCK = 384;

struct Stage {
    Index first, count, span;  // Its ops, and the length of the longest.
};

// One system's part of the arena. `imag` is the distance from its real plane to its imaginary one.
template <typename Real, bool Complex>
struct System {
    Entries<Real> entries;
    const Index* __restrict__ index;
    Real* x;
    Index imag;
    Real shift_re, shift_im;

    __device__ System(Entries<Real> entries, const Index* index, Real* arena, Index length,
                      const double* shifts)
        : entries(entries), index(index), x(arena + blockIdx.y * (Complex ? 2 : 1) * length),
          imag(length), shift_re(shifts[2 * blockIdx.y]), shift_im(shifts[2 * blockIdx.y + 1]) {}

    // Runs a SUM, RELAX or MOVE op.
    template <int N>
    __device__ void run(const Op& op, const Positions<N>& own) const {
        Real re[N] = {}, im[N] = {}, diagonal[N] = {};
        if (op.kind == MOVE) {
#pragma unroll
            for (int k = 0; k < N; ++k) {
                const Index slot = index[op.split + own.at[k]];
                re[k] = slot >= 0 ? x[op.first + slot] : 0;
                im[k] = slot >= 0 && Complex ? x[op.first + slot + imag] : 0;
            }
        } else {
            inflow<Complex>(entries, op, x, imag, own, re, im, diagonal);
        }
#pragma unroll
        for (int k = 0; k < N; ++k) {
            Real a = re[k], b = im[k];
            if (op.kind == RELAX && Complex) {
                const Real d = diagonal[k] + shift_re, scale = 1 / (d * d + shift_im * shift_im);
                a = re[k] * (d * scale) + im[k] * (shift_im * scale);
                b = im[k] * (d * scale) - re[k] * (shift_im * scale);
            } else if (op.kind == RELAX) {
                a /= diagonal[k] + shift_re;
            }
            if (k < own.live) x[op.target + own.at[k]] = a;
            if (k < own.live && Complex) x[op.target + own.at[k] + imag] = b;
        }
    }
};

// One stage, over the whole GPU. Unless it is `Wide`, a thread takes just one position, so that
// there are enough threads.
template <typename Real, bool Complex, bool Wide>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
large_stage(Gate gate, const Op* __restrict__ ops, Index count, int chunks,
            const Index* __restrict__ source, const Index* __restrict__ table,
            const Real* __restrict__ weight, const Real* __restrict__ tables,
            const Index* __restrict__ index, Real* arena, Index length,
            const double* __restrict__ shifts) {
    constexpr int N = Wide ? ITEMS : 1;
    Op op;
    int first;
    if (is_shut(gate) || !locate<N>(ops, count, chunks, op, first)) return;
    const System<Real, Complex> system({source, table, weight, tables}, index, arena, length, shifts);
    system.run(op, Positions<N>(op, first, blockDim.x));
}

// Many small stages in one launch: a block for each system, with a barrier between stages.
template <typename Real, bool Complex>
__global__ void __launch_bounds__(SMALL_BLOCK, 1)
small_stages(Gate gate, const Op* __restrict__ ops, const Stage* __restrict__ stages, int count,
             const Index* __restrict__ source, const Index* __restrict__ table,
             const Real* __restrict__ weight, const Real* __restrict__ tables,
             const Index* __restrict__ index, Real* arena, Index length,
             const double* __restrict__ shifts) {
    if (is_shut(gate)) return;
    const System<Real, Complex> system({source, table, weight, tables}, index, arena, length, shifts);
    for (int number = 0; number < count; ++number) {
        const Stage stage = stages[number];
        const int span = int(stage.span), items = int(stage.count) * span;
        for (int item = threadIdx.x; item < items; item += SMALL_BLOCK) {
            const Op op = ops[stage.first + item / span];
            const int p = int(op.start) + item % span;
            if (p < op.stop) system.run(op, Positions<1>(op, p, 1));
        }
        __syncthreads();
    }
}
