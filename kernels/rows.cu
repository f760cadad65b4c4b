// The product with a matrix in compressed sparse rows.

// out = rhs + gain * M x - shift * x, on plane blockIdx.y. A row is shared by `lanes` neighbouring
// threads, a power of two up to a warp. `out` may lie inside x, at rows that no other row reads.
// `Compensated` selects the compensated sum. If `paired`, planes 2k and 2k + 1 are complex system k.
template <typename Out, bool Compensated>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
sparse_matvec(const Index* __restrict__ starts, const unsigned* __restrict__ columns,
              const double* __restrict__ rates, Index rows, int lanes, Out* out,
              Index out_length, const double* x, Index length, const double* rhs, bool shared_rhs,
              bool paired, const __grid_constant__ Shifts shifts, double gain) {
    const Index row = Index(blockIdx.x) * (BLOCK / lanes) + threadIdx.x / lanes;
    const int lane = threadIdx.x % lanes, plane = blockIdx.y;
    const double* own = x + plane * length;
    CompensatedSum sum;
    if (row < rows) {
        for (Index entry = starts[row] + lane; entry < starts[row + 1]; entry += lanes) {
            if (Compensated) {
                sum.add_product(rates[entry], own[columns[entry]]);
            } else {
                sum.rounded += rates[entry] * own[columns[entry]];
            }
        }
    }
    // Threads past the last row take part too, since the mask names the whole warp.
    for (int distance = lanes / 2; distance > 0; distance /= 2) {
        const double other = __shfl_down_sync(ALL_LANES, sum.rounded, distance);
        if (Compensated) {
            sum.lost += __shfl_down_sync(ALL_LANES, sum.lost, distance);
            sum.add(other);
        } else {
            sum.rounded += other;
        }
    }
    if (row >= rows || lane > 0) return;
    const int system = paired ? plane / 2 : plane;
    const bool imaginary = paired && plane % 2;
    const double shift_re = shifts.parts[2 * system], shift_im = shifts.parts[2 * system + 1];
    double value = gain * sum.total();
    if (shift_re != 0) value -= shift_re * own[row];
    if (shift_im != 0) value += imaginary ? -shift_im * own[row - length] : shift_im * own[row + length];
    if (rhs && !(shared_rhs && imaginary)) value += rhs[(shared_rhs ? 0 : plane * length) + row];
    out[plane * out_length + row] = Out(value);
}
