// Sweeps over stored matrices. backends/sweeps.py defines a step.
//
// The host sorts each step's rows into waves. The rows of a wave do not read one another, and taking
// the waves in turn gives the same result as taking the rows in turn.

struct Wave {
    Index target, rhs, source, starts, exits;  // As in its step. A negative address is absent.
    Index begin, end;                          // Its rows, as a span of `order`.
    Index is_long;                             // Whether each row gets a block, and not a thread.
};

// Runs `count` waves on system blockIdx.y. A barrier holds only within a block, so a launch has
// either one wave or one block for each system.
template <typename Real, bool Complex>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
sweep(Gate gate, const Wave* __restrict__ waves, int count, const unsigned* __restrict__ order,
      const unsigned* __restrict__ starts, const unsigned* __restrict__ columns,
      const float* __restrict__ rates, const Real* __restrict__ exits, Real* arena, Index length,
      const __grid_constant__ Shifts shifts) {
    if (is_shut(gate)) return;
    Real* x = arena + blockIdx.y * (Complex ? 2 : 1) * length;
    const Real shift_re = Real(shifts.parts[2 * blockIdx.y]);
    const Real shift_im = Real(shifts.parts[2 * blockIdx.y + 1]);
    for (int number = 0; number < count; ++number) {
        const Wave wave = waves[number];
        const int lane = wave.is_long ? threadIdx.x : 0, lanes = wave.is_long ? BLOCK : 1;
        const Index first = wave.is_long ? blockIdx.x : first_position();
        const Index stride = wave.is_long ? gridDim.x : grid_stride();
        for (Index place = wave.begin + first; place < wave.end; place += stride) {
            const Index row = order[place];
            Real re = 0, im = 0;
            if (wave.rhs >= 0 && lane == 0) {
                re = x[wave.rhs + row];
                if (Complex) im = x[wave.rhs + row + length];
            }
            if (wave.source >= 0) {
                const Index stop = starts[wave.starts + row + 1];
#pragma unroll 4
                for (Index entry = starts[wave.starts + row] + lane; entry < stop; entry += lanes) {
                    const Index at = wave.source + columns[entry];
                    re += rates[entry] * x[at];
                    if (Complex) im += rates[entry] * x[at + length];
                }
            }
            if (wave.is_long) {
                re = Real(block_sum(re, false));
                if (Complex) im = Real(block_sum(im, false));
                if (lane > 0) continue;
            }
            if (wave.exits >= 0) {
                const Real diagonal = shift_re + exits[wave.exits + row];
                if (Complex) {
                    const Real scale = 1 / (diagonal * diagonal + shift_im * shift_im);
                    const Real turned = re * diagonal + im * shift_im;
                    im = (im * diagonal - re * shift_im) * scale;
                    re = turned * scale;
                } else {
                    re /= diagonal;
                }
            }
            x[wave.target + row] = re;
            if (Complex) x[wave.target + row + length] = im;
        }
        __syncthreads();
    }
}
