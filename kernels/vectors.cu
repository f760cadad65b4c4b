// Kernels on whole vectors: linear combinations, reductions and marginals.
//
// A reduction leaves one partial sum per block, which add_rows then adds up in a fixed order. There
// are no atomics, so the same call gives the same bits.

constexpr int GROUP = 4;  // Rows of results that share each read. blockIdx.y numbers the groups.

// Adds this group's rows of weights @ vectors at position p. Vectors of weight 0 are not read.
template <typename In>
__device__ inline void add_weighted(const Weights& weights, int rows, int columns, const In* vectors,
                                    Index length, Index p, double (&sums)[GROUP]) {
    const int first = blockIdx.y * GROUP;
    for (int column = 0; column < columns; ++column) {
        double weight[GROUP];
        bool used = false;
#pragma unroll
        for (int k = 0; k < GROUP; ++k) {
            weight[k] = first + k < rows ? weights.values[(first + k) * columns + column] : 0;
            used |= weight[k] != 0;
        }
        if (!used) continue;
        const double value = vectors[column * length + p];
#pragma unroll
        for (int k = 0; k < GROUP; ++k)
            if (weight[k] != 0) sums[k] += weight[k] * value;
    }
}

// out = keep * out + weights @ vectors. A single row of `out` may be one of the vectors.
template <typename Out, typename In>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
lincomb(Out* out, const __grid_constant__ Weights weights, int rows, int columns, const In* vectors,
        Index length, double keep) {
    for (Index p = first_position(); p < length; p += grid_stride()) {
        double sums[GROUP] = {};
        add_weighted(weights, rows, columns, vectors, length, p, sums);
#pragma unroll
        for (int k = 0; k < GROUP; ++k) {
            const int row = blockIdx.y * GROUP + k;
            if (row >= rows) break;
            Out& target = out[row * length + p];
            target = Out(keep != 0 ? keep * target + sums[k] : sums[k]);
        }
    }
}

__device__ inline void write_partial(double* partial, int result, double value, bool maximum = false) {
    value = block_sum(value, maximum);
    if (threadIdx.x == 0) partial[Index(result) * gridDim.x + blockIdx.x] = value;
}

// Each block's share of the sum, the norm and the sum of squares of each row of weights @ vectors.
// The norm is L1, or else the `Maximum` norm.
template <typename In, bool Maximum>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
measure(double* __restrict__ partial, const __grid_constant__ Weights weights, int rows, int columns,
        const In* __restrict__ vectors, Index length) {
    double sums[GROUP] = {}, sizes[GROUP] = {}, squares[GROUP] = {};
    for (Index p = first_position(); p < length; p += grid_stride()) {
        double values[GROUP] = {};
        add_weighted(weights, rows, columns, vectors, length, p, values);
#pragma unroll
        for (int k = 0; k < GROUP; ++k) {
            if (blockIdx.y * GROUP + k >= rows) break;
            sums[k] += values[k];
            sizes[k] = joined(sizes[k], fabs(values[k]), Maximum);
            squares[k] += values[k] * values[k];
        }
    }
#pragma unroll
    for (int k = 0; k < GROUP; ++k) {
        const int row = blockIdx.y * GROUP + k;
        if (row >= rows) break;
        write_partial(partial, 3 * row, sums[k]);
        write_partial(partial, 3 * row + 1, sizes[k], Maximum);
        write_partial(partial, 3 * row + 2, squares[k]);
    }
}

// Each block's share of vectors @ vector.
template <typename In>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
dots(double* __restrict__ partial, const In* __restrict__ vectors, int rows,
     const In* __restrict__ vector, Index length) {
    const int first = blockIdx.y * GROUP;
    double sums[GROUP] = {};
    for (Index p = first_position(); p < length; p += grid_stride()) {
        const double value = vector[p];
#pragma unroll
        for (int k = 0; k < GROUP; ++k)
            if (first + k < rows) sums[k] += value * vectors[(first + k) * length + p];
    }
#pragma unroll
    for (int k = 0; k < GROUP; ++k)
        if (first + k < rows) write_partial(partial, first + k, sums[k]);
}

// out[row] = the sum of that row of `matrix`, with one block to a row. If the rows are measures with
// a `Maximum` norm, those of the norms give their largest entry instead.
template <bool Maximum>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
add_rows(double* __restrict__ out, const double* __restrict__ matrix, Index columns) {
    const bool maximum = Maximum && blockIdx.x % 3 == 1;
    double sum = 0;
    for (Index column = threadIdx.x; column < columns; column += BLOCK)
        sum = joined(sum, matrix[blockIdx.x * columns + column], maximum);
    sum = block_sum(sum, maximum);
    if (threadIdx.x == 0) out[blockIdx.x] = sum;
}

// Row blockIdx.y of `out` = the sum of every gridDim.y-th row of `matrix`, from that one on.
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
add_columns(double* __restrict__ out, const double* __restrict__ matrix, Index rows, Index columns) {
    for (Index column = first_position(); column < columns; column += grid_stride()) {
        double sum = 0;
        for (Index row = blockIdx.y; row < rows; row += gridDim.y) sum += matrix[row * columns + column];
        out[blockIdx.y * columns + column] = sum;
    }
}
