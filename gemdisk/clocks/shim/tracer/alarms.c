/* A traced program's alarm, POSIX timers and timer files. The kernel's stay unarmed. */
#include "tracer.h"

#if defined(__x86_64__)
#include <poll.h>
#include <stdlib.h>
#include <sys/timerfd.h>

#ifndef SYS_pidfd_getfd
#define SYS_pidfd_open 434
#define SYS_pidfd_getfd 438
#endif

/* The kernel fires a timer file by interrupt. Staying busy until then holds off a jump. */
#define FIRING_TIME (SECOND / 10000)

enum kind { ALARM, POSIX_TIMER, TIMER_FILE };

static struct timer {
    struct timer *next;
    enum kind kind;
    int process, id;
    int64_t tag; /* of a file, whose `id` is the descriptor that was last seen to lead to it */
    clockid_t clock;
    struct sigevent event;
    int64_t deadline, period; /* no deadline: unarmed */
} *timers;

static struct timer **place_of(int process, enum kind kind, int id)
{
    struct timer **place = &timers;
    while (*place && ((*place)->process != process || (*place)->kind != kind || (*place)->id != id))
        place = &(*place)->next;
    return place;
}

static void drop(struct timer **place)
{
    struct timer *timer = *place;
    if (timer) {
        *place = timer->next;
        free(timer);
    }
}

static struct timer *enrol(int process, enum kind kind, int id, clockid_t clock)
{
    if (kind != TIMER_FILE)
        drop(place_of(process, kind, id));
    struct timer *timer = is_virtual(clock) ? malloc(sizeof *timer) : NULL;
    if (timer) {
        *timer = (struct timer){timers, kind, process, id, .clock = clock};
        timers = timer;
    }
    return timer;
}

void note_new_timer(struct thread *thread)
{
    registers *call = &thread->call;
    int id = (int)ptrace(PTRACE_PEEKUSER, thread->id, &((registers *)0)->rax, 0);
    if (id == 0 && copy_in(thread->id, call->rdx, &id, sizeof id)) {
        struct timer *timer = enrol(thread->process, POSIX_TIMER, id, (clockid_t)call->rdi);
        if (timer && !copy_in(thread->id, call->rsi, &timer->event, sizeof timer->event))
            timer->event = (struct sigevent){.sigev_signo = SIGALRM, .sigev_value.sival_int = id};
    }
}

/* A descriptor of our own for one of a process's, or a negative errno. */
static int borrow(int process, int file)
{
    long handle = KERNEL(SYS_pidfd_open, process), ours = KERNEL(SYS_pidfd_getfd, handle, file);
    KERNEL(SYS_close, handle);
    return (int)ours;
}

static int64_t tag_in(int process, int file)
{
    int ours = borrow(process, file);
    int64_t tag = tag_of(ours);
    KERNEL(SYS_close, ours);
    return tag;
}

/* An armed file may live on in another process, as after `daemon`. */
static bool find_heir(struct timer *timer)
{
    for (const struct thread *heir = all_threads(); heir; heir = heir->next) {
        if (heir->id == heir->process &&
            (timer->id = find_timer_file(heir->id, timer->tag, tag_in)) >= 0) {
            timer->process = heir->id;
            return true;
        }
    }
    return false;
}

/* An exec ends only the POSIX timers. */
void forget_timers(int process, bool has_ended)
{
    for (struct timer **place = &timers, *timer; (timer = *place);) {
        bool ends = timer->process == process && (has_ended || timer->kind == POSIX_TIMER);
        if (ends && !(timer->kind == TIMER_FILE && find_heir(timer)))
            drop(place);
        else
            place = &timer->next;
    }
}

/* False if the file has gone, or we may not reach it. */
static bool fire_file(struct timer *timer)
{
    if (tag_in(timer->process, timer->id) != timer->tag)
        timer->id = find_timer_file(timer->process, timer->tag, tag_in);
    int file = borrow(timer->process, timer->id);
    bool done = arm_timer_file(file, timer->tag, 1);
    int64_t end = real_now(CLOCK_MONOTONIC) + FIRING_TIME;
    while (done && real_now(CLOCK_MONOTONIC) < end &&
           !KERNEL(SYS_poll, (&(struct pollfd){file, POLLIN, 0}), 1, 0))
        continue;
    KERNEL(SYS_close, file);
    return done;
}

static bool fire(struct timer *timer)
{
    const struct sigevent *event = &timer->event;
    siginfo_t info = {.si_signo = event->sigev_signo, .si_code = SI_TIMER};
    info.si_timerid = timer->id;
    info.si_value = event->sigev_value;
    if (timer->kind == TIMER_FILE)
        return fire_file(timer);
    if (timer->kind == ALARM)
        kill(timer->process, SIGALRM);
    else if (event->sigev_notify == SIGEV_THREAD_ID)
        KERNEL(SYS_rt_tgsigqueueinfo, timer->process, event->_sigev_un._tid, info.si_signo, &info);
    else if (event->sigev_notify != SIGEV_NONE)
        KERNEL(SYS_rt_sigqueueinfo, timer->process, info.si_signo, &info);
    return true;
}

