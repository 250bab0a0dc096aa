/* Counts the signals that programs send, for a signal alone can end a sleep early. While the count
 * stands still, watch.c need not look at every sleeper again. */
#include "shim.h"

#include <pthread.h>

void count_signal(void)
{
    if (shared_page())
        shared_page()->signals++;
}

#define COUNTED(name, parameters, ...)                                                             \
    EXPORT int name parameters                                                                     \
    {                                                                                              \
        int result = NEXT(name)(__VA_ARGS__);                                                      \
        count_signal();                                                                            \
        return result;                                                                             \
    }

COUNTED(kill, (pid_t process, int number), process, number)
COUNTED(killpg, (pid_t group, int number), group, number)
COUNTED(sigqueue, (pid_t process, int number, const union sigval value), process, number, value)
COUNTED(pthread_cancel, (pthread_t thread), thread)
#if defined(__x86_64__) /* where versions.map leaves old programs the old one, which differs */
COUNTED(pthread_kill, (pthread_t thread, int number), thread, number)
#endif
