/* Times waits of `ms` each, and prints whether each timed out, how long it took, and the call. */
#include <stdio.h>
#include <time.h>

static long ms;

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static struct timespec *due(clockid_t clock)
{
    static struct timespec time;
    clock_gettime(clock, &time);
    long ns = time.tv_nsec + ms % 1000 * 1000000;
    time = (struct timespec){time.tv_sec + ms / 1000 + ns / 1000000000, ns % 1000000000};
    return &time;
}

#define TIME(timed_out)                                                                            \
    do {                                                                                           \
        double start = now();                                                                      \
        int ok = (timed_out);                                                                      \
        printf("%d %f %s\n", ok, now() - start, #timed_out);                                       \
    } while (0)
