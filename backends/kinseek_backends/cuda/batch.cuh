// This comes before every kernel's source. A batch is consecutive targets, exactly as a database stores them.

typedef unsigned int Word;

#ifndef PACKED  // The emulator has its own.
#define PACKED(instruction, result, a, b) asm(instruction " %0, %1, %2;" : "=r"(result) : "r"(a), "r"(b))
#define SHARED_MEMORY(name) extern __shared__ uint4 name[]
#endif

constexpr Word LETTER_BITS = 0x9f;  // CODE_BITS and MASK_BIT. With them cleared, no letter is the blank, 0xff.

struct Span { int start, length; };

// Where a target lies in each track of its batch. The offsets count from the database's first residue.
__device__ inline Span span_of(const long long* offsets, int target) {
    return {int(offsets[target] - offsets[0]), int(offsets[target + 1] - offsets[target])};
}
