// Moves the entries of halos between vectors and messages. blockIdx.y numbers the planes, whose
// values lie side by side in a message, so that each neighbour's part of it is contiguous.

// values = vectors[:, index].T
template <typename T>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
gather(Gate gate, T* __restrict__ values, const T* __restrict__ vectors, Index length,
       const Index* __restrict__ index, Index count) {
    if (is_shut(gate)) return;
    for (Index k = first_position(); k < count; k += grid_stride())
        values[k * gridDim.y + blockIdx.y] = vectors[blockIdx.y * length + index[k]];
}

// Undoes `gather`, or writes zeros if there are no values.
template <typename T>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
scatter(Gate gate, const T* __restrict__ values, T* __restrict__ vectors, Index length,
        const Index* __restrict__ index, Index count) {
    if (is_shut(gate)) return;
    for (Index k = first_position(); k < count; k += grid_stride())
        vectors[blockIdx.y * length + index[k]] = values ? values[k * gridDim.y + blockIdx.y] : T(0);
}
