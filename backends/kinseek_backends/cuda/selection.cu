// After the scan: make suspect scores exact, and pick the best targets. Compiled with TRACKS, THREADS, BINS and
// RANK_SCALE.

constexpr int STRETCH = 128 / TRACKS;  // This many query positions are in shared memory at a time.
constexpr int MOST_ROWS = 32 * TRACKS + 1;

// A block takes a suspect target, in 32 bits. Its threads go down neighbouring diagonals, at the same query position.
// `profile` is by position and row, and `row_of` gives each byte's row for each track. See `scan` for the rest.
extern "C" __global__ void __launch_bounds__(THREADS) rescore(
    const unsigned char* __restrict__ letters, int track_words, const long long* __restrict__ offsets,
    const signed char* __restrict__ profile, int query_length, int rows, const unsigned char* __restrict__ row_of,
    const int* __restrict__ suspects, int* scores) {
    __shared__ signed char stretch[STRETCH * MOST_ROWS];
    for (int suspect = blockIdx.x; suspect < suspects[0]; suspect += gridDim.x) {
        const int target = suspects[1 + suspect];
        const Span span = span_of(offsets, target);
        const int padded_length = (span.length + 3) / 4 * 4;
        int best = 0;
        for (int band = 1 - span.length; band < query_length; band += THREADS) {
            const int diagonal = band + threadIdx.x, stop = min(query_length + 3, band + THREADS + padded_length);
            int total = 0;
            for (int top = max(band, 0); top < stop; top += STRETCH) {
                const int count = min(STRETCH, query_length - top);
                __syncthreads();
                for (int at = threadIdx.x; at < count * rows; at += THREADS) stretch[at] = profile[top * rows + at];
                __syncthreads();
                for (int i = max(top, diagonal); i < min(top + STRETCH, diagonal + padded_length); i++) {
                    const int j = i - diagonal;
                    for (int track = 0; track < TRACKS && i < query_length && j < span.length; track++) {
                        const Word letter = letters[4 * track * track_words + span.start + j] & LETTER_BITS;
                        total += stretch[(i - top) * rows + row_of[256 * track + letter]];
                    }
                    if (j % 2) total = max(total, 0);
                    if (j % 4 == 3) best = max(best, total);
                }
            }
        }
        atomicMax(scores + target, best);
    }
}

__device__ inline int bin_of(int score, int bonus) { return min(score + bonus / RANK_SCALE, BINS - 1); }

// Also empties the list of suspects, for the next query.
extern "C" __global__ void __launch_bounds__(THREADS) count_ranks(
    const int* __restrict__ scores, const unsigned short* __restrict__ bonuses, int target_count, int min_score,
    int* counts, int* suspects) {
    __shared__ int own[BINS];
    if (blockIdx.x == 0 && threadIdx.x == 0) suspects[0] = 0;
    for (int bin = threadIdx.x; bin < BINS; bin += THREADS) own[bin] = 0;
    __syncthreads();
    for (int target = blockIdx.x * THREADS + threadIdx.x; target < target_count; target += gridDim.x * THREADS)
        if (scores[target] >= min_score) atomicAdd(own + bin_of(scores[target], bonuses[target]), 1);
    __syncthreads();
    for (int bin = threadIdx.x; bin < BINS; bin += THREADS)
        if (own[bin]) atomicAdd(counts + bin, own[bin]);
}

// Append query, target and score for every target in the bins that hold the `keep` best. The host orders these few.
// `filled` goes on counting when there is no room left, which tells the host how much to make.
extern "C" __global__ void __launch_bounds__(THREADS) collect(
    const int* __restrict__ scores, const unsigned short* __restrict__ bonuses, int target_count, int min_score,
    const int* __restrict__ counts, int keep, int query, int* filled, int room, int* found) {
    constexpr int RUN = BINS / THREADS;
    __shared__ int totals[THREADS], lowest;
    int total = 0;
    for (int bin = 0; bin < RUN; bin++) total += counts[threadIdx.x * RUN + bin];
    totals[threadIdx.x] = total;
    __syncthreads();
    if (threadIdx.x == 0) {  // Go down by whole runs of bins, and then by bins.
        int bin = BINS, above = 0;
        for (; bin > 0 && above + totals[bin / RUN - 1] < keep; bin -= RUN) above += totals[bin / RUN - 1];
        while (bin > 0 && above < keep) above += counts[--bin];
        lowest = bin;
    }
    __syncthreads();
    for (int target = blockIdx.x * THREADS + threadIdx.x; target < target_count; target += gridDim.x * THREADS) {
        if (scores[target] < min_score || bin_of(scores[target], bonuses[target]) < lowest) continue;
        const int at = atomicAdd(filled, 1);
        if (at < room) found[3 * at] = query, found[3 * at + 1] = target, found[3 * at + 2] = scores[target];
    }
}
