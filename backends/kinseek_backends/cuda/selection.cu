// After the scan: make suspect scores exact, and pick the best targets. Compiled with TRACKS, THREADS, BINS and
// RANK_SCALE.

typedef unsigned int Word;

// A block takes a suspect target, and each thread some of its diagonals, in 32 bits.
// `profile` is by position and row, and `row_of` gives each byte's row for each track.
extern "C" __global__ void __launch_bounds__(THREADS) rescore(
    const Word* __restrict__ letters, const Word* __restrict__ starts, int target_count,
    const signed char* __restrict__ profile, int query_length, int rows, const unsigned char* __restrict__ row_of,
    int suspect, const int* __restrict__ scanned, int* exact) {
    for (int target = blockIdx.x; target < target_count; target += gridDim.x) {
        if (scanned[target] < suspect) continue;
        const int length = 4 * (starts[target + 1] - starts[target]);
        int best = 0;
        for (int diagonal = 1 - length + (int)threadIdx.x; diagonal < query_length; diagonal += THREADS) {
            int total = 0;
            for (int j = max(0, -diagonal); j < min(length, query_length - diagonal + 3); j++) {
                for (int track = 0; track < TRACKS && j + diagonal < query_length; track++) {
                    const Word letter = letters[(starts[target] + j / 4) * TRACKS + track] >> 8 * (j % 4) & 255;
                    total += profile[(j + diagonal) * rows + row_of[256 * track + letter]];
                }
                if (j % 2) total = max(total, 0);
                if (j % 4 == 3) best = max(best, total);
            }
        }
        atomicMax(exact + target, best);
    }
}

__device__ inline int bin_of(int score, int bonus) { return min(score + bonus / RANK_SCALE, BINS - 1); }

// Also moves the exact scores in, and leaves `exact` at zero for the next query.
extern "C" __global__ void __launch_bounds__(THREADS) count_ranks(
    int* scores, int* exact, const unsigned short* __restrict__ bonuses, int target_count, int min_score, int* counts) {
    __shared__ int own[BINS];
    for (int bin = threadIdx.x; bin < BINS; bin += THREADS) own[bin] = 0;
    __syncthreads();
    for (int target = blockIdx.x * THREADS + threadIdx.x; target < target_count; target += gridDim.x * THREADS) {
        if (exact[target]) scores[target] = exact[target], exact[target] = 0;
        if (scores[target] >= min_score) atomicAdd(own + bin_of(scores[target], bonuses[target]), 1);
    }
    __syncthreads();
    for (int bin = threadIdx.x; bin < BINS; bin += THREADS)
        if (own[bin]) atomicAdd(counts + bin, own[bin]);
}

// Append query, target and score for every target in the bins that hold the `keep` best. The host orders these few.
// `filled` goes on counting when there is no room left, which tells the host how much to make.
extern "C" __global__ void __launch_bounds__(THREADS) collect(
    const int* __restrict__ scores, const unsigned short* __restrict__ bonuses, int target_count, int min_score,
    const int* __restrict__ counts, int keep, int query, int* filled, int room, int* found) {
    __shared__ int own[BINS], lowest;
    for (int bin = threadIdx.x; bin < BINS; bin += THREADS) own[bin] = counts[bin];
    __syncthreads();
    if (threadIdx.x == 0) {
        int bin = BINS - 1;
        for (int total = own[bin]; bin > 0 && total < keep;) total += own[--bin];
        lowest = bin;
    }
    __syncthreads();
    for (int target = blockIdx.x * THREADS + threadIdx.x; target < target_count; target += gridDim.x * THREADS) {
        if (scores[target] < min_score || bin_of(scores[target], bonuses[target]) < lowest) continue;
        const int at = atomicAdd(filled, 1);
        if (at < room) found[3 * at] = query, found[3 * at + 1] = target, found[3 * at + 2] = scores[target];
    }
}
