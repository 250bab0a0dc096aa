/* A traced program's timed waits: each is made endless, and interrupted when it is due. */
#include "tracer.h"

#if defined(__x86_64__)
#include <linux/futex.h>
#include <sys/select.h>

/* A sleep this short is spent stopped, which halves its cost. Signals wait for its end. */
#define LONGEST_HELD (SECOND / 1000)
#define RELATIVE (-1)
#define UNTIMED (-2)

const struct timed_call timed_calls[] = {
    {SYS_futex, 3, TIMESPEC, -1, -ETIMEDOUT},
    {SYS_futex_waitv, 3, TIMESPEC, -1, -ETIMEDOUT},
    {SYS_futex_wait, 4, TIMESPEC, -1, -ETIMEDOUT},
    {SYS_nanosleep, 0, TIMESPEC, 1, 0},
    {SYS_clock_nanosleep, 2, TIMESPEC, 3, 0},
    {SYS_epoll_wait, 3, MILLISECONDS, -1, 0},
    {SYS_epoll_pwait, 3, MILLISECONDS, -1, 0},
    {SYS_epoll_pwait2, 3, TIMESPEC, -1, 0},
    {SYS_poll, 2, MILLISECONDS, -1, 0},
    {SYS_ppoll, 2, TIMESPEC, 2, 0},
    {SYS_select, 4, TIMEVAL, 4, 0},
    {SYS_pselect6, 4, TIMESPEC, 4, 0},
    {SYS_rt_sigtimedwait, 2, TIMESPEC, -1, -EAGAIN},
    {SYS_semtimedop, 3, TIMESPEC, -1, -EAGAIN},
    {SYS_io_getevents, 4, TIMESPEC, -1, 0},
    {SYS_io_pgetevents, 4, TIMESPEC, -1, 0},
    {SYS_mq_timedsend, 4, TIMESPEC, -1, -ETIMEDOUT},
    {SYS_mq_timedreceive, 4, TIMESPEC, -1, -ETIMEDOUT},
};
const int timed_call_count = sizeof timed_calls / sizeof *timed_calls;

static const struct timed_call *kind_of(const registers *call)
{
    for (int at = 0; at < timed_call_count; at++)
        if (call->orig_rax == (unsigned)timed_calls[at].number)
            return &timed_calls[at];
    return NULL;
}

static bool is_sleep(const registers *call)
{
    return call->orig_rax == SYS_nanosleep || call->orig_rax == SYS_clock_nanosleep;
}

static bool is_for_message(const registers *call)
{
    return call->orig_rax == SYS_mq_timedsend || call->orig_rax == SYS_mq_timedreceive;
}

static bool is_on_new_futex(const registers *call)
{
    return call->orig_rax == SYS_futex_waitv || call->orig_rax == SYS_futex_wait;
}

/* The clock of an absolute timeout, or else RELATIVE or UNTIMED. */
static int clock_of(const registers *call)
{
    if (call->orig_rax == SYS_clock_nanosleep && !is_virtual((clockid_t)call->rdi))
        return UNTIMED;
    if (call->orig_rax == SYS_clock_nanosleep)
        return call->rsi & TIMER_ABSTIME ? (clockid_t)call->rdi : RELATIVE;
    if (is_on_new_futex(call)) {
        clockid_t clock = (clockid_t)(call->orig_rax == SYS_futex_waitv ? call->r8 : call->r9);
        return clock == CLOCK_REALTIME || clock == CLOCK_MONOTONIC ? clock : UNTIMED;
    }
    if (call->orig_rax != SYS_futex)
        return is_for_message(call) ? CLOCK_REALTIME : RELATIVE;
    switch ((int)call->rsi & FUTEX_CMD_MASK) {
    case FUTEX_WAIT:
        return RELATIVE;
    case FUTEX_LOCK_PI:
        return CLOCK_REALTIME;
    case FUTEX_WAIT_BITSET:
    case FUTEX_WAIT_REQUEUE_PI:
    case FUTEX_LOCK_PI2:
        return call->rsi & FUTEX_CLOCK_REALTIME ? CLOCK_REALTIME : CLOCK_MONOTONIC;
    default:
        return UNTIMED;
    }
}

