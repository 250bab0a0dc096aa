/* Waits with an absolute deadline: conditions, semaphores, locks, joins and queues.
 *
 * Each function ends in the C library's of the same name, since a sanitizer may stand in between
 * and know only some of them. */
#include "shim.h"

#include <mqueue.h>
#include <pthread.h>
#include <semaphore.h>
#include <threads.h>

/* `call` takes its deadline as `until`, on `clock`, and returns 0 or an errno. */
#define UNTIL(clock, time, call)                                                                   \
    ({                                                                                             \
        int error;                                                                                 \
        const struct timespec *until = (time);                                                     \
        if (is_virtual(clock) && is_finite_wait(until)) {                                          \
            struct wait wait = wait_till(clock, until, clock);                                     \
            until = &wait_until;                                                                   \
            ATTEMPT(wait, error = (call), error == ETIMEDOUT, error == EINTR);                     \
            error = wait.expired ? ETIMEDOUT : error;                                              \
        } else {                                                                                   \
            error = (call);                                                                        \
        }                                                                                          \
        error;                                                                                     \
    })

/* The same for a call that returns -1 and sets errno. */
#define UNTIL_WITH_ERRNO(clock, time, call)                                                        \
    ({                                                                                             \
        long result;                                                                               \
        int failure = UNTIL(clock, time, (result = (call)) < 0 ? errno : 0);                       \
        failure ? with_errno(-failure) : result;                                                   \
    })

/* The functions that name their clock came with glibc 2.30, and musl lacks them. A program may look
 * for one and find ours, which then makes do with the older function, on the clock of that. */
static const struct timespec *moved(const struct timespec *time, clockid_t from, clockid_t to,
                                    struct timespec *room)
{
    struct timespec before, after;
    if (!time || !is_valid_time(time) || from == to || clock_gettime(from, &before) != 0)
        return time;
    clock_gettime(to, &after);
    int64_t span = to_ns(time) - to_ns(&before);
    *room = to_timespec(to_ns(&after) + (span > 0 ? span : 0));
    return room;
}

#define MOVED(time, from, to) moved(time, from, to, &(struct timespec){0})

/* One attempt only: a signal sent between two would be lost. If the clock was held, the caller
 * sees a spurious wake-up, which POSIX allows. */
#define ONCE_UNTIL(clock, time, timeout, call)                                                     \
    ({                                                                                             \
        const struct timespec *until = (time);                                                     \
        if (!is_virtual(clock) || !is_finite_wait(until))                                          \
            return call;                                                                           \
        struct wait wait = wait_till(clock, until, clock);                                         \
        until = &wait_until;                                                                       \
        wait_begin(&wait);                                                                         \
        int result = call;                                                                         \
        wait_again(&wait, result == (timeout), false) ? 0 : result;                                \
    })

/* A condition's clock is private to the C library, but the two candidates lie decades apart. */
EXPORT int pthread_cond_timedwait(pthread_cond_t *condition, pthread_mutex_t *mutex,
                                  const struct timespec *time)
{
    bool is_wall_time = time->tv_sec > real_now(CLOCK_REALTIME) / SECOND / 2;
    clockid_t clock = is_wall_time ? CLOCK_REALTIME : CLOCK_MONOTONIC;
    return ONCE_UNTIL(clock, time, ETIMEDOUT, NEXT(pthread_cond_timedwait)(condition, mutex, until));
}

/* Where glibc 2.25 to 2.29 and musl keep it. */
static clockid_t clock_of(const pthread_cond_t *condition)
{
    const int *fields = (const int *)condition;
    return (is_glibc() ? fields[9] & 2 : fields[4]) ? CLOCK_MONOTONIC : CLOCK_REALTIME;
}

