// The matrix-free product, alone and within a step of uniformization.

// out = rhs + gain * G x - shift * x, on system blockIdx.y. `rhs` is null, one real plane if
// `shared_rhs`, or like x. `Compensated` selects the compensated sum of net_flow.
template <typename Out, bool Complex, bool Compensated>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
matvec(Gate gate, const Op* __restrict__ ops, Index count, int chunks,
       const Index* __restrict__ source, const Index* __restrict__ table,
       const double* __restrict__ weight, const double* __restrict__ tables, Out* out,
       const double* __restrict__ x, const double* rhs, bool shared_rhs, Index length,
       const __grid_constant__ Shifts shifts, double gain) {
    Op op;
    int first;
    if (is_shut(gate) || !locate<ITEMS>(ops, count, chunks, op, first)) return;
    const Positions<ITEMS> own(op, first, blockDim.x);
    const Entries<double> entries{source, table, weight, tables};
    const Index base = blockIdx.y * (Complex ? 2 : 1) * length, line = base + op.target;
    const double shift_re = shifts.parts[2 * blockIdx.y], shift_im = shifts.parts[2 * blockIdx.y + 1];
    double re[ITEMS] = {}, im[ITEMS] = {}, exits[ITEMS] = {};
    if (Compensated) {
        net_flow<Complex>(entries, op, x + base, length, own, re, im);
    } else {
        inflow<Complex>(entries, op, x + base, length, own, re, im, exits);
    }
    // `out` may be `rhs`, so every load comes before the first store.
#pragma unroll
    for (int k = 0; k < ITEMS; ++k) {
        const Index at = line + own.at[k];
        const double x_re = x[at], x_im = Complex ? x[at + length] : 0;
        re[k] = gain * (re[k] - exits[k] * x_re) - shift_re * x_re + shift_im * x_im;
        im[k] = gain * (im[k] - exits[k] * x_im) - shift_re * x_im - shift_im * x_re;
    }
    if (rhs) {
#pragma unroll
        for (int k = 0; k < ITEMS; ++k) re[k] += rhs[(shared_rhs ? op.target : line) + own.at[k]];
    }
    if (Complex && rhs && !shared_rhs) {
#pragma unroll
        for (int k = 0; k < ITEMS; ++k) im[k] += rhs[line + length + own.at[k]];
    }
#pragma unroll
    for (int k = 0; k < ITEMS; ++k) {
        if (k < own.live) out[line + own.at[k]] = Out(re[k]);
        if (k < own.live && Complex) out[line + length + own.at[k]] = Out(im[k]);
    }
}

__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
lattice_step(Gate gate, const Op* __restrict__ ops, Index count, int chunks,
             const Index* __restrict__ source, const Index* __restrict__ table,
             const double* __restrict__ weight, const double* __restrict__ tables,
             const double* __restrict__ run, int number, int sum_count, double* pair, double* sums,
             Index length) {
    const Step step{run, number, sum_count, pair, sums, length};
    Op op;
    int first;
    if (is_shut(gate) || !step.is_wanted() || !locate<ITEMS>(ops, count, chunks, op, first)) return;
    const Positions<ITEMS> own(op, first, blockDim.x);
    double flow[ITEMS] = {}, unused[ITEMS] = {}, exits[ITEMS] = {}, now[ITEMS];
    Index at[ITEMS];
    inflow<false>({source, table, weight, tables}, op, step.current(), 0, own, flow, unused, exits);
#pragma unroll
    for (int k = 0; k < ITEMS; ++k) {
        at[k] = op.target + own.at[k];
        now[k] = step.current()[at[k]];
        flow[k] -= exits[k] * now[k];
    }
    step.finish(at, own.live, now, flow);
}
