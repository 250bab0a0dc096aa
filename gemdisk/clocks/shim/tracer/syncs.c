/* A traced thread's sync becomes the system calls that ../syncs.c would have made for it.
 *
 * The tracer cannot wait for one of them, since it serves other threads. So as each returns, we go
 * through `make_sync` again with the results so far, and learn which comes next. Signals wait until
 * the end, as they do for a sync on ext4. */
#include "tracer.h"

#if defined(__x86_64__)
#include <limits.h>
#include <string.h>
#include <sys/mman.h>

#define RED_ZONE 128 /* the bytes below the stack pointer that a function may be using */
#define SYSCALL_LENGTH 2

static struct thread *syncing;
static int calls_made; /* in this pass */
static long scratch;   /* the thread's memory that we may write text to */
static registers next_call;

static long call_there(long number, const long arguments[4])
{
    int index = calls_made++;
    if (index == syncing->sync.done) {
        next_call = syncing->call;
        next_call.orig_rax = number;
        for (int at = 0; at < 4; at++)
            *argument(&next_call, at) = arguments[at];
        next_call.r8 = -1, next_call.r9 = 0; /* for mmap */
    }
    return index < syncing->sync.done ? syncing->sync.results[index] : 0;
}

static long text_there(const char *text, int place)
{
    if (calls_made == syncing->sync.done)
        copy_out(syncing->id, scratch + place, text, strnlen(text, PATH_MAX - 1) + 1);
    return scratch + place;
}

/* A goroutine's stack has room for a name, but not for the paths that `sync` needs. */
static long replay(struct thread *thread)
{
    const registers *call = &thread->call;
    long size = call->orig_rax == SYS_sync ? LONGEST_HIDDEN_NAME + PATH_MAX : 0;
    syncing = thread, calls_made = 0;
    scratch = call->rsp - RED_ZONE - LONGEST_HIDDEN_NAME;
    if (size)
        scratch = call_there(
            SYS_mmap, (long[4]){0, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS});
    long result = make_sync(&(struct syncer){call_there, text_there}, call->orig_rax,
                            (long[4]){call->rdi, call->rsi, call->rdx, call->r10});
    if (size)
        call_there(SYS_munmap, (long[4]){scratch, size});
    return result;
}

/* Takes over the call at which the thread is stopped, if that is a sync. */
bool begin_sync(struct thread *thread)
{
    if (!is_sync_call(thread->call.orig_rax))
        return false;
    uint64_t all = -1;
    thread->sync = (struct sync){.slot = claim_slot(thread->id)};
    if (ptrace(PTRACE_GETSIGMASK, thread->id, sizeof all, &thread->sync.mask) != 0)
        return false;
    if (thread->sync.slot) {
        thread->sync.slot->issued = virtual_peek();
        thread->sync.slot->inside = true;
    }
    replay(thread);
    ptrace(PTRACE_SETSIGMASK, thread->id, sizeof all, &all);
    ptrace(PTRACE_SETREGS, thread->id, 0, &next_call);
    thread->state = SYNCING;
    resume(thread);
    return true;
}

/* The thread is entering or leaving one of the calls. */
void continue_sync(struct thread *thread)
{
    struct sync *sync = &thread->sync;
    if (sync->is_entering) {
        sync->is_entering = false;
        return;
    }
    long result = ptrace(PTRACE_PEEKUSER, thread->id, &((registers *)0)->rax, 0);
    if (result > -RESTART_FIRST || result < -RESTART_IF_UNHANDLED)
        sync->results[sync->done++] = result;
    result = replay(thread);
    if (calls_made > sync->done && sync->done < MOST_SYNC_CALLS) {
        next_call.rip -= SYSCALL_LENGTH;
        next_call.rax = next_call.orig_rax;
        sync->is_entering = true;
    } else {
        next_call = thread->call;
        next_call.rax = result;
        ptrace(PTRACE_SETSIGMASK, thread->id, sizeof sync->mask, &sync->mask);
        thread->state = RUNNING;
        if (sync->slot)
            sync->slot->inside = sync->slot->issued = 0;
        restart_clock();
    }
    next_call.orig_rax = -1;
    ptrace(PTRACE_SETREGS, thread->id, 0, &next_call);
}
#endif
