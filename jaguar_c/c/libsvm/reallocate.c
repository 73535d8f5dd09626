#define _DEFAULT_SOURCE /* For madvise. */
#include "reallocate.h"

#include <stdint.h>
#include <stdlib.h>

#ifdef __linux__
#include <sys/mman.h>
#include <unistd.h>
#endif

void *libsvm_reallocate(void *memory, size_t size)
{
    memory = realloc(memory, size > 0 ? size : 1);
#ifdef MADV_HUGEPAGE
    if (memory != NULL && size >= (size_t)4 << 20) {
        /* The advice takes in the first page too: advice on a part would split the mapping in two,
           and realloc could then grow it only by copying. */
        size_t offset = (uintptr_t)memory % (size_t)sysconf(_SC_PAGESIZE);
        madvise((void *)((uintptr_t)memory - offset), size + offset, MADV_HUGEPAGE);
    }
#endif
    return memory;
}
