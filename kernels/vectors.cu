// Kernels on whole vectors: linear combinations, reductions and marginals.
//
// A reduction leaves one partial sum per block, which the last block to finish adds up in a fixed
// order. So it takes one launch, and the same call gives the same bits.

constexpr int GROUP = 4;  // Rows of results that share each read. blockIdx.y numbers the groups.
constexpr int COLUMNS = 4;  // Vectors whose loads are issued together.

// Adds this group's rows of (weights * factors) @ vectors at position p. `factors` may be null.
// In place of a vector of weight 0, the very first value is read and ignored, which needs no branch.
template <typename In>
__device__ inline void add_weighted(const Weights& weights, int rows, int columns,
                                    const double* factors, const In* vectors, Index length, Index p,
                                    double (&sums)[GROUP]) {
    const int first = blockIdx.y * GROUP;
#pragma unroll 1
    for (int left = 0; left < columns; left += COLUMNS) {
        double weight[COLUMNS][GROUP], value[COLUMNS];
#pragma unroll
        for (int c = 0; c < COLUMNS; ++c) {
            const int column = lesser(left + c, columns - 1);
            bool used = false;
#pragma unroll
            for (int k = 0; k < GROUP; ++k) {
                const double given = weights.values[lesser(first + k, rows - 1) * columns + column];
                weight[c][k] = left + c < columns ? given : 0;
                used |= weight[c][k] != 0;
            }
            value[c] = vectors[used ? column * length + p : 0];
        }
        if (factors) {
#pragma unroll
            for (int c = 0; c < COLUMNS; ++c) value[c] *= factors[lesser(left + c, columns - 1)];
        }
#pragma unroll
        for (int c = 0; c < COLUMNS; ++c) {
#pragma unroll
            for (int k = 0; k < GROUP; ++k)
                sums[k] = weight[c][k] != 0 ? sums[k] + weight[c][k] * value[c] : sums[k];
        }
    }
}

// out = keep * out + (weights * factors) @ vectors. A single row of `out` may be one of the vectors.
template <typename Out, typename In>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
lincomb(Gate gate, Out* out, const __grid_constant__ Weights weights, int rows, int columns,
        const double* __restrict__ factors, const In* vectors, Index length, double keep) {
    if (is_shut(gate)) return;
    const int first = blockIdx.y * GROUP;
    for (Index p = first_position(); p < length; p += grid_stride()) {
        double sums[GROUP] = {};
        Out kept[GROUP] = {};
        if (keep != 0) {
#pragma unroll
            for (int k = 0; k < GROUP; ++k) kept[k] = out[lesser(first + k, rows - 1) * length + p];
        }
        add_weighted(weights, rows, columns, factors, vectors, length, p, sums);
#pragma unroll
        for (int k = 0; k < GROUP; ++k)
            if (first + k < rows) out[(first + k) * length + p] = Out(keep * kept[k] + sums[k]);
    }
}

// Joins a row of values over one block. Every thread must call, and `out` gets the result.
__device__ inline void join_row(double& out, const volatile double* row, Index count, bool maximum) {
    double sum = 0;
    for (Index k = threadIdx.x; k < count; k += BLOCK) sum = joined(sum, row[k], maximum);
    sum = block_sum(sum, maximum);
    if (threadIdx.x == 0) out = sum;
}

// The workspace of a reduction: a `partial` sum for each result and block, and a count of the blocks
// of each group that have finished.
struct Reduction {
    double* partial;
    unsigned* finished;

    __device__ void write(int result, double value, bool maximum = false) const {
        value = block_sum(value, maximum);
        if (threadIdx.x == 0) partial[Index(result) * gridDim.x + blockIdx.x] = value;
    }

    // Whether all the others of this block's group have written. The count then returns to 0.
    __device__ bool is_last() const {
        __shared__ bool last;
        if (threadIdx.x == 0) {
            __threadfence();  // The sums must be seen before the count is.
            last = atomicInc(finished + blockIdx.y, gridDim.x - 1) == gridDim.x - 1;
            __threadfence();
        }
        __syncthreads();
        return last;
    }

    __device__ void complete(double* out, int result, bool maximum = false) const {
        join_row(out[result], partial + Index(result) * gridDim.x, gridDim.x, maximum);
    }
};

// The sum, the norm and the sum of squares of each row of weights @ vectors. The norm is L1, or
// else the `Maximum` norm.
template <typename In, bool Maximum>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
measure(Gate gate, double* out, double* partial, unsigned* finished,
        const __grid_constant__ Weights weights, int rows, int columns,
        const In* __restrict__ vectors, Index length) {
    if (is_shut(gate)) return;
    const Reduction reduction{partial, finished};
    const int first = blockIdx.y * GROUP, stop = lesser(first + GROUP, rows);
    double sums[GROUP] = {}, sizes[GROUP] = {}, squares[GROUP] = {};
    for (Index p = first_position(); p < length; p += grid_stride()) {
        double values[GROUP] = {};
        add_weighted<In>(weights, rows, columns, nullptr, vectors, length, p, values);
#pragma unroll
        for (int k = 0; k < GROUP; ++k) {
            sums[k] += values[k];
            sizes[k] = joined(sizes[k], fabs(values[k]), Maximum);
            squares[k] += values[k] * values[k];
        }
    }
#pragma unroll
    for (int k = 0; k < GROUP; ++k) {
        if (first + k >= stop) break;
        reduction.write(3 * (first + k), sums[k]);
        reduction.write(3 * (first + k) + 1, sizes[k], Maximum);
        reduction.write(3 * (first + k) + 2, squares[k]);
    }
    if (!reduction.is_last()) return;
    for (int result = 3 * first; result < 3 * stop; ++result)
        reduction.complete(out, result, Maximum && result % 3 == 1);
}

// out = vectors @ vector
template <typename In>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
dots(Gate gate, double* out, double* partial, unsigned* finished, const In* __restrict__ vectors,
     int rows, const In* __restrict__ vector, Index length) {
    if (is_shut(gate)) return;
    const Reduction reduction{partial, finished};
    const int first = blockIdx.y * GROUP, stop = lesser(first + GROUP, rows);
    double sums[GROUP] = {};
    for (Index p = first_position(); p < length; p += grid_stride()) {
        const double value = vector[p];
#pragma unroll
        for (int k = 0; k < GROUP; ++k)
            sums[k] += value * vectors[lesser(first + k, rows - 1) * length + p];
    }
#pragma unroll
    for (int k = 0; k < GROUP; ++k)
        if (first + k < stop) reduction.write(first + k, sums[k]);
    if (!reduction.is_last()) return;
    for (int result = first; result < stop; ++result) reduction.complete(out, result);
}

// out[row] = the sum of that row of `matrix`, with one block to a row.
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
add_rows(Gate gate, double* __restrict__ out, const double* __restrict__ matrix, Index columns) {
    if (is_shut(gate)) return;
    join_row(out[blockIdx.x], matrix + blockIdx.x * columns, columns, false);
}

// Row blockIdx.y of `out` = the sum of every gridDim.y-th row of `matrix`, from that one on.
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
add_columns(Gate gate, double* __restrict__ out, const double* __restrict__ matrix, Index rows,
            Index columns) {
    if (is_shut(gate)) return;
    for (Index column = first_position(); column < columns; column += grid_stride()) {
        double sum = 0;
        for (Index row = blockIdx.y; row < rows; row += gridDim.y) sum += matrix[row * columns + column];
        out[blockIdx.y * columns + column] = sum;
    }
}
