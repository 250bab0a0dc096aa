/* Sleeps, and timed waits for files and signals. glibc builds these on one another through
 * internal names, so each needs its own definition. */
#include "shim.h"

#include <limits.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/sem.h>
#include <threads.h>

/* For calls that count what is ready, and so return 0 on a timeout. */
#define COUNT_READY(wait, call)                                                                    \
    ({                                                                                             \
        int ready;                                                                                 \
        ATTEMPT(wait, ready = call, ready == 0, ready < 0 && errno == EINTR);                      \
        (wait).expired ? 0 : ready;                                                                \
    })

/* For calls that fail with EAGAIN on a timeout. */
#define FAIL_ON_TIMEOUT(wait, call)                                                                \
    ({                                                                                             \
        int result;                                                                                \
        ATTEMPT(wait, result = call, result < 0 && errno == EAGAIN, result < 0 && errno == EINTR); \
        (wait).expired ? (int)with_errno(-EAGAIN) : result;                                        \
    })

static struct timespec from_ms(int milliseconds)
{
    return to_timespec(milliseconds * (SECOND / 1000));
}

EXPORT int clock_nanosleep(clockid_t clock, int flags, const struct timespec *time,
                           struct timespec *left)
{
    if (!is_virtual(clock) || !is_finite_wait(time))
        return NEXT(clock_nanosleep)(clock, flags, time, left);
    if (flags & TIMER_ABSTIME)
        return sleep_through(wait_till(clock, time, CLOCK_MONOTONIC), NULL);
    return sleep_through(wait_for(time), left);
}

EXPORT int nanosleep(const struct timespec *span, struct timespec *left)
{
    return (int)with_errno(-clock_nanosleep(CLOCK_MONOTONIC, 0, span, left));
}

EXPORT int usleep(useconds_t microseconds)
{
    struct timespec span = to_timespec(microseconds * INT64_C(1000));
    return nanosleep(&span, NULL);
}

EXPORT unsigned sleep(unsigned seconds)
{
    struct timespec span = {seconds, 0};
    return nanosleep(&span, &span) ? (unsigned)span.tv_sec : 0;
}

EXPORT int thrd_sleep(const struct timespec *span, struct timespec *left)
{
    int error = clock_nanosleep(CLOCK_MONOTONIC, 0, span, left);
    return !error ? 0 : error == EINTR ? -1 : -2;
}

EXPORT int ppoll(struct pollfd *files, nfds_t count, const struct timespec *span,
                 const sigset_t *mask)
{
    if (!is_finite_wait(span))
        return NEXT(ppoll)(files, count, span, mask);
    struct wait wait = wait_for(span);
    return COUNT_READY(wait, NEXT(ppoll)(files, count, &wait_span, wait_mask(&wait, mask)));
}

EXPORT int poll(struct pollfd *files, nfds_t count, int milliseconds)
{
    struct timespec span = from_ms(milliseconds);
    return ppoll(files, count, milliseconds < 0 ? NULL : &span, NULL);
}

EXPORT int __poll_chk(struct pollfd *files, nfds_t count, int milliseconds, size_t room)
{
    if (room / sizeof *files < count)
        return NEXT(__poll_chk)(files, count, milliseconds, room);
    return poll(files, count, milliseconds);
}

EXPORT int __ppoll_chk(struct pollfd *files, nfds_t count, const struct timespec *span,
                       const sigset_t *mask, size_t room)
{
    if (room / sizeof *files < count)
        return NEXT(__ppoll_chk)(files, count, span, mask, room);
    return ppoll(files, count, span, mask);
}

/* A timeout empties the sets, so each attempt starts from a copy. Callers size sets by `count`. */
static int select_through(struct wait *wait, int count, fd_set *sets[3], const sigset_t *mask)
{
    size_t words = count > 0 ? ((size_t)count + NFDBITS - 1) / NFDBITS : 0;
    fd_mask wanted[3][words + 1];
    int ready;
    for (int set = 0; set < 3; set++)
        for (size_t at = 0; sets[set] && at < words; at++)
            wanted[set][at] = ((fd_mask *)sets[set])[at];
    for (bool again = true; again;) {
        wait_begin(wait);
        ready = NEXT(pselect)(count, sets[0], sets[1], sets[2], &wait_span, wait_mask(wait, mask));
        again = wait_again(wait, ready == 0, ready < 0 && errno == EINTR);
        for (int set = 0; set < 3 && (again || wait->expired); set++)
            for (size_t at = 0; sets[set] && at < words; at++)
                ((fd_mask *)sets[set])[at] = again ? wanted[set][at] : 0;
    }
    return wait->expired ? 0 : ready;
}

