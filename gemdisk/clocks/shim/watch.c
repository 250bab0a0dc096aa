/* The daemon's inner loop under fast time: look whether the whole run is waiting, and if so jump.
 *
 * Threads are looked at one by one, so one that we saw asleep might be woken by another that is
 * asleep when its turn comes. That other has then used processor time, which is checked before and
 * after. ../activity.py lists the threads, and fills these structures. */
#include "shim.h"

#include <poll.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>

#define ENDLESS (NEVER / 2)        /* a timeout of decades means "never" */
#define SPIN (SECOND * 3 / 10000)  /* most programs are back by then, and a short sleep costs more \
                                    */
#define QUICK_RETURN (SECOND / 25000) /* a thread that we have woken is unlikely to wait sooner */
#define NAP (SECOND / 50000) /* between looks, where spinning would keep a program from a core */
#define LOAD_HOLDS (SECOND / 5000)
#define LONGEST_CALL (SECOND / 50) /* the daemon's signal handlers wait until we return */
/* In a run of more threads than this, one that was seen in a plain sleep, or waiting for our
 * answer, is taken to stay so until that ends or a signal is counted. Some signals are not, so all
 * are looked at after so much time. */
#define FEW_THREADS 16
#define LONGEST_TRUST (SECOND / 20)
/* An inspection costs as much as ten jumps, so this much may be skipped between two: where it
 * only leads to a warning, and where it stops skipping. Soon after a wait outside, nothing may. */
#define BETWEEN_WARNINGS (SECOND / 10)
#define BETWEEN_INSPECTIONS (SECOND / 50)
#define WARY_FOR SECOND

struct watched_thread {
    int64_t id, process, status_file, wchan_file;
    int64_t asleep_in[3]; /* the start of its wchan when it was last found in an ordinary sleep */
    int64_t sleeps_until; /* the deadline of the plain sleep that it was last found in, or 0 */
    int64_t has_ended;
    int64_t may_await_file;
};

/* Virtual time in which all slept, and one program waited for one thing outside the run. */
struct outside_wait {
    int64_t whole, idle, skipped;
};

struct watched_process {
    int64_t id, thread_count;
    int64_t must_follow; /* it stops all skipping unless it is on the clock */
    int64_t listed_at;   /* its processor time when its threads were listed, or -1 */
    int64_t used, has_ended;
    int64_t inspected_at;         /* its processor time when ../outside.py looked what it awaits */
    struct outside_wait *outside; /* what that found, or null */
    int64_t may_await_file;
};

struct watch {
    struct page *page;
    struct watched_process *processes;
    struct watched_thread *threads; /* those of each process in turn */
    struct pollfd *files;
    int (*in_transit)(void); /* whether the kernel has work that no thread shows; may be null */
    int64_t process_count, thread_count, file_count;
    int64_t load_file, newest_listed, joins_seen;
    int64_t last_busy;  /* the index of the thread that the last look found at work, or -1 */
    int64_t busy_since; /* real time */
    int64_t sleeper;    /* the earliest deadline */
    int64_t off_clock;  /* a process that alone keeps us from jumping */
    int64_t skipped;
    int64_t woke_at; /* when we last sent a signal, in real time */
    int64_t cores, is_crowded, load_read_at;
    int64_t trusted_until, signals_seen;
    int64_t awaits_outside;       /* no wait for something outside the run is to be skipped */
    struct outside_wait *outside; /* such a wait that the last look found, or null */
    int64_t charged_at, was_idle, outside_at;
    int64_t is_unsure;   /* a process that may await a file has run since its inspection */
    int64_t uninspected; /* how much has been skipped nonetheless */
};

/* Besides the one file that is readable. */
enum outcome { DUE = -6, SEVERAL_READY, NEEDS_LISTING, NEEDS_INSPECTION, STILL_BUSY, WAITING };

#define CONSTANT(name) {#name, name}
#define SIZE(kind) {#kind, sizeof(struct kind) / 8}
/* A field that is not made of whole words does not compile. */
#define FIELD(kind, name)                                                                          \
    {#kind "." #name,                                                                              \
     offsetof(struct kind, name) / sizeof(char[sizeof((struct kind *)0)->name % 8 ? -1 : 8])}

