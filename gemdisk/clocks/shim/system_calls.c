/* `syscall`, by which Rust, C++ and libaio reach the kernel, as does whatever wants a call that is
 * newer than its C library. Each call that concerns time or a sync goes to our function for it. */
#include "shim.h"

#include <linux/futex.h>
#include <mqueue.h>
#include <poll.h>
#include <stdarg.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/sem.h>
#include <sys/timerfd.h>

#define KERNEL_MASK_SIZE 8

static long as_it_is(long number, const long a[6])
{
    return with_errno(kernel(number, a[0], a[1], a[2], a[3], a[4], a[5]));
}

/* Argument `timeout` is a span, or else a time on `clock`. */
static long wait_on_futex(long number, long a[6], int timeout, bool is_span, clockid_t clock)
{
    const struct timespec *time = (const struct timespec *)a[timeout];
    if (!is_virtual(clock) || !is_finite_wait(time))
        return as_it_is(number, a);
    struct wait wait = is_span ? wait_for(time) : wait_till(clock, time, clock);
    long result;
    a[timeout] = (long)(is_span ? &wait_span : &wait_until);
    ATTEMPT(wait, result = kernel(number, a[0], a[1], a[2], a[3], a[4], a[5]), result == -ETIMEDOUT,
            result == -EINTR);
    return with_errno(wait.expired ? -ETIMEDOUT : result);
}

static long futex(long a[6])
{
    clockid_t clock = a[1] & FUTEX_CLOCK_REALTIME ? CLOCK_REALTIME : CLOCK_MONOTONIC;
    switch ((int)a[1] & FUTEX_CMD_MASK) {
    case FUTEX_WAIT:
        return wait_on_futex(SYS_futex, a, 3, true, clock);
    case FUTEX_LOCK_PI:
        return wait_on_futex(SYS_futex, a, 3, false, CLOCK_REALTIME);
    case FUTEX_WAIT_BITSET:
    case FUTEX_WAIT_REQUEUE_PI:
    case FUTEX_LOCK_PI2:
        return wait_on_futex(SYS_futex, a, 3, false, clock);
    default:
        return as_it_is(SYS_futex, a);
    }
}

/* The kernel's signal set is shorter than the C library's. */
static const sigset_t *widened(long mask, sigset_t *room)
{
    sigemptyset(room);
    return mask ? memcpy(room, (const void *)mask, KERNEL_MASK_SIZE) : NULL;
}

/* Unlike the C library's functions, ppoll and pselect6 tell the time that is left. */
#define COUNTING_DOWN(span, call)                                                                  \
    ({                                                                                             \
        struct wait whole = wait_for(span);                                                        \
        long ready = call;                                                                         \
        *(struct timespec *)(span) = wait_left(&whole);                                            \
        ready;                                                                                     \
    })

static long on_clock(long number, long a[6])
{
    void *p[6] = {(void *)a[0], (void *)a[1], (void *)a[2], (void *)a[3], (void *)a[4], (void *)a[5]};
    int first = (int)a[0];
    sigset_t mask;
    switch (number) {
    case SYS_futex:
        return futex(a);
    case SYS_futex_waitv:
        return wait_on_futex(number, a, 3, false, (clockid_t)a[4]);
    case SYS_futex_wait:
        return wait_on_futex(number, a, 4, false, (clockid_t)a[5]);
    case SYS_clock_gettime:
        return clock_gettime(first, p[1]);
    case SYS_gettimeofday:
        return time_of_day(p[0], p[1]);
    case SYS_nanosleep:
        return nanosleep(p[0], p[1]);
    case SYS_clock_nanosleep:
        return with_errno(-clock_nanosleep(first, (int)a[1], p[2], p[3]));
    case SYS_io_submit:
        return with_errno(submit_async(a[0], a[1], a[2]));
    case SYS_io_pgetevents:
        if (a[5] && *(long *)a[5])
            break; /* it has a signal mask */
        /* fall through */
    case SYS_io_getevents:
        return with_errno(collect_async(a[0], a[1], a[2], a[3], p[4]));
    case SYS_ppoll:
        if (!is_finite_wait(p[2]))
            break;
        return COUNTING_DOWN(p[2], ppoll(p[0], (unsigned)a[1], p[2], widened(a[3], &mask)));
    case SYS_pselect6:
        if (!is_finite_wait(p[4]))
            break;
        return COUNTING_DOWN(
            p[4], pselect(first, p[1], p[2], p[3], p[4], widened(a[5] ? *(long *)a[5] : 0, &mask)));
    case SYS_epoll_pwait:
        return epoll_pwait(first, p[1], (int)a[2], (int)a[3], widened(a[4], &mask));
    case SYS_epoll_pwait2:
        return epoll_pwait2(first, p[1], (int)a[2], p[3], widened(a[4], &mask));
    case SYS_rt_sigtimedwait:
        if (!a[0] || !is_finite_wait(p[2]))
            break;
        return sigtimedwait(widened(a[0], &mask), p[1], p[2]);
    case SYS_semtimedop:
        return semtimedop(first, p[1], (unsigned)a[2], p[3]);
    case SYS_mq_timedsend:
        return mq_timedsend(first, p[1], a[2], (unsigned)a[3], p[4]);
    case SYS_mq_timedreceive:
        return mq_timedreceive(first, p[1], a[2], p[3], p[4]);
    case SYS_timerfd_create:
        return timerfd_create(first, (int)a[1]);
    case SYS_timerfd_settime:
        return timerfd_settime(first, (int)a[1], p[2], p[3]);
    case SYS_timerfd_gettime:
        return timerfd_gettime(first, p[1]);
    case SYS_setitimer:
        return setitimer(first, p[1], p[2]);
    case SYS_getitimer:
        return getitimer(first, p[1]);
    case SYS_kill:
    case SYS_tgkill: {
        long result = as_it_is(number, a);
        count_signal();
        return result;
    }
    case SYS_timer_create:
    case SYS_timer_delete:
    case SYS_timer_settime:
    case SYS_timer_gettime:
        return with_errno(call_on_kernel_timer(number, a));
#if defined(__x86_64__)
    case SYS_time:
        return time(p[0]);
    case SYS_alarm:
        return alarm((unsigned)first);
    case SYS_poll:
        return poll(p[0], (unsigned)a[1], (int)a[2]);
    case SYS_select:
        return select(first, p[1], p[2], p[3], p[4]);
    case SYS_epoll_wait:
        return epoll_wait(first, p[1], (int)a[2], (int)a[3]);
#endif
    }
    return as_it_is(number, a);
}

EXPORT long syscall(long number, ...)
{
    va_list arguments;
    long a[6];
    va_start(arguments, number);
    for (int at = 0; at < 6; at++)
        a[at] = va_arg(arguments, long);
    va_end(arguments);
    if (is_sync_call(number))
        return with_errno(sync_here(number, a));
    return shared_page() ? on_clock(number, a) : as_it_is(number, a);
}