EXPORT int pselect(int count, fd_set *reads, fd_set *writes, fd_set *errors,
                   const struct timespec *span, const sigset_t *mask)
{
    if (!is_finite_wait(span))
        return NEXT(pselect)(count, reads, writes, errors, span, mask);
    struct wait wait = wait_for(span);
    return select_through(&wait, count, (fd_set *[]){reads, writes, errors}, mask);
}

EXPORT int select(int count, fd_set *reads, fd_set *writes, fd_set *errors, struct timeval *time)
{
    struct timespec span = time ? from_timeval(time) : (struct timespec){0, 0};
    if (!is_finite_wait(&span))
        return NEXT(select)(count, reads, writes, errors, time);
    struct wait wait = wait_for(&span);
    int ready = select_through(&wait, count, (fd_set *[]){reads, writes, errors}, NULL);
    span = wait_left(&wait);
    *time = to_timeval(to_ns(&span));
    return ready;
}

static int epoll_through(int set, struct epoll_event *events, int most, const struct timespec *span,
                         const sigset_t *mask)
{
    struct wait wait = wait_for(span);
    return COUNT_READY(wait, ({
        int64_t milliseconds = (to_ns(&wait_span) + 999999) / 1000000;
        int timeout = milliseconds < INT_MAX ? (int)milliseconds : INT_MAX;
        NEXT(epoll_pwait)(set, events, most, timeout, wait_mask(&wait, mask));
    }));
}

EXPORT int epoll_pwait(int set, struct epoll_event *events, int most, int milliseconds,
                       const sigset_t *mask)
{
    struct timespec span = from_ms(milliseconds);
    if (!is_finite_wait(&span))
        return NEXT(epoll_pwait)(set, events, most, milliseconds, mask);
    return epoll_through(set, events, most, &span, mask);
}

EXPORT int epoll_wait(int set, struct epoll_event *events, int most, int milliseconds)
{
    return epoll_pwait(set, events, most, milliseconds, NULL);
}

/* Programs may look for this function, and find ours where the C library has none. */
static int next_epoll_pwait2(int set, struct epoll_event *events, int most,
                             const struct timespec *span, const sigset_t *mask)
{
    if (HAS_NEXT(epoll_pwait2))
        return NEXT(epoll_pwait2)(set, events, most, span, mask);
    return (int)with_errno(KERNEL(SYS_epoll_pwait2, set, events, most, span, mask, _NSIG / 8));
}

EXPORT int epoll_pwait2(int set, struct epoll_event *events, int most, const struct timespec *span,
                        const sigset_t *mask)
{
    if (!is_finite_wait(span))
        return next_epoll_pwait2(set, events, most, span, mask);
    struct wait wait = wait_for(span);
    return COUNT_READY(wait,
                       next_epoll_pwait2(set, events, most, &wait_span, wait_mask(&wait, mask)));
}

EXPORT int sigtimedwait(const sigset_t *signals, siginfo_t *info, const struct timespec *span)
{
    if (!is_finite_wait(span))
        return NEXT(sigtimedwait)(signals, info, span);
    struct wait wait = wait_for(span);
    return FAIL_ON_TIMEOUT(wait, NEXT(sigtimedwait)(wait_mask(&wait, signals), info, &wait_span));
}

EXPORT int semtimedop(int set, struct sembuf *changes, size_t count, const struct timespec *span)
{
    bool may_block = true;
    for (size_t at = 0; changes && at < count; at++)
        may_block &= !(changes[at].sem_flg & IPC_NOWAIT);
    if (!may_block || !is_finite_wait(span))
        return NEXT(semtimedop)(set, changes, count, span);
    struct wait wait = wait_for(span);
    return FAIL_ON_TIMEOUT(wait, NEXT(semtimedop)(set, changes, count, &wait_span));
}
