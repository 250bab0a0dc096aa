/* The tracer's loop: it hears of its threads' stops, and ends their waits when they are due. */
#include "tracer.h"

#if defined(__x86_64__)
#include <elf.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <sys/wait.h>

#define SYSCALL_STOP (SIGTRAP | 0x80)
/* A reading of the clock frees it if the daemon has died, and our programs' readings do not. */
#define LONGEST_SLEEP (SECOND / 10)
/* While the clock is held short of a deadline, we look again ever more slowly, by this step. */
#define RETRY_STEP (SECOND / 50000)
#define MOST_RETRY_STEPS 25

static struct thread *threads;
static bool is_filtered; /* we have been greeted, so the first program got its filter */

const struct thread *all_threads(void)
{
    return threads;
}

bool copy_in(int thread, unsigned long from, void *to, size_t size)
{
    struct iovec ours = {to, size}, theirs = {(void *)from, size};
    return process_vm_readv(thread, &ours, 1, &theirs, 1, 0) == (ssize_t)size;
}

bool copy_out(int thread, unsigned long to, const void *from, size_t size)
{
    struct iovec ours = {(void *)from, size}, theirs = {(void *)to, size};
    return process_vm_writev(thread, &ours, 1, &theirs, 1, 0) == (ssize_t)size;
}

void resume(struct thread *thread)
{
    ptrace(thread->state == RUNNING ? PTRACE_CONT : PTRACE_SYSCALL, thread->id, 0, 0);
}

void answer(struct thread *thread, long result)
{
    registers skipped = thread->call;
    skipped.orig_rax = -1;
    skipped.rax = result;
    ptrace(PTRACE_SETREGS, thread->id, 0, &skipped);
    thread->state = RUNNING;
    resume(thread);
}

static int process_of(int thread)
{
    char path[32];
    snprintf(path, sizeof path, "/proc/%d/status", thread);
    int64_t process = number_in_file(path, "\nTgid:");
    return process > 0 ? (int)process : thread;
}

static struct thread **place_of(int id)
{
    struct thread **place = &threads;
    while (*place && (*place)->id != id)
        place = &(*place)->next;
    return place;
}

static struct thread *meet(int id)
{
    struct thread **place = place_of(id);
    if (!*place && (*place = calloc(1, sizeof **place))) {
        struct thread *thread = *place;
        *thread = (struct thread){.id = id, .process = process_of(id)};
        thread->vdso = auxiliary_value(id, AT_SYSINFO_EHDR);
        thread->adopted = has_our_clock(id, thread->vdso);
        if (thread->adopted && thread->process == id)
            claim_slot(id);
    }
    return *place;
}

static void forget(int id)
{
    struct thread **place = place_of(id), *thread = *place;
    if (thread) {
        *place = thread->next;
        free(thread);
    }
}

static void on_exec(struct thread *thread)
{
    unsigned long caller = thread->id; /* any thread that calls exec takes the first one's id */
    ptrace(PTRACE_GETEVENTMSG, thread->id, 0, &caller);
    if (caller != (unsigned long)thread->id)
        forget((int)caller);
    forget_timers(thread->id, false);
    set_on_clock(thread->id, false);
    if (!is_filtered) {
        ptrace(PTRACE_DETACH, thread->id, 0, 0);
        return;
    }
    bool wanted = thread->wants_adoption || !auxiliary_value(thread->id, AT_BASE);
    *thread = (struct thread){.next = thread->next, .id = thread->id, .process = thread->id};
    thread->vdso = auxiliary_value(thread->id, AT_SYSINFO_EHDR);
    thread->adopted = wanted && give_our_clock(thread);
    thread->adoption_failed = wanted && !thread->adopted;
    if (thread->adopted)
        claim_slot(thread->id);
    resume(thread);
}

static bool answer_question(struct thread *thread, int question)
{
    if (question == ADOPT_NEXT) {
        is_filtered = true;
        thread->wants_adoption = !thread->adoption_failed;
        answer(thread, thread->adoption_failed ? COULD_NOT_ADOPT : WILL_ADOPT);
    } else if (question == STATE || question == NOTE_UNCHECKED_LEAKS) {
        if (question == NOTE_UNCHECKED_LEAKS)
            post_notice_about(thread->process, LEAKS_UNCHECKED);
        answer(thread, thread->adopted ? ADOPTED : FOLLOWED);
    } else {
        return false;
    }
    return true;
}

