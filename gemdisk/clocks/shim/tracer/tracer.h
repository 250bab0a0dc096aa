/* The clock for programs that do not call the C library for it: static ones, Go, and others
 * that make their own system calls.
 *
 * Such a program is started under a tracer, which is a small process that runs this library. At
 * exec the tracer gives it clock functions that read the shared page (vdso.c). A seccomp filter
 * stops it at timed waits, timers and syncs, and nowhere else. The tracer makes each wait endless,
 * and interrupts it when its virtual deadline has come. To the daemon, the tracer is one more
 * thread that sleeps until the earliest of those deadlines.
 *
 * The filter is inherited, so all that the program starts stays traced. Ordinary programs among
 * them load the library as usual, and their calls are let through. */
#ifndef GEMDISK_TRACER_H
#define GEMDISK_TRACER_H

#include "../shim.h"

#if defined(__x86_64__)
#include <sys/ptrace.h>
#include <sys/user.h>

typedef struct user_regs_struct registers;

/* What a call returns within the kernel when a signal has broken it off. */
enum { RESTART_FIRST = 512, RESTART_ALWAYS = 513, RESTART_IF_UNHANDLED = 516 };

#define MOST_SYNC_CALLS 128 /* `sync` makes two for each mount */

struct sync {
    struct slot *slot; /* may be null */
    uint64_t mask;     /* the signals that the thread itself had blocked */
    bool is_entering;
    int done;
    long results[MOST_SYNC_CALLS];
};

struct thread {
    struct thread *next;
    int id, process;
    bool adopted; /* it reads the virtual clock through our functions, so its waits are ours */
    bool wants_adoption, adoption_failed;
    unsigned long vdso;
    enum { RUNNING, WAITING, HELD, INTERRUPTED, MAKING_TIMER, SYNCING } state;
    registers call; /* as the program made it */
    int64_t deadline;
    bool may_restart; /* a signal broke off `call`, and the kernel may take it up again */
    struct sync sync;
};

static inline unsigned long long *argument(registers *call, int index)
{
    return (unsigned long long *[]){&call->rdi, &call->rsi, &call->rdx,
                                    &call->r10, &call->r8,  &call->r9}[index];
}

/* filter.c */
int install_filter(void); /* 0 or an errno */

/* follow.c */
void follow(void); /* until no thread is left */
const struct thread *all_threads(void);
bool copy_in(int thread, unsigned long from, void *to, size_t size);
bool copy_out(int thread, unsigned long to, const void *from, size_t size);
void resume(struct thread *thread);
void answer(struct thread *thread, long result); /* in place of the call at which it is stopped */

/* recognise.c */
bool is_go(void);
bool makes_own_calls(void);
bool checks_for_leaks(void);

/* vdso.c */
#define VDSO_SIZE 16384
unsigned long auxiliary_value(int thread, unsigned long type);
bool has_our_clock(int thread, unsigned long vdso);
bool give_our_clock(struct thread *thread);
bool answer_clock_call(struct thread *thread);

/* waits.c */
struct timed_call {
    int number, timeout; /* the index of that argument */
    enum { MILLISECONDS, TIMESPEC, TIMEVAL } unit;
    int left; /* the argument that receives the time left, or -1 */
    int on_timeout;
};
extern const struct timed_call timed_calls[];
extern const int timed_call_count;
bool begin_wait(struct thread *thread);
void expire_wait(struct thread *thread);
void end_wait(struct thread *thread);

/* syncs.c */
bool begin_sync(struct thread *thread);
void continue_sync(struct thread *thread);

/* alarms.c */
bool answer_timer_call(struct thread *thread);
void note_new_timer(struct thread *thread);
void forget_timers(int process, bool has_ended);
int64_t fire_timers(int64_t now); /* returns the next deadline */

#endif
#endif