/* False for a call that is the kernel's as it stands: to poll, to block for good, or to refuse. */
static bool set_deadline(struct thread *thread, const struct timed_call *kind)
{
    unsigned long given = *argument(&thread->call, kind->timeout);
    struct timespec time = to_timespec((int)given * (SECOND / 1000));
    int clock = clock_of(&thread->call);
    if (clock == UNTIMED)
        return false;
    if (kind->unit != MILLISECONDS && !copy_in(thread->id, given, &time, sizeof time))
        return false;
    if (kind->unit == TIMEVAL)
        time = from_timeval(&(struct timeval){time.tv_sec, time.tv_nsec});
    if (!is_finite_wait(&time))
        return false;
    thread->deadline = to_ns(&time);
    thread->deadline += clock == RELATIVE ? virtual_peek() : -shared_page()->origin[clock];
    return true;
}

/* Takes over the call at which the thread is stopped, if that is a timed wait. */
bool begin_wait(struct thread *thread)
{
    const struct timed_call *kind = kind_of(&thread->call);
    if (!kind || !(thread->may_restart || set_deadline(thread, kind)))
        return false;
    thread->may_restart = false;
    if (is_sleep(&thread->call) && thread->deadline - virtual_peek() <= LONGEST_HELD) {
        thread->state = HELD;
        return true;
    }
    registers endless = thread->call;
    *argument(&endless, kind->timeout) = kind->unit == MILLISECONDS ? -1 : 0;
    if (is_sleep(&endless))
        endless.orig_rax = SYS_pause;
    ptrace(PTRACE_SETREGS, thread->id, 0, &endless);
    thread->state = WAITING;
    resume(thread);
    return true;
}

void expire_wait(struct thread *thread)
{
    if (thread->state == HELD) {
        answer(thread, 0);
    } else {
        thread->state = INTERRUPTED;
        ptrace(PTRACE_INTERRUPT, thread->id, 0, 0);
    }
}

static void report_time_left(struct thread *thread, const struct timed_call *kind)
{
    unsigned long place = *argument(&thread->call, kind->left);
    int64_t left = thread->deadline - virtual_peek();
    struct timespec time = to_timespec(left > 0 ? left : 0);
    time.tv_nsec /= kind->unit == TIMEVAL ? 1000 : 1;
    if (place)
        copy_out(thread->id, place, &time, sizeof time);
}

static void empty_select_sets(struct thread *thread)
{
    static const char zeros[128];
    size_t size = ((int)thread->call.rdi + NFDBITS - 1) / NFDBITS * sizeof(fd_mask);
    for (int set = 1; set <= 3; set++) {
        unsigned long place = *argument(&thread->call, set);
        for (size_t at = 0; place && at < size; at += sizeof zeros)
            copy_out(thread->id, place + at, zeros,
                     size - at < sizeof zeros ? size - at : sizeof zeros);
    }
}

/* The call has returned. The program gets its registers back, with the result that it expects. */
void end_wait(struct thread *thread)
{
    registers call = thread->call;
    const struct timed_call *kind = kind_of(&call);
    long result = ptrace(PTRACE_PEEKUSER, thread->id, &((registers *)0)->rax, 0);
    bool broken_off =
        result == -EINTR || (result <= -RESTART_FIRST && result >= -RESTART_IF_UNHANDLED);
    bool expired = broken_off && thread->state == INTERRUPTED;
    if (!kind)
        return;
    if (kind->left >= 0 && clock_of(&call) == RELATIVE && !(is_sleep(&call) && expired))
        report_time_left(thread, kind);
    if (expired) {
        result = kind->on_timeout;
        if (call.orig_rax == SYS_select || call.orig_rax == SYS_pselect6)
            empty_select_sets(thread);
    } else if (broken_off && result != -RESTART_ALWAYS && !is_for_message(&call) &&
               !is_on_new_futex(&call)) {
        /* A handler turns this into EINTR. Without one we see restart_syscall, and wait on. */
        result = -RESTART_IF_UNHANDLED;
        thread->may_restart = true;
    }
    call.rax = result;
    ptrace(PTRACE_SETREGS, thread->id, 0, &call);
}
#endif