static void on_call(struct thread *thread)
{
    registers call;
    if (ptrace(PTRACE_GETREGS, thread->id, 0, &call) != 0)
        return;
    bool restarts = call.orig_rax == SYS_restart_syscall && call.rip == thread->call.rip;
    thread->may_restart &= restarts;
    if (!thread->may_restart)
        thread->call = call;
    if (call.orig_rax == SYS_timer_delete && answer_question(thread, (int)call.rdi))
        return;
    if (call.orig_rax == SYS_ptrace)
        post_notice_about(thread->process, CANNOT_DEBUG);
    struct timeval timeout;
    if (call.orig_rax == SYS_setsockopt && is_socket_timeout((int)call.rsi, (int)call.rdx) &&
        copy_in(thread->id, call.r10, &timeout, sizeof timeout) && timerisset(&timeout))
        post_notice_about(thread->process, SOCKET_TIMEOUT);
    if (thread->adopted && begin_sync(thread))
        return;
    bool is_ours = thread->adopted || thread->wants_adoption; /* which may hand over an alarm */
    if (!(is_ours &&
          (begin_wait(thread) || answer_clock_call(thread) || answer_timer_call(thread))))
        resume(thread);
}

static void on_stop(int id, int status)
{
    struct thread *thread = meet(id);
    int signal = WSTOPSIG(status), event = status >> 16;
    if (!thread) {
        ptrace(PTRACE_CONT, id, 0, event ? 0 : signal);
    } else if (thread->state == SYNCING &&
               (event == PTRACE_EVENT_SECCOMP || signal == SYSCALL_STOP)) {
        if (!event)
            continue_sync(thread);
        resume(thread);
    } else if (event == PTRACE_EVENT_SECCOMP) {
        on_call(thread);
    } else if (event == PTRACE_EVENT_EXEC) {
        on_exec(thread);
    } else if (event == PTRACE_EVENT_FORK || event == PTRACE_EVENT_VFORK) {
        unsigned long child;
        if (ptrace(PTRACE_GETEVENTMSG, id, 0, &child) == 0) {
            announce(child);
            /* If it still lives, it may inherit a timer before we hear of its first stop. */
            if (auxiliary_value((int)child, AT_PHDR))
                meet((int)child);
        }
        resume(thread);
    } else if (signal == SYSCALL_STOP) {
        (thread->state == MAKING_TIMER ? note_new_timer : end_wait)(thread);
        thread->state = RUNNING;
        resume(thread);
    } else if (event == PTRACE_EVENT_STOP && signal != SIGTRAP) {
        ptrace(PTRACE_LISTEN, id, 0, 0); /* it stays stopped until SIGCONT */
    } else {
        ptrace(thread->state == SYNCING ? PTRACE_SYSCALL : PTRACE_CONT, id, 0, event ? 0 : signal);
    }
}

/* Returns false once nobody is left. */
static bool hear_all(void)
{
    int id, status;
    while ((id = waitpid(-1, &status, __WALL | WNOHANG)) > 0) {
        if (WIFSTOPPED(status)) {
            on_stop(id, status);
        } else {
            forget(id);
            forget_timers(id, true);
        }
    }
    return id == 0;
}

/* Returns the next deadline. */
static int64_t end_due_waits(int64_t now)
{
    int64_t next = NEVER;
    for (struct thread *thread = threads; thread; thread = thread->next) {
        if (thread->state != WAITING && thread->state != HELD)
            continue;
        if (thread->deadline <= now && virtual_now() >= thread->deadline)
            expire_wait(thread);
        else if (thread->deadline < next)
            next = thread->deadline;
    }
    return next;
}

void follow(void)
{
    struct slot *slot = own_slot();
    sigset_t news;
    sigemptyset(&news);
    sigaddset(&news, SIGCHLD);
    sigaddset(&news, WAKE_SIGNAL);
    sigprocmask(SIG_SETMASK, &news, NULL);
    for (int retries = 0; hear_all();) {
        int64_t now = virtual_peek(), next = end_due_waits(now), next_timer = fire_timers(now);
        next = next_timer < next ? next_timer : next;
        retries = next != slot->deadline ? 0 : retries + (retries < MOST_RETRY_STEPS);
        int64_t span = next - virtual_peek();
        span = span < retries * RETRY_STEP ? retries * RETRY_STEP : span;
        struct timespec sleep = to_timespec(span < LONGEST_SLEEP ? span : LONGEST_SLEEP);
        slot->deadline = next;
        slot->wake_state = WAKEABLE;
        long signal = KERNEL(SYS_rt_sigtimedwait, &news, NULL, &sleep, _NSIG / 8);
        if (signal == WAKE_SIGNAL)
            restart_clock();
        if (signal > 0)
            slot->deadline = 0;
    }
}
#endif
