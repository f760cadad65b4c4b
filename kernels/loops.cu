// The convergence test of a Loop, which backends/interface.py defines.

// The record of a run of steps. It begins with the gate of their kernels, and their sizes follow it.
enum Record { SHUT, TAKEN, ENOUGH, LEAST_FACTOR, MOST_FACTOR, PREVIOUS_SIZE };

// Notes the `size` of the latest step, and shuts the gate if the iteration should stop.
__global__ void judge(Gate gate, double* record, const double* __restrict__ size) {
    if (is_shut(gate)) return;
    double* sizes = record + PREVIOUS_SIZE + int(record[TAKEN]);
    const double ratio = sizes[0] != 0 ? *size / sizes[0] : record[MOST_FACTOR];
    const double factor = fmin(fmax(ratio, record[LEAST_FACTOR]), record[MOST_FACTOR]);
    const bool goes_on = *size * factor / (1 - factor) > record[ENOUGH] && isfinite(*size);
    sizes[1] = *size;
    record[TAKEN] += 1;
    record[SHUT] = !goes_on;
}