/* All that ../layout.py may ask for. Returns -1 for any other name. */
EXPORT int gemdisk_layout(const char *name)
{
    /* clang-format off */
    static const struct { char name[32]; int value; } known[] = {
        CONSTANT(LAYOUT_VERSION), CONSTANT(JOIN_RING), CONSTANT(NOTICES), CONSTANT(TRACERS),
        CONSTANT(SLOTS), CONSTANT(SLOT_PROBES), CONSTANT(-NEEDS_INSPECTION),
        CONSTANT(-DUE), CONSTANT(-SEVERAL_READY), CONSTANT(-NEEDS_LISTING), CONSTANT(-STILL_BUSY),
        SIZE(page), FIELD(page, version), FIELD(page, offset), FIELD(page, floor),
        FIELD(page, ceiling), FIELD(page, skipping), FIELD(page, origin), FIELD(page, seen),
        FIELD(page, joins), FIELD(page, joined), FIELD(page, notices), FIELD(page, tracers),
        FIELD(page, slots), SIZE(notice), FIELD(notice, name),
        SIZE(slot), FIELD(slot, issued), FIELD(slot, inside), FIELD(slot, has_left),
        FIELD(slot, awaits_answer), FIELD(slot, deadline),
        SIZE(watched_thread), FIELD(watched_thread, id), FIELD(watched_thread, process),
        FIELD(watched_thread, status_file), FIELD(watched_thread, wchan_file),
        SIZE(watched_process), FIELD(watched_process, id), FIELD(watched_process, thread_count),
        FIELD(watched_process, must_follow), FIELD(watched_process, listed_at),
        SIZE(watch), FIELD(watch, page), FIELD(watch, processes), FIELD(watch, process_count),
        FIELD(watch, threads), FIELD(watch, thread_count), FIELD(watch, files),
        FIELD(watch, file_count), FIELD(watch, in_transit), FIELD(watch, load_file),
        FIELD(watch, joins_seen), FIELD(watch, last_busy), FIELD(watch, busy_since),
        FIELD(watch, sleeper), FIELD(watch, off_clock), FIELD(watch, skipped), FIELD(watch, cores),
        FIELD(watch, awaits_outside), FIELD(watch, outside), FIELD(watch, uninspected),
        FIELD(watched_thread, may_await_file), FIELD(watched_process, may_await_file),
        FIELD(watched_process, used), FIELD(watched_process, inspected_at),
        FIELD(watched_process, outside), SIZE(outside_wait), FIELD(outside_wait, whole),
        FIELD(outside_wait, idle), FIELD(outside_wait, skipped),
    };
    /* clang-format on */
    for (size_t at = 0; at < sizeof known / sizeof *known; at++)
        if (!strcmp(known[at].name, name))
            return known[at].value;
    return -1;
}

static int64_t monotonic(void)
{
    return real_now(CLOCK_MONOTONIC);
}

