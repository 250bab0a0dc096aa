/* Defaults for GCC's sanitizers, whose libraries come after ours. A user's options override them. */
#include "shim.h"

/* AddressSanitizer wants to be first so that nobody hides its allocator, and we do not. */
EXPORT const char *__asan_default_options(void)
{
    return "verify_asan_link_order=0";
}

/* Our thread for timers must not make a program's fork count as that of a threaded one. */
EXPORT const char *__tsan_default_options(void)
{
    return "die_after_fork=0";
}
