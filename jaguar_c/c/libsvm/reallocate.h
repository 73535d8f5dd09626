/* Memory for arrays whose final size is not known. */
#ifndef LIBSVM_REALLOCATE_H
#define LIBSVM_REALLOCATE_H

#include <stddef.h>

/* As realloc, but never frees, and asks for huge pages where that makes filling it faster. */
void *libsvm_reallocate(void *memory, size_t size);

#endif
