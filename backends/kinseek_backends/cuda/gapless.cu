// The gapless scan of one query tile against a batch of targets. Kernels.top_gapless defines the score.
//
// Compiled with GROUP (threads per target: 4 or 8), WORDS (registers of cells per thread, a multiple of 4),
// TRACKS, TILED (whether the query spans several tiles) and THREADS (per block).
//
// A thread owns 2 * WORDS consecutive query positions, as 16-bit pairs: word k holds positions k and k + WORDS. A step
// down the diagonals thus moves whole words, and only the first word needs its halves picked anew.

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
constexpr int SLOTS = 8;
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

// `letters` has `track_words` words for each track, of which the last two are spare. `order` lists the targets.
// `profile` is a table of each byte's row for each track, and then the rows.
// `edges` keeps the tile's last cell for each target letter, for the next tile.
// `suspects` is a count, and then the targets whose score reached `suspect_score`. Their `scores` are left at zero.
extern "C" __global__ void __launch_bounds__(THREADS, 1) scan(
    const Word* __restrict__ letters, int track_words, const long long* __restrict__ offsets, int target_count,
    const int* __restrict__ order, const uint4* __restrict__ profile, int profile_size, uint2* edges,
    int first_tile, int last_tile, int suspect_score, int* suspects, int* scores) {
    SHARED_MEMORY(shared);
    for (int at = threadIdx.x; at < profile_size; at += THREADS) shared[at] = profile[at];
    __syncthreads();
    const unsigned char* row_of = reinterpret_cast<const unsigned char*>(shared);
    const uint4* table = shared + TRACKS * 16 + threadIdx.x % SLOTS;
    const int member = threadIdx.x % GROUP;
    const Word group = ((1u << GROUP) - 1) << (threadIdx.x % 32 - member);

    for (int place = (blockIdx.x * THREADS + threadIdx.x) / GROUP; place < target_count;
         place += gridDim.x * (THREADS / GROUP)) {
        const int target = order[place];
        const Span span = span_of(offsets, target);
        // A target may start anywhere in a word, so its next four letters are picked from two words.
        const Word picked_bytes = 0x3210 + 0x1111 * (span.start % 4);
        const Word* word_at = letters + span.start / 4;
        uint2* edge_at = edges + (TILED ? span.start / 4 + target : 0);
        Word cells[WORDS] = {}, best = 0, low[TRACKS], high[TRACKS];
#pragma unroll
        for (int track = 0; track < TRACKS; track++)
            low[track] = word_at[track * track_words], high[track] = word_at[track * track_words + 1];
#pragma unroll 1
        for (int left = span.length; left > 0; left -= 4, word_at++, edge_at += TILED) {
            const Word blanks = left < 4 ? ~0u << 8 * left : 0;
            Word four[TRACKS], before[4] = {}, after[4];
#pragma unroll
            for (int track = 0; track < TRACKS; track++) {
                four[track] = __byte_perm(low[track], high[track], picked_bytes) & LETTER_BITS * 0x01010101 | blanks;
                low[track] = high[track];
                high[track] = word_at[track * track_words + 2];  // It arrives while these four are scanned.
            }
            if (TILED && !first_tile && member == 0) {
                const uint2 edge = *edge_at;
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
                    *edge_at = make_uint2(__byte_perm(after[0], after[1], 0x7632), __byte_perm(after[2], after[3], 0x7632));
            }
        }
        int score = max(as_score(best & 0x7fff), as_score(best >> 16 & 0x7fff));
#pragma unroll
        for (int distance = GROUP / 2; distance; distance /= 2) score = max(score, __shfl_xor_sync(group, score, distance, GROUP));
        if (member == 0) {
            if (!first_tile) score = max(score, scores[target]);
            if (last_tile && score >= suspect_score) suspects[1 + atomicAdd(suspects, 1)] = target, score = 0;
            scores[target] = score;
        }
    }
}
