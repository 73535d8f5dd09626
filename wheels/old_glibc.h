/* Asks for the first version of each maths function that glibc has since given a newer one, so that a
   wheel built on a recent system loads on an old one. wheels/build puts this before every C file.
   It includes no header, because the first header fixes the feature macros that Python.h must set. */
#if defined(__x86_64__) && defined(__LP64__)
#define JG_FIRST_GLIBC "GLIBC_2.2.5"
#elif defined(__aarch64__)
#define JG_FIRST_GLIBC "GLIBC_2.17"
#endif

#ifdef JG_FIRST_GLIBC
#define JG_FIRST_VERSION(name) __asm__(".symver " #name "," #name "@" JG_FIRST_GLIBC)
JG_FIRST_VERSION(exp);
JG_FIRST_VERSION(exp2);
JG_FIRST_VERSION(fmod);
JG_FIRST_VERSION(hypot);
JG_FIRST_VERSION(log);
JG_FIRST_VERSION(log2);
JG_FIRST_VERSION(pow);
#endif
