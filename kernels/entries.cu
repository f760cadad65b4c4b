// Kernels that treat each entry of a vector on its own.

// Copies a grid of entries into another layout. `tables` has the offsets of its rows and of its
// columns in `out`, and then the same in x.
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
regrid(Gate gate, double* __restrict__ out, const double* __restrict__ x,
       const Index* __restrict__ tables, Index rows, Index columns) {
    if (is_shut(gate)) return;
    const Index* sources = tables + rows + columns;
    for (Index k = first_position(); k < rows * columns; k += grid_stride()) {
        const Index row = k / columns, column = rows + k % columns;
        out[tables[row] + tables[column]] = x[sources[row] + sources[column]];
    }
}

// out = vectors * factors on plane blockIdx.y. The planes of the factors are `spacing` apart.
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
multiply(Gate gate, double* out, const double* vectors, const double* factors, Index spacing,
         Index length) {
    if (is_shut(gate)) return;
    const Index base = blockIdx.y * length;
    for (Index p = first_position(); p < length; p += grid_stride())
        out[base + p] = vectors[base + p] * factors[blockIdx.y * spacing + p];
}

// What is not a number stays so, and is noticed later.
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
clip(Gate gate, double* __restrict__ values, Index count, double low, double high) {
    if (is_shut(gate)) return;
    for (Index p = first_position(); p < count; p += grid_stride())
        values[p] = values[p] < low ? low : values[p] > high ? high : values[p];
}