static int64_t least(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static int64_t now_on(struct page *page)
{
    int64_t running = least(monotonic() + page->offset, page->ceiling);
    return -least(-running, least(-page->floor, -page->seen));
}

static struct slot *slot_of(struct page *page, int64_t thread)
{
    for (int probe = 0; probe < SLOT_PROBES; probe++) {
        struct slot *slot = &page->slots[(thread + probe) % SLOTS];
        if (slot->thread == thread || !slot->thread)
            return slot->thread ? slot : NULL;
    }
    return NULL;
}

static int64_t processor_time(int64_t process)
{
    struct timespec time;
    clockid_t clock = ~(unsigned)process << 3 | 2; /* as clock_getcpuclockid(3) forms it */
    return KERNEL(SYS_clock_gettime, clock, &time) == 0 ? to_ns(&time) : -1;
}

/* The letter in its status, or 0 if it has gone. */
static char state_letter(const struct watched_thread *thread)
{
    char status[161] = "";
    KERNEL(SYS_pread64, thread->status_file, status, sizeof status - 1, 0);
    const char *line = strstr(status, "\nState:\t");
    return line ? line[strlen("\nState:\t")] : 0;
}

/* `place` is the kernel's function in which it sleeps. A name missing here costs only time. */
static bool may_await_file(const char *place)
{
    static const char *const others[] = {"futex", "nanosleep", "fuse_",  "do_wait", "sigtimedwait",
                                         "pause", "sigsuspend", "folio_", "rwsem_",  "ptrace_stop"};
    for (size_t at = 0; at < sizeof others / sizeof *others; at++)
        if (strstr(place, others[at]))
            return false;
    return true;
}

/* The same, but 'S' for every wait that counts as one. With our disk idle, a thread in disk wait is
 * using a real one. `wchan` is much the cheaper file, and reads "0" unless the thread is blocked.
 */
static char state_of(struct watched_thread *thread, bool disk_busy, struct slot *slot)
{
    char place[sizeof thread->asleep_in + 1] = "";
    int64_t deadline = slot ? slot->deadline : 0, issued = slot ? slot->issued : 0;
    bool blocked = KERNEL(SYS_pread64, thread->wchan_file, place, sizeof place - 1, 0) > 1;
    bool awaits_answer = strstr(place, "request_wait");
    if (slot)
        slot->awaits_answer = awaits_answer ? issued : 0;
    thread->sleeps_until = strstr(place, "nanosleep") ? deadline : 0;
    thread->may_await_file = !awaits_answer && may_await_file(place);
    if (blocked && (disk_busy || !memcmp(place, thread->asleep_in, sizeof place - 1)))
        return 'S';
    char state = state_letter(thread);
    if (blocked && state == 'S')
        memcpy(thread->asleep_in, place, sizeof place - 1);
    if (state == 't' && !blocked && thread->asleep_in[0])
        return 'R'; /* it has yet to tell its tracer */
    return state && strchr(disk_busy ? "TtID" : "TtI", state) ? 'S' : state;
}

static bool waits_as_before(const struct watched_thread *thread, struct slot *slot, bool disk_busy)
{
    if (slot->inside)
        return disk_busy && slot->awaits_answer && slot->awaits_answer == slot->issued;
    return thread->sleeps_until && thread->sleeps_until == slot->deadline;
}

/* Notes whether threads are waiting for a core. Returns the newest pid, or 0 if we cannot know. */
static int64_t read_load(struct watch *watch)
{
    char text[128] = "";
    KERNEL(SYS_pread64, watch->load_file, text, sizeof text - 1, 0);
    const char *running = strchr(text, '/'), *last = strrchr(text, ' ');
    while (running && running > text && *running != ' ')
        running--;
    watch->is_crowded = running && leading_number(running) > watch->cores;
    watch->load_read_at = monotonic();
    return last ? leading_number(last) : 0;
}

/* Whether a thread or child of the run may be among the tasks up to `newest`. On a busy machine
 * most are strangers, and it is cheaper to ask each of them than each of our threads. */
static bool has_newborn(const struct watch *watch, int64_t newest)
{
    if (!newest || newest < watch->newest_listed ||
        newest - watch->newest_listed > watch->thread_count)
        return true;
    for (int64_t task = watch->newest_listed + 1; task <= newest; task++) {
        char path[40];
        snprintf(path, sizeof path, "/proc/%d/status", (int)task);
        int64_t process = number_in_file(path, "\nTgid:");
        if (process == task)
            process = number_in_file(path, "\nPPid:");
        for (int64_t at = 0; at < watch->process_count; at++)
            if (watch->processes[at].id == process)
                return true;
    }
    return false;
}

static bool is_on_clock(struct page *page, int64_t process)
{
    struct slot *slot = slot_of(page, process);
    return slot && !slot->has_left;
}

/* `reach` is as far as the clock might jump after this look. */
static enum outcome look(struct watch *watch, bool disk_busy, int64_t reach)
{
    struct watched_process *first = watch->processes, *end = first + watch->process_count, *process;
    if (watch->last_busy >= 0 && state_letter(&watch->threads[watch->last_busy]) == 'R')
        return STILL_BUSY;
    watch->last_busy = -1;
    for (process = first; process < end; process++)
        if ((process->used = processor_time(process->id)) < 0 || process->listed_at < 0)
            return NEEDS_LISTING;

    struct watched_thread *thread = watch->threads;
    int64_t off_clock = 0, signals = watch->page->signals;
    bool trusts = watch->thread_count > FEW_THREADS && reach <= watch->trusted_until &&
                  signals == watch->signals_seen;
    bool anyone_alive = false, has_run = false;
    for (process = first; process < end; process++) {
        bool alive = false;
        process->may_await_file = false;
        for (int64_t left = process->thread_count; left; left--, thread++) {
            if (thread->has_ended)
                continue;
            struct slot *slot = slot_of(watch->page, thread->id);
            bool is_known = trusts && slot && waits_as_before(thread, slot, disk_busy);
            char state = is_known ? 'S' : state_of(thread, disk_busy, slot);
            if (!state && thread->id != process->id &&
                KERNEL(SYS_tgkill, process->id, thread->id, 0) == -ESRCH) {
                thread->has_ended = true;
                return STILL_BUSY;
            }
            if (!state) {
                process->listed_at = -1;
                return NEEDS_LISTING;
            }
            if (state != 'S' && state != 'Z') { /* even a dead one has yet to tell its parent */
                watch->last_busy = thread - watch->threads;
                return STILL_BUSY;
            }
            alive |= state == 'S';
            if (state == 'S' && thread->may_await_file)
                process->may_await_file = process->must_follow;
        }
        if (alive && process->must_follow && !is_on_clock(watch->page, process->id))
            off_clock = process->id;
        anyone_alive |= alive;
        if (trusts && !alive && !process->has_ended) { /* its parent has been sent a signal */
            process->has_ended = true;
            watch->trusted_until = 0;
            return STILL_BUSY;
        }
    }

    /* Only a process that has run can have new threads or children. */
    int64_t newest = read_load(watch);
    for (process = first; process < end; process++) {
        if (processor_time(process->id) != process->used)
            return STILL_BUSY;
        has_run |= process->used != process->listed_at;
    }
    if (watch->page->signals != signals)
        return STILL_BUSY;
    if ((has_run && has_newborn(watch, newest)) || watch->page->joins != watch->joins_seen)
        return NEEDS_LISTING;
    watch->newest_listed = newest;
    watch->is_unsure = false;
    for (process = first; process < end; process++) {
        process->listed_at = process->used;
        watch->is_unsure |= process->may_await_file && process->used != process->inspected_at;
        if (process->may_await_file && !watch->outside)
            watch->outside = process->outside;
    }
    watch->off_clock = off_clock;
    if (!trusts) {
        watch->signals_seen = signals;
        watch->trusted_until = now_on(watch->page) + LONGEST_TRUST;
    }
    return anyone_alive && !off_clock ? WAITING : STILL_BUSY;
}

/* Wakes the threads whose time has come. Returns the earliest deadline, passed or not. */
static int64_t wake_sleepers(struct watch *watch, int64_t now)
{
    int64_t earliest = NEVER;
    for (int64_t at = 0; at < watch->thread_count; at++) {
        struct watched_thread *thread = &watch->threads[at];
        struct slot *slot = slot_of(watch->page, thread->id);
        int64_t deadline = slot ? slot->deadline : 0;
        if (deadline <= 0 || deadline >= ENDLESS)
            continue;
        if (deadline <= now && wake(slot, (int)thread->process)) {
            watch->woke_at = monotonic();
        } else if (deadline <= now && monotonic() - watch->woke_at > SPIN) {
            char state = state_letter(thread);
            if (!state || strchr("TtZ", state))
                continue; /* it is stopped or gone, and must not hold the others up */
        }
        earliest = least(earliest, deadline);
    }
    return earliest;
}

/* The readable file, SEVERAL_READY, or else STILL_BUSY. */
static long readable(struct watch *watch, int64_t patience)
{
    struct timespec timeout = to_timespec(patience);
    long count = KERNEL(SYS_ppoll, watch->files, watch->file_count, &timeout);
    for (struct pollfd *file = watch->files; count == 1; file++)
        if (file->revents)
            return file->fd;
    return count > 1 ? SEVERAL_READY : STILL_BUSY;
}

static bool is_in_transit(const struct watch *watch)
{
    return watch->in_transit && watch->in_transit();
}

/* The same, for one turn of a wait. Yielding would not do: it gives way only within a session. */
static long linger(struct watch *watch)
{
    if (monotonic() - watch->load_read_at > LOAD_HOLDS)
        read_load(watch);
    return readable(watch, watch->is_crowded ? NAP : 0);
}

/* Waits for a moment, in which a thread that we have answered may well send its next request. */
static long await_return(struct watch *watch)
{
    long ready = STILL_BUSY;
    for (int64_t end = monotonic() + QUICK_RETURN; ready == STILL_BUSY && monotonic() < end;)
        ready = linger(watch);
    return ready;
}

/* The time since the last look goes to the wait outside that it found. */
static void charge_outside(struct watch *watch, int64_t now, bool disk_busy)
{
    if (watch->outside && now > watch->charged_at) {
        watch->outside->whole += now - watch->charged_at;
        watch->outside->idle += watch->was_idle ? now - watch->charged_at : 0;
        watch->outside_at = now;
    }
    watch->outside = NULL;
    watch->charged_at = now;
    watch->was_idle = !disk_busy;
}

/* With all asleep. `span` is that of the jump to come, or 0 if there is nothing to jump to. */
static bool needs_inspection(const struct watch *watch, int64_t span)
{
    if (!watch->awaits_outside)
        return watch->is_unsure && span && watch->uninspected + span > BETWEEN_WARNINGS;
    bool is_wary = watch->outside ||
                   (watch->outside_at && watch->charged_at - watch->outside_at < WARY_FOR);
    return watch->is_unsure &&
           (is_wary || !span || watch->uninspected + span > BETWEEN_INSPECTIONS);
}

/* Skips towards `until` for as long as there is no news, or no need to pause. A look is most of a
 * request's cost, so none is made while we know somebody to be awake, as one that was `roused`. */
EXPORT long gemdisk_skip(struct watch *watch, int64_t until, int disk_busy, int may_jump,
                         int roused)
{
    struct page *page = watch->page;
    if (watch->outside)
        charge_outside(watch, now_on(page), disk_busy);
    long ready = roused && now_on(page) < until ? await_return(watch) : STILL_BUSY;
    for (int64_t now, start = monotonic(); ready == STILL_BUSY;) {
        charge_outside(watch, now = now_on(page), disk_busy);
        if (now >= until)
            return DUE;
        if (page->joins != watch->joins_seen)
            return NEEDS_LISTING;
        /* An answer passes the kernel before a thread shows it, and a request passes it after. */
        watch->off_clock = 0;
        int64_t reach = may_jump ? least(until, wake_sleepers(watch, now)) : now;
        bool looks = reach > now && !is_in_transit(watch);
        enum outcome seen = looks ? look(watch, disk_busy, reach) : STILL_BUSY;
        if (seen == NEEDS_LISTING)
            return seen;
        int64_t sleeper = watch->sleeper = wake_sleepers(watch, now = now_on(page));
        int64_t target = least(least(until, sleeper), page->ceiling);
        bool has_target = target < ENDLESS && (disk_busy || sleeper < NEVER);
        bool jumps = seen == WAITING && now < target && has_target && !is_in_transit(watch);
        bool inspects = seen == WAITING && (jumps || !has_target) &&
                        needs_inspection(watch, jumps ? target - now : 0);
        if ((ready = jumps || inspects ? readable(watch, 0) : linger(watch)) != STILL_BUSY)
            break;
        if (inspects || (watch->outside && watch->awaits_outside))
            return inspects ? NEEDS_INSPECTION : STILL_BUSY;
        int64_t real = monotonic();
        if (jumps && (now = now_on(page)) < target) {
            page->offset = target - real;
            page->floor = target;
            watch->skipped += target - now;
            watch->uninspected += watch->is_unsure ? target - now : 0;
            if (watch->outside)
                watch->outside->skipped += target - now;
        }
        if (jumps || sleeper <= now)
            watch->busy_since = real;
        if (real - watch->busy_since > SPIN || real - start > LONGEST_CALL)
            break;
    }
    return ready;
}
