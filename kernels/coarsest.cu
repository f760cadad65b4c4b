// The exact solve on the coarsest level. Substitution would leave all but a few threads idle, so
// the inverse is multiplied out once for each shift. It is stored by rows, real parts first.
// blockIdx.y is the shifted system.

// Each thread finds one column of the inverse, from the banded `factors` of Cycle.set_shifts.
template <bool Complex>
__global__ void __launch_bounds__(WARP)
invert(Gate gate, double* __restrict__ inverses, const double* __restrict__ factors, int size,
       int width) {
    const int column = blockIdx.x * WARP + threadIdx.x, bands = 2 * width + 1;
    if (is_shut(gate) || column >= size) return;
    const int first_plane = blockIdx.y * (Complex ? 2 : 1);
    double *re = inverses + first_plane * size * size + column, *im = re + size * size;
    // The forward pass solves with D - L, and the backward one with I - U.
    for (int pass = 0; pass < 2 * size; ++pass) {
        const bool forward = pass < size;
        const int row = forward ? pass : 2 * size - 1 - pass, side = forward ? -1 : 1;
        const double* real = factors + (first_plane * size + row) * bands + width;
        const double* imag = real + size * bands;
        const int reach = lesser(width, forward ? row : size - 1 - row);
        double a = forward ? row == column : re[row * size];
        double b = forward || !Complex ? 0 : im[row * size];
#pragma unroll 8
        for (int distance = 1; distance <= reach; ++distance) {
            const int offset = side * distance, at = (row + offset) * size;
            a += real[offset] * re[at];
            if (Complex) {
                a -= imag[offset] * im[at];
                b += real[offset] * im[at] + imag[offset] * re[at];
            }
        }
        const double c = forward ? real[0] : 1, d = forward && Complex ? imag[0] : 0;
        re[row * size] = a * c - b * d;
        if (Complex) im[row * size] = a * d + b * c;
    }
}

// Runs a SOLVE op, with a warp for each row of the inverse.
template <typename Real, bool Complex>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
apply_inverse(Gate gate, const Op* __restrict__ ops, const double* __restrict__ inverses,
              const Index* __restrict__ index, Real* arena, Index length) {
    __shared__ double parts[2][BLOCK / WARP][WARP];
    if (is_shut(gate)) return;
    const Op op = ops[0];
    const int size = int(op.stop), first_plane = blockIdx.y * (Complex ? 2 : 1);
    const int row = blockIdx.x * blockDim.y + threadIdx.y;
    const Index* slots = index + op.split;
    Real* x = arena + first_plane * length;
    double re = 0, im = 0;
#pragma unroll 4
    for (int column = threadIdx.x; column < size; column += WARP) {
        const double* entry = inverses + (first_plane * size + lesser(row, size - 1)) * size + column;
        const Index at = op.first + slots[column];
        re += entry[0] * x[at];
        if (Complex) {
            re -= entry[size * size] * x[at + length];
            im += entry[size * size] * x[at] + entry[0] * x[at + length];
        }
    }
    parts[0][threadIdx.y][threadIdx.x] = re;
    parts[1][threadIdx.y][threadIdx.x] = im;
    __syncthreads();
    if (row >= size || threadIdx.x > Complex) return;
    double sum = 0;  // Lane 0 adds up the real part, and lane 1 the imaginary one.
    for (int lane = 0; lane < WARP; ++lane) sum += parts[threadIdx.x][threadIdx.y][lane];
    x[op.target + slots[row] + threadIdx.x * length] = Real(sum);
}
