// The gapless scan of one query tile against a batch of targets. Kernels.top_gapless defines the score.
//
// Compiled with GROUP (threads per target: 4, 8 or 16), WORDS (registers of cells per thread, a multiple of 4),
// TRACKS, TILED (whether the query spans several tiles) and THREADS (per block).
//
// A thread owns 2 * WORDS consecutive query positions, as 16-bit pairs: word k holds positions k and k + WORDS. A step
// down the diagonals thus moves whole words, and only the first word needs its halves picked anew.

typedef unsigned int Word;

#ifndef PACKED  // The emulator has its own.
#define PACKED(instruction, result, a, b) asm(instruction " %0, %1, %2;" : "=r"(result) : "r"(a), "r"(b))
#define SHARED_MEMORY(name) extern __shared__ uint4 name[]
#endif

#if __CUDA_ARCH__ >= 900
// DPX: cells are 16-bit integers. One that wraps has passed the host's limit for suspects on its way.
__device__ inline Word add(Word a, Word b) { return __vadd2(a, b); }
__device__ inline Word add_to_zero(Word a, Word b) { return __viaddmax_s16x2(a, b, 0); }
__device__ inline Word greatest(Word a, Word b, Word c) { return __vimax3_s16x2(a, b, c); }
__device__ inline int as_score(Word half) { return half; }
#else
// Cells are half floats in units of 1/2048, which are exact up to 1. The add that saturates clamps to [0, 1].
__device__ inline Word add(Word a, Word b) { Word r; PACKED("add.rn.f16x2", r, a, b); return r; }
__device__ inline Word add_to_zero(Word a, Word b) { Word r; PACKED("add.rn.sat.f16x2", r, a, b); return r; }
#if __CUDA_ARCH__ >= 800
__device__ inline Word greater(Word a, Word b) { Word r; PACKED("max.f16x2", r, a, b); return r; }
#else
__device__ inline Word greater(Word a, Word b) { Word r; PACKED("sub.rn.sat.f16x2", r, b, a); return add(a, r); }
#endif
__device__ inline Word greatest(Word a, Word b, Word c) { return greater(a, greater(b, c)); }
__device__ inline int as_score(Word half) { return half ? (half & 1023 | 1024) << (half >> 10) >> 14 : 0; }
#endif

// Eight threads read 128 consecutive bytes at a time, which never conflicts whatever their letters. For groups of four
// the host therefore lays out two copies of the profile.
constexpr int SLOTS = GROUP < 8 ? 8 : GROUP;
constexpr int CHUNKS = WORDS / 4;
constexpr int ROW = CHUNKS * SLOTS;

// One target letter. Only every second step clamps at zero.
template <bool CLAMP>
__device__ __forceinline__ void advance(Word (&cells)[WORDS], Word incoming, const uint4* const (&rows)[TRACKS]) {
    const Word first = __byte_perm(incoming, cells[WORDS - 1], 0x5432);
#pragma unroll
    for (int chunk = CHUNKS - 1; chunk >= 0; chunk--) {
        const uint4 loaded = rows[0][chunk * SLOTS];
        Word scores[4] = {loaded.x, loaded.y, loaded.z, loaded.w};
#pragma unroll
        for (int track = 1; track < TRACKS; track++) {
            const uint4 more = rows[track][chunk * SLOTS];
            scores[0] = add(scores[0], more.x), scores[1] = add(scores[1], more.y);
            scores[2] = add(scores[2], more.z), scores[3] = add(scores[3], more.w);
        }
#pragma unroll
        for (int part = 3; part >= 0; part--) {
            const int word = 4 * chunk + part;
            const Word diagonal = word ? cells[word ? word - 1 : 0] : first;
            cells[word] = CLAMP ? add_to_zero(diagonal, scores[part]) : add(diagonal, scores[part]);
        }
    }
}

// `letters` holds four bytes a word, by target, word and track; `starts` counts such groups of four.
// `profile` is a table of each byte's row for each track, and then the rows.
// `edges` keeps the tile's last cell for each target letter, for the next tile.
extern "C" __global__ void __launch_bounds__(THREADS, 1) scan(
    const Word* __restrict__ letters, const Word* __restrict__ starts, int target_count,
    const uint4* __restrict__ profile, int profile_size, uint2* edges, int first_tile, int* scores) {
    SHARED_MEMORY(shared);
    for (int at = threadIdx.x; at < profile_size; at += THREADS) shared[at] = profile[at];
    __syncthreads();
    const unsigned char* row_of = reinterpret_cast<const unsigned char*>(shared);
    const uint4* table = shared + TRACKS * 16 + threadIdx.x % SLOTS;
    const int member = threadIdx.x % GROUP;
    const Word group = ((1u << GROUP) - 1) << (threadIdx.x % 32 - member);

    for (int target = (blockIdx.x * THREADS + threadIdx.x) / GROUP; target < target_count;
         target += gridDim.x * (THREADS / GROUP)) {
        Word cells[WORDS] = {}, best = 0;
        const Word stop = starts[target + 1];
#pragma unroll 1
        for (Word at = starts[target]; at < stop; at++) {
            Word four[TRACKS], before[4] = {}, after[4];
#pragma unroll
            for (int track = 0; track < TRACKS; track++) four[track] = letters[at * TRACKS + track];
            if (TILED && !first_tile && member == 0) {
                const uint2 edge = edges[at];
                before[0] = edge.x << 16, before[1] = edge.x, before[2] = edge.y << 16, before[3] = edge.y;
            }
#pragma unroll
            for (int step = 0; step < 4; step++) {
                const uint4* rows[TRACKS];
#pragma unroll
                for (int track = 0; track < TRACKS; track++)
                    rows[track] = table + row_of[256 * track + (four[track] >> 8 * step & 255)] * ROW;
                after[step] = cells[WORDS - 1];
                const Word passed = __shfl_up_sync(group, after[step], 1, GROUP);
                const Word incoming = member ? passed : before[step];
                if (step % 2) advance<true>(cells, incoming, rows);
                else advance<false>(cells, incoming, rows);
            }
#pragma unroll
            for (int word = 0; word < WORDS; word += 2) best = greatest(best, cells[word], cells[word + 1]);
            if (TILED) {
                __syncwarp(group);  // The first thread has read this edge.
                if (member == GROUP - 1)
                    edges[at] = make_uint2(__byte_perm(after[0], after[1], 0x7632), __byte_perm(after[2], after[3], 0x7632));
            }
        }
        int score = max(as_score(best & 0x7fff), as_score(best >> 16 & 0x7fff));
#pragma unroll
        for (int distance = GROUP / 2; distance; distance /= 2) score = max(score, __shfl_xor_sync(group, score, distance, GROUP));
        if (member == 0) scores[target] = first_tile ? score : max(score, scores[target]);
    }
}