int64_t fire_timers(int64_t now)
{
    int64_t next = NEVER;
    for (struct timer **place = &timers, *timer; (timer = *place);) {
        if (timer->deadline && timer->deadline <= now && virtual_now() >= timer->deadline) {
            if (fire(timer) && timer->period)
                timer->deadline += ((now - timer->deadline) / timer->period + 1) * timer->period;
            else
                timer->deadline = 0;
        }
        if (timer->deadline && timer->deadline < next)
            next = timer->deadline;
        if (timer->kind == TIMER_FILE && !timer->deadline)
            drop(place);
        else
            place = &timer->next;
    }
    return next;
}

/* Sets the timer to `new`, if given, and returns what it was. */
static struct itimerspec exchange(struct timer *timer, const struct itimerspec *new, bool absolute)
{
    int64_t now = virtual_now(), left = timer->deadline - now > 1000 ? timer->deadline - now : 1000;
    struct itimerspec old = {to_timespec(timer->period), to_timespec(timer->deadline ? left : 0)};
    if (new) {
        int64_t value = to_ns(&new->it_value);
        int64_t deadline = value + (absolute ? -shared_page()->origin[timer->clock] : now);
        timer->deadline = !value ? 0 : deadline > 0 ? deadline : 1;
        timer->period = to_ns(&new->it_interval);
    }
    return old;
}

/* Answers a call whose structures are at `new` and `old`, in microseconds for an alarm. */
static bool answer_exchange(struct thread *thread, struct timer *timer, unsigned long new,
                            unsigned long old, bool absolute)
{
    struct itimerspec wanted = {0};
    if (!timer || (new && !copy_in(thread->id, new, &wanted, sizeof wanted)))
        return false;
    long unit = timer->kind == ALARM ? 1000 : 1;
    wanted.it_value.tv_nsec *= unit;
    wanted.it_interval.tv_nsec *= unit;
    if (!is_valid_time(&wanted.it_value) || !is_valid_time(&wanted.it_interval))
        return false;
    if (new && timer->kind == TIMER_FILE) {
        timer->process = thread->process;
        timer->id = (int)thread->call.rdi;
        int file = borrow(timer->process, timer->id);
        arm_timer_file(file, timer->tag = new_tag(timer->clock), 0);
        KERNEL(SYS_close, file);
    }
    struct itimerspec was = exchange(timer, new ? &wanted : NULL, absolute);
    was.it_value.tv_nsec /= unit;
    was.it_interval.tv_nsec /= unit;
    answer(thread, !old || copy_out(thread->id, old, &was, sizeof was) ? 0 : -EFAULT);
    return true;
}

static struct timer *alarm_of(int process)
{
    struct timer *timer = *place_of(process, ALARM, 0);
    return timer ? timer : enrol(process, ALARM, 0, CLOCK_MONOTONIC);
}

/* A file is listed only while it is armed. NULL if it keeps real time. */
static struct timer *timer_of_file(int process, int id, bool is_being_set)
{
    int file = borrow(process, id);
    int64_t tag = tag_of(file);
    clockid_t clock = is_being_set || tag != UNTAGGED ? clock_of_timer_file(file, tag) : -1;
    KERNEL(SYS_close, file);
    for (struct timer *timer = timers; timer && tag > UNTAGGED; timer = timer->next)
        if (timer->tag == tag)
            return timer;
    return enrol(process, TIMER_FILE, id, clock);
}

bool answer_timer_call(struct thread *thread)
{
    const registers *call = &thread->call;
    int process = thread->process, first = (int)call->rdi;
    struct timer **place = place_of(process, POSIX_TIMER, first), *timer = *place;
    if (call->orig_rax == SYS_timerfd_settime || call->orig_rax == SYS_timerfd_gettime)
        timer = timer_of_file(process, first, call->orig_rax == SYS_timerfd_settime);
    switch (call->orig_rax) {
    case SYS_timer_create:
        thread->state = MAKING_TIMER;
        resume(thread);
        return true;
    case SYS_timer_delete:
        drop(place);
        return false;
    case SYS_timer_settime:
    case SYS_timerfd_settime:
        return answer_exchange(thread, timer, call->rdx, call->r10, call->rsi & TIMER_ABSTIME);
    case SYS_timer_gettime:
    case SYS_timerfd_gettime:
        return answer_exchange(thread, timer, 0, call->rsi, false);
    case SYS_setitimer:
        return first == ITIMER_REAL &&
               answer_exchange(thread, alarm_of(process), call->rsi, call->rdx, false);
    case SYS_getitimer:
        return first == ITIMER_REAL &&
               answer_exchange(thread, alarm_of(process), 0, call->rsi, false);
    case SYS_alarm:
        if ((timer = alarm_of(process))) {
            struct itimerspec wanted = {.it_value.tv_sec = (unsigned)first};
            struct timespec left = exchange(timer, &wanted, false).it_value;
            answer(thread, left.tv_sec + (left.tv_nsec > 0));
        }
        return timer;
    default:
        return false;
    }
}
#endif
