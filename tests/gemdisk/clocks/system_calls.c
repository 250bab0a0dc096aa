/* Waits by system call: through `syscall`, or with OWN_CALLS by the instruction, as rustix does. */
#define _GNU_SOURCE
#include <errno.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/timerfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "timing.h"

enum { EPOLL_PWAIT2 = 441, FUTEX_WAITV = 449, PRIVATE_WORD = 2 | 128 };

static inline long call(long number, long a, long b, long c, long d, long e, long f)
{
#ifdef OWN_CALLS
    register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = f;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory");
    return number;
#else
    long result = syscall(number, a, b, c, d, e, f);
    return result < 0 ? -errno : result;
#endif
}

#define PADDED(n, a, b, c, d, e, f, ...)                                                           \
    call(n, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f))
#define CALL(...) PADDED(__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0)

static int set(int file)
{
    struct itimerspec setting = {.it_value = *due(CLOCK_MONOTONIC)};
    return CALL(SYS_timerfd_settime, file, TFD_TIMER_ABSTIME, &setting) == 0;
}

static int is_set(int file)
{
    struct itimerspec setting;
    return CALL(SYS_timerfd_gettime, file, &setting) == 0 && !setting.it_interval.tv_sec &&
           setting.it_value.tv_sec + setting.it_value.tv_nsec > 0;
}

static int ticks(int file)
{
    uint64_t count;
    return read(file, &count, sizeof count) == sizeof count && count == 1;
}

static int is_set_by_child(int file)
{
    int status;
    if (fork() == 0)
        _exit(!(set(file) && ticks(file)));
    return wait(&status) > 0 && status == 0;
}

int main(int count, char **arguments)
{
    ms = atol(arguments[count - 1]);
    const struct timespec span = {ms / 1000, ms % 1000 * 1000000};
    struct timespec spent = span;
    struct itimerval alarm = {.it_value = {ms / 1000, ms % 1000 * 1000}};
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, NULL);
    uint32_t word = 0;
    uint64_t waiter[3] = {0, (uintptr_t)&word, PRIVATE_WORD};
    struct epoll_event event;
    int events = epoll_create1(0), timer, signal;
    int file = CALL(SYS_timerfd_create, CLOCK_MONOTONIC), copy = dup(file), other = dup(file);
    CALL(SYS_timer_create, CLOCK_MONOTONIC, NULL, &timer);

    TIME(CALL(SYS_nanosleep, &span) == 0);
    TIME(CALL(SYS_ppoll, NULL, 0, &spent, &all, 8) == 0 && !spent.tv_sec && !spent.tv_nsec);
    spent = span;
    TIME(CALL(SYS_pselect6, 0, NULL, NULL, NULL, &spent) == 0 && !spent.tv_sec && !spent.tv_nsec);
    TIME(CALL(SYS_epoll_pwait, events, &event, 1, ms, &all, 8) == 0);
    TIME(CALL(SYS_rt_sigtimedwait, &all, NULL, &span, 8) == -EAGAIN);
    TIME(!CALL(SYS_setitimer, ITIMER_REAL, &alarm) && !sigwait(&all, &signal));
    TIME(!CALL(SYS_timer_settime, timer, 0, &(struct itimerspec){.it_value = span}) &&
         !sigwait(&all, &signal));
    TIME(set(copy) && is_set(file) && ticks(file) && !is_set(other));
    TIME(set(copy) && !close(copy) && ticks(other));
    TIME(is_set_by_child(other));
    if (CALL(EPOLL_PWAIT2, -1) != -ENOSYS)
        TIME(CALL(EPOLL_PWAIT2, events, &event, 1, &span, NULL, 8) == 0);
    if (CALL(FUTEX_WAITV, NULL) != -ENOSYS)
        TIME(CALL(FUTEX_WAITV, waiter, 1, 0, due(CLOCK_MONOTONIC), CLOCK_MONOTONIC) == -ETIMEDOUT);
    return 0;
}