EXPORT int pthread_cond_clockwait(pthread_cond_t *condition, pthread_mutex_t *mutex,
                                  clockid_t clock, const struct timespec *time)
{
    if (!HAS_NEXT(pthread_cond_clockwait))
        return pthread_cond_timedwait(condition, mutex, MOVED(time, clock, clock_of(condition)));
    return ONCE_UNTIL(clock, time, ETIMEDOUT,
                      NEXT(pthread_cond_clockwait)(condition, mutex, clock, until));
}

EXPORT int cnd_timedwait(cnd_t *condition, mtx_t *mutex, const struct timespec *time)
{
    return ONCE_UNTIL(CLOCK_REALTIME, time, thrd_timedout,
                      NEXT(cnd_timedwait)(condition, mutex, until));
}

EXPORT int sem_timedwait(sem_t *semaphore, const struct timespec *time)
{
    return (int)UNTIL_WITH_ERRNO(CLOCK_REALTIME, time, NEXT(sem_timedwait)(semaphore, until));
}

EXPORT int sem_clockwait(sem_t *semaphore, clockid_t clock, const struct timespec *time)
{
    if (!HAS_NEXT(sem_clockwait))
        return sem_timedwait(semaphore, MOVED(time, clock, CLOCK_REALTIME));
    return (int)UNTIL_WITH_ERRNO(clock, time, NEXT(sem_clockwait)(semaphore, clock, until));
}

#define LOCK_PAIR(type, on_clock, on_wall_clock)                                                   \
    EXPORT int on_wall_clock(type *lock, const struct timespec *time)                              \
    {                                                                                              \
        return UNTIL(CLOCK_REALTIME, time, NEXT(on_wall_clock)(lock, until));                      \
    }                                                                                              \
    EXPORT int on_clock(type *lock, clockid_t clock, const struct timespec *time)                  \
    {                                                                                              \
        if (!HAS_NEXT(on_clock))                                                                   \
            return on_wall_clock(lock, MOVED(time, clock, CLOCK_REALTIME));                        \
        return UNTIL(clock, time, NEXT(on_clock)(lock, clock, until));                             \
    }

LOCK_PAIR(pthread_mutex_t, pthread_mutex_clocklock, pthread_mutex_timedlock)
LOCK_PAIR(pthread_rwlock_t, pthread_rwlock_clockrdlock, pthread_rwlock_timedrdlock)
LOCK_PAIR(pthread_rwlock_t, pthread_rwlock_clockwrlock, pthread_rwlock_timedwrlock)

EXPORT int pthread_timedjoin_np(pthread_t thread, void **value, const struct timespec *time)
{
    return UNTIL(CLOCK_REALTIME, time, NEXT(pthread_timedjoin_np)(thread, value, until));
}

EXPORT int pthread_clockjoin_np(pthread_t thread, void **value, clockid_t clock,
                                const struct timespec *time)
{
    if (!HAS_NEXT(pthread_clockjoin_np))
        return pthread_timedjoin_np(thread, value, MOVED(time, clock, CLOCK_REALTIME));
    return UNTIL(clock, time, NEXT(pthread_clockjoin_np)(thread, value, clock, until));
}

EXPORT int mtx_timedlock(mtx_t *mutex, const struct timespec *time)
{
    int result;
    int failure = UNTIL(CLOCK_REALTIME, time, ({
                            result = NEXT(mtx_timedlock)(mutex, until);
                            result == thrd_timedout ? ETIMEDOUT : 0;
                        }));
    return failure ? thrd_timedout : result;
}

EXPORT ssize_t mq_timedreceive(mqd_t queue, char *message, size_t size, unsigned *priority,
                               const struct timespec *time)
{
    return UNTIL_WITH_ERRNO(CLOCK_REALTIME, time,
                            NEXT(mq_timedreceive)(queue, message, size, priority, until));
}

EXPORT int mq_timedsend(mqd_t queue, const char *message, size_t size, unsigned priority,
                        const struct timespec *time)
{
    return (int)UNTIL_WITH_ERRNO(CLOCK_REALTIME, time,
                                 NEXT(mq_timedsend)(queue, message, size, priority, until));
}
