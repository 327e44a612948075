// A counting sort of a batch's targets, longest first, so that those of a warp end together. Compiled with THREADS and BINS.
// The order within a bin is left to chance, as no result depends on it.

// The scan takes four letters a step.
__device__ inline int bin_of(const long long* offsets, int target) {
    return max(BINS - 1 - (span_of(offsets, target).length + 3) / 4, 0);
}

extern "C" __global__ void __launch_bounds__(THREADS) count_lengths(
    const long long* __restrict__ offsets, int target_count, int* counts) {
    for (int target = blockIdx.x * THREADS + threadIdx.x; target < target_count; target += gridDim.x * THREADS)
        atomicAdd(counts + bin_of(offsets, target), 1);
}

// One block turns each bin's count into its first place. Each thread has a run of bins.
extern "C" __global__ void __launch_bounds__(THREADS) start_bins(int* counts) {
    constexpr int RUN = BINS / THREADS;
    __shared__ int totals[THREADS];
    int* own = counts + threadIdx.x * RUN;
    int total = 0, place = 0;
    for (int bin = 0; bin < RUN; bin++) total += own[bin];
    totals[threadIdx.x] = total;
    __syncthreads();
    for (int before = 0; before < (int)threadIdx.x; before++) place += totals[before];
    for (int bin = 0; bin < RUN; bin++) {
        const int count = own[bin];
        own[bin] = place, place += count;
    }
}

extern "C" __global__ void __launch_bounds__(THREADS) place_targets(
    const long long* __restrict__ offsets, int target_count, int* places, int* order) {
    for (int target = blockIdx.x * THREADS + threadIdx.x; target < target_count; target += gridDim.x * THREADS)
        order[atomicAdd(places + bin_of(offsets, target), 1)] = target;
}
