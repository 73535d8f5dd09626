/* Finds which kernels the processor and the operating system support. */
#include "kernels.h"

extern const jg_kernels jg_portable_kernels;

#ifdef JG_X86
extern const jg_kernels jg_avx2_kernels, jg_avx512_kernels;

#ifdef _MSC_VER
#include <intrin.h>
static void cpuid(unsigned leaf, unsigned out[4]) { __cpuidex((int *)out, (int)leaf, 0); }
static uint64_t saved_registers(void) { return _xgetbv(0); }
#else
#include <cpuid.h>
static void cpuid(unsigned leaf, unsigned out[4]) { __cpuid_count(leaf, 0, out[0], out[1], out[2], out[3]); }
static uint64_t saved_registers(void) {
    uint32_t low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return (uint64_t)high << 32 | low;
}
#endif

static int has_all(uint64_t bits, uint64_t wanted) { return (bits & wanted) == wanted; }

static int list_vector_kernels(const jg_kernels **found) {
    const unsigned fma_osxsave_avx = 1u << 12 | 1u << 27 | 1u << 28, avx2 = 1u << 5;
    const unsigned avx512_f_dq_vl = 1u << 16 | 1u << 17 | 1u << 31;
    const unsigned ymm_state = 0x06, zmm_state = 0xe6;
    unsigned highest[4], basic[4], extended[4];
    int count = 0;

    cpuid(0, highest);
    cpuid(1, basic);
    if (highest[0] < 7 || !has_all(basic[2], fma_osxsave_avx)) return 0;
    cpuid(7, extended);
    if (!has_all(extended[1], avx2) || !has_all(saved_registers(), ymm_state)) return 0;
    if (has_all(extended[1], avx512_f_dq_vl) && has_all(saved_registers(), zmm_state))
        found[count++] = &jg_avx512_kernels;
    found[count++] = &jg_avx2_kernels;
    return count;
}

#elif defined(JG_ARM)
extern const jg_kernels jg_neon_kernels;

static int list_vector_kernels(const jg_kernels **found) {
    found[0] = &jg_neon_kernels; /* every 64-bit Arm processor has NEON */
    return 1;
}

#else
static int list_vector_kernels(const jg_kernels **found) {
    (void)found;
    return 0;
}
#endif

const jg_kernels *jg_supported_kernels(int rank) {
    const jg_kernels *found[3];
    int count = list_vector_kernels(found);
    found[count++] = &jg_portable_kernels;
    return rank < count ? found[rank] : NULL;
}
