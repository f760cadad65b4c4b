// The product with a matrix in compressed sparse rows, on plane blockIdx.y.
//
// A row is shared by `lanes` neighbouring threads, a power of two up to a warp. The host cuts a far
// longer row into segments, which segment_sums adds up first, with a warp for each. That row then
// has their sums as its entries, in columns from `width` on.

struct Rows {
    const Index* __restrict__ starts;
    const unsigned* __restrict__ columns;
    const double* __restrict__ rates;
    Index count;
    int lanes;

    __device__ Index own() const { return Index(blockIdx.x) * (BLOCK / lanes) + threadIdx.x / lanes; }

    // Whether this thread gets a row's sum.
    __device__ bool leads() const { return own() < count && threadIdx.x % lanes == 0; }

    // Every thread must call, even past the last row, since the shuffles name the whole warp.
    template <bool Compensated>
    __device__ CompensatedSum sum(const double* x, Index width, const double* segments) const {
        CompensatedSum sum;
        const Index row = lesser(own(), count), stop = starts[lesser(row + 1, count)];
#pragma unroll 4
        for (Index entry = starts[row] + threadIdx.x % lanes; entry < stop; entry += lanes) {
            const Index column = columns[entry];
            const double value = *(column < width ? x + column : segments + (column - width));
            if (Compensated) {
                sum.add_product(rates[entry], value);
            } else {
                sum.rounded += rates[entry] * value;
            }
        }
        for (int distance = lanes / 2; distance > 0; distance /= 2) {
            const double other = __shfl_down_sync(ALL_LANES, sum.rounded, distance);
            if (Compensated) {
                sum.lost += __shfl_down_sync(ALL_LANES, sum.lost, distance);
                sum.add(other);
            } else {
                sum.rounded += other;
            }
        }
        return sum;
    }
};

// Writes the compensated sum of each segment as two values, so that its rounding error is kept.
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
segment_sums(Gate gate, const Index* __restrict__ starts, const unsigned* __restrict__ columns,
             const double* __restrict__ rates, Index count, double* __restrict__ segments,
             const double* __restrict__ x, Index length) {
    if (is_shut(gate)) return;
    const Rows rows{starts, columns, rates, count, WARP};
    const CompensatedSum sum = rows.sum<true>(x + blockIdx.y * length, length, x);
    if (!rows.leads()) return;
    segments[2 * (blockIdx.y * count + rows.own())] = sum.rounded;
    segments[2 * (blockIdx.y * count + rows.own()) + 1] = sum.lost;
}

// out = rhs + gain * M x - shift * x. `out` may lie inside x, at rows that no other row reads.
// If `paired`, planes 2k and 2k + 1 are complex system k. Each has `spacing` values in `segments`.
template <typename Out, bool Compensated>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
sparse_matvec(Gate gate, const Index* __restrict__ starts, const unsigned* __restrict__ columns,
              const double* __restrict__ rates, Index count, int lanes, Index width,
              const double* __restrict__ segments, Index spacing, Out* out, Index out_length,
              const double* x, Index length, const double* rhs, bool shared_rhs, bool paired,
              const __grid_constant__ Shifts shifts, double gain) {
    if (is_shut(gate)) return;
    const Rows rows{starts, columns, rates, count, lanes};
    const int plane = blockIdx.y, system = paired ? plane / 2 : plane;
    const double* own = x + plane * length;
    double value = gain * rows.sum<Compensated>(own, width, segments + plane * spacing).total();
    if (!rows.leads()) return;
    const Index row = rows.own();
    const bool imaginary = paired && plane % 2;
    const double shift_re = shifts.parts[2 * system], shift_im = shifts.parts[2 * system + 1];
    if (shift_re != 0) value -= shift_re * own[row];
    if (shift_im != 0) value += imaginary ? -shift_im * own[row - length] : shift_im * own[row + length];
    if (rhs && !(shared_rhs && imaginary)) value += rhs[(shared_rhs ? 0 : plane * length) + row];
    out[plane * out_length + row] = Out(value);
}

__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
sparse_step(Gate gate, const Index* __restrict__ starts, const unsigned* __restrict__ columns,
            const double* __restrict__ rates, Index count, int lanes, Index width,
            const double* __restrict__ segments, const double* __restrict__ run, int number,
            int sum_count, double* pair, double* sums, Index length) {
    const Step step{run, number, sum_count, pair, sums, length};
    if (is_shut(gate) || !step.is_wanted()) return;
    const Rows rows{starts, columns, rates, count, lanes};
    const double flow = rows.sum<false>(step.current(), width, segments).total();
    if (rows.leads()) step.finish<1>({rows.own()}, 1, {step.current()[rows.own()]}, {flow});
}
