/* Waits in every way that the clock library covers, and prints how long each took by its clock. */
#define _GNU_SOURCE
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/timerfd.h>
#include <threads.h>
#include <unistd.h>

#include "timing.h"

/* Old C libraries and musl lack these, and a program may find the clock library's instead. */
#if __GLIBC_MINOR__ < 30
int pthread_cond_clockwait(pthread_cond_t *, pthread_mutex_t *, clockid_t, const struct timespec *)
    __attribute__((weak));
int sem_clockwait(sem_t *, clockid_t, const struct timespec *) __attribute__((weak));
#endif
enum { FUTEX_WAIT = 0, FUTEX_WAIT_BITSET = 9 }; /* musl comes without the kernel's headers */

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER, held = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t held_for_writing = PTHREAD_RWLOCK_INITIALIZER;
static sem_t ready;

static void *hold(void *unused)
{
    pthread_mutex_lock(&held);
    pthread_rwlock_wrlock(&held_for_writing);
    sem_post(&ready);
    for (;;)
        pause();
    return unused;
}

static int wait_on(pthread_cond_t *condition, clockid_t clock, int names_clock)
{
    struct timespec *time = due(clock);
    int error = 0;
    while (!error)
        error = names_clock ? pthread_cond_clockwait(condition, &mutex, clock, time)
                            : pthread_cond_timedwait(condition, &mutex, time);
    return error;
}

int main(int count, char **arguments)
{
    ms = atol(arguments[count - 1]);
    struct timespec span = {ms / 1000, ms % 1000 * 1000000};
    struct timeval interval = {ms / 1000, ms % 1000 * 1000}, spent = interval;
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL);
    pthread_t holder;
    sem_init(&ready, 0, 0);
    pthread_create(&holder, NULL, hold, NULL);
    sem_wait(&ready);
    pthread_cond_t wall = PTHREAD_COND_INITIALIZER, steady;
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(&steady, &attributes);
    pthread_mutex_lock(&mutex);
    int word = 0, signal, ends[2], set = epoll_create1(0), file = timerfd_create(CLOCK_REALTIME, 0);
    struct epoll_event event;
    long long ticks;
    timer_t timer;
    timer_create(CLOCK_MONOTONIC, NULL, &timer);
    fd_set reads;
    FD_ZERO(&reads);
    FD_SET(pipe(ends) + ends[0], &reads);

    TIME(nanosleep(&span, NULL) == 0);
    TIME(usleep(ms * 1000) == 0);
    TIME(thrd_sleep(&span, NULL) == 0);
    TIME(clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, due(CLOCK_MONOTONIC), NULL) == 0);
    TIME(clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, due(CLOCK_REALTIME), NULL) == 0);
    TIME(poll(NULL, 0, ms) == 0);
    TIME(ppoll(NULL, 0, &span, &all) == 0);
    TIME(select(64, &reads, NULL, NULL, &spent) == 0 && !FD_ISSET(ends[0], &reads));
    TIME(pselect(0, NULL, NULL, NULL, &span, &all) == 0);
    TIME(epoll_wait(set, &event, 1, ms) == 0);
    TIME(sigtimedwait(&all, NULL, &span) < 0 && errno == EAGAIN);
    TIME(wait_on(&wall, CLOCK_REALTIME, 0) == ETIMEDOUT);
    TIME(wait_on(&steady, CLOCK_MONOTONIC, 0) == ETIMEDOUT);
    TIME(wait_on(&wall, CLOCK_MONOTONIC, 1) == ETIMEDOUT);
    TIME(sem_timedwait(&ready, due(CLOCK_REALTIME)) < 0 && errno == ETIMEDOUT);
    TIME(sem_clockwait(&ready, CLOCK_MONOTONIC, due(CLOCK_MONOTONIC)) < 0 && errno == ETIMEDOUT);
    TIME(pthread_mutex_timedlock(&held, due(CLOCK_REALTIME)) == ETIMEDOUT);
    TIME(pthread_rwlock_timedrdlock(&held_for_writing, due(CLOCK_REALTIME)) == ETIMEDOUT);
    TIME(pthread_timedjoin_np(holder, NULL, due(CLOCK_REALTIME)) == ETIMEDOUT);
    TIME(syscall(SYS_futex, &word, FUTEX_WAIT, 0, &span) < 0 && errno == ETIMEDOUT);
    TIME(syscall(SYS_futex, &word, FUTEX_WAIT_BITSET, 0, due(CLOCK_MONOTONIC), 0, -1) < 0);
    TIME(!setitimer(ITIMER_REAL, &(struct itimerval){.it_value = interval}, NULL) &&
         !sigwait(&all, &signal) && signal == SIGALRM);
    TIME(!timer_settime(timer, 0, &(struct itimerspec){.it_value = span}, NULL) &&
         !sigwait(&all, &signal) && signal == SIGALRM && timer_getoverrun(timer) == 0);
    TIME(!timerfd_settime(file, TFD_TIMER_ABSTIME,
                          &(struct itimerspec){.it_value = *due(CLOCK_REALTIME)}, NULL) &&
         read(file, &ticks, 8) == 8);
    return 0;
}
