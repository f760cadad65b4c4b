// One step of Backend.recurrence, which the kernels that form G x finish in the same pass:
//
//     x[k + 1] = x[k] + gain * G x[k] + momentum * (x[k] - x[k - 1])
//
// A graph fixes its kernels' parameters, so all that differs between two runs of steps is in memory.

constexpr int RUN = 32;  // Steps in a graph.

struct Step {
    const double* run;  // The steps to take, the gain, the momentum, and RUN weights for each sum.
    int number, count;  // This step in the run, and the number of sums.
    double *pair, *sums;
    Index length;

    __device__ bool is_wanted() const { return number < run[0]; }

    __device__ const double* current() const { return pair + number % 2 * length; }

    // Writes x[k + 1] over x[k - 1], at the first `live` of some places. An odd step adds both
    // x[k - 1] and x[k] to the sums, which halves the passes over those.
    template <int N>
    __device__ void finish(const Index (&at)[N], int live, const double (&now)[N],
                           const double (&flow)[N]) const {
        const double gain = run[1], momentum = run[2];
        double* other = pair + (1 - number % 2) * length;
        double before[N] = {};
        if (momentum != 0 || number % 2) {
#pragma unroll
            for (int k = 0; k < N; ++k) before[k] = other[at[k]];
        }
#pragma unroll
        for (int k = 0; k < N; ++k)
            if (k < live) other[at[k]] = now[k] + (gain * flow[k] + momentum * (now[k] - before[k]));
#pragma unroll 1
        for (int row = 0; row < number % 2 * count; ++row) {
            const double* weights = run + 3 + row * RUN + number;
            const double earlier = weights[-1], later = weights[0];
            if (earlier == 0 && later == 0) continue;
            double *sum = sums + row * length, added[N];
#pragma unroll
            for (int k = 0; k < N; ++k) added[k] = sum[at[k]] + (earlier * before[k] + later * now[k]);
#pragma unroll
            for (int k = 0; k < N; ++k)
                if (k < live) sum[at[k]] = added[k];
        }
    }
};
