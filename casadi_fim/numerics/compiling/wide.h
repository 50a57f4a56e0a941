/* Arithmetic on four numbers at a time, with AVX2 where the processor has it. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* With no fused multiply-add and no reordered sum, both clones give the same bits. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("avx2", "default")))
#else
#define WIDE
#endif
#define INLINE static inline __attribute__((always_inline))

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

/* Runs a statement for each i below `count`: first on fours, then on what is left. `AT(array)` is its part at i. */
#define AT(array) (*(Part *)((array) + i))
#define EACH(count, ...)                                                                                               \
    do {                                                                                                               \
        int64_t i = 0;                                                                                                 \
        for (; i + 4 <= (count); i += 4) { typedef Four Part; __VA_ARGS__; }                                           \
        for (; i < (count); i++) { typedef double Part; __VA_ARGS__; }                                                 \
    } while (0)

INLINE void copy(double *to, const double *from, int64_t count) { memcpy(to, from, count * sizeof *to); }
