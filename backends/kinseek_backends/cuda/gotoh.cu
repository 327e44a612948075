// Smith-Waterman-Gotoh scores and ends in 32 bits, a warp for each pair. Compiled with TRACKS, THREADS and ROWS (8).
//
// A thread owns ROWS consecutive query positions and runs one target letter behind the thread before it, from which it
// takes the cell and the insertion above its first. Longer queries take several passes, linked through `edges`.

constexpr int WARP = 32, LETTERS = 32;
constexpr unsigned EVERY_LANE = 0xffffffffu;

struct Best {
    int score, target_end, query_end;

    // Of equal scores, the one that ends first in the target, and then in the query.
    __device__ void offer(int other, int other_target_end, int other_query_end) {
        const bool earlier = other_target_end < target_end || (other_target_end == target_end && other_query_end < query_end);
        if (other > score || (other == score && earlier)) score = other, target_end = other_target_end, query_end = other_query_end;
    }
};

// A warp's part of the shared memory is by track, letter and lane, and holds the scores of the lane's positions.
// One load thus serves all of a thread's cells, and no thread reads what another wrote.
constexpr int WARP_SCORES = TRACKS * LETTERS * WARP;
static_assert(ROWS == sizeof(uint2), "a score is a byte");

// Copy a lane's `count` positions. Those beyond the query's end are never scored.
__device__ inline void keep_scores(uint2* kept, const Word* profile, int count) {
    for (int row = 0; row < count; row++) {
        for (int quad = 0; quad < TRACKS * LETTERS / 4; quad++) {
            const Word four = profile[row * TRACKS * LETTERS / 4 + quad];
#pragma unroll
            for (int part = 0; part < 4; part++)
                reinterpret_cast<unsigned char*>(kept + (4 * quad + part) * WARP)[row] = four >> 8 * part;
        }
    }
}

// `jobs` has five numbers a pair: the query's start and length, the target's, and the start of its edges.
// `profiles` is by position, track and letter; `letters` by position and track. `results` has three numbers a pair.
extern "C" __global__ void __launch_bounds__(THREADS, 1) align(
    const int* __restrict__ jobs, int pair_count, const Word* __restrict__ profiles,
    const unsigned char* __restrict__ letters, int open, int extend, int2* edges, int* results) {
    SHARED_MEMORY(shared);
    const int lane = threadIdx.x % WARP;
    uint2* kept = reinterpret_cast<uint2*>(shared) + threadIdx.x / WARP * WARP_SCORES + lane;
    for (int pair = (blockIdx.x * THREADS + threadIdx.x) / WARP; pair < pair_count; pair += gridDim.x * (THREADS / WARP)) {
        const int* job = jobs + 5 * pair;
        const int query_length = job[1], target_length = job[3];
        Best best = {0, 0, 0};
        for (int top = 0; top < query_length; top += WARP * ROWS) {
            const int first = top + lane * ROWS;
            const Word* profile = profiles + ((long long)job[0] + min(first, query_length)) * (TRACKS * LETTERS / 4);
            keep_scores(kept, profile, min(ROWS, query_length - first));
            int cells[ROWS] = {}, deletions[ROWS] = {}, corner = 0, insertion = 0;
            for (int step = 0; step < target_length + WARP - 1; step++) {
                const int j = step - lane;
                int above = __shfl_up_sync(EVERY_LANE, cells[ROWS - 1], 1, WARP);
                insertion = __shfl_up_sync(EVERY_LANE, insertion, 1, WARP);
                if (j < 0 || j >= target_length) continue;
                if (lane == 0) {
                    const int2 edge = top ? edges[job[4] + j] : make_int2(0, 0);
                    above = edge.x, insertion = edge.y;
                }
                uint2 scores[TRACKS];
#pragma unroll
                for (int track = 0; track < TRACKS; track++)
                    scores[track] = kept[(track * LETTERS + letters[((long long)job[2] + j) * TRACKS + track] % LETTERS) * WARP];
                int diagonal = corner;
                corner = above;
#pragma unroll
                for (int row = 0; row < ROWS; row++) {
                    if (first + row >= query_length) continue;
                    int match = diagonal;
#pragma unroll
                    for (int track = 0; track < TRACKS; track++)
                        match += (signed char)((row < 4 ? scores[track].x : scores[track].y) >> 8 * (row % 4));
                    diagonal = cells[row];
                    insertion = max(insertion - extend, above - open);
                    deletions[row] = max(deletions[row] - extend, diagonal - open);
                    above = cells[row] = max(max(match, 0), max(insertion, deletions[row]));
                    if (above >= best.score) best.offer(above, j + 1, first + row + 1);
                }
                if (lane == WARP - 1 && first + ROWS < query_length) edges[job[4] + j] = make_int2(above, insertion);
            }
            __syncwarp();
        }
        for (int distance = WARP / 2; distance; distance /= 2) {
            const int score = __shfl_xor_sync(EVERY_LANE, best.score, distance, WARP);
            const int target_end = __shfl_xor_sync(EVERY_LANE, best.target_end, distance, WARP);
            best.offer(score, target_end, __shfl_xor_sync(EVERY_LANE, best.query_end, distance, WARP));
        }
        if (lane == 0) results[3 * pair] = best.score, results[3 * pair + 1] = best.query_end, results[3 * pair + 2] = best.target_end;
    }
}
