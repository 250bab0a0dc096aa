/* Alarms, POSIX timers and timer files. The kernel's timer stays unarmed, and a thread of ours,
 * started on first need, sets it off when the virtual deadline comes. */
#include "shim.h"

#include <linux/futex.h>
#include <pthread.h>
#include <sys/timerfd.h>

#define MOST_TIMERS 1024 /* further ones keep real time */
#define MOST_SEARCHES 8  /* for a timer file's other holders, each of which takes milliseconds */
/* An alarm outlives exec and our thread does not, so the kernel's is kept armed, this much late. */
#define ALARM_MARGIN SECOND
/* Its interval is this much more than the alarm's own, which tells the next program to adopt it. */
#define ALARM_MARK (SECOND * 1000000000)
/* The kernel fires a timer by interrupt. Staying busy until then keeps the clock from jumping. */
#define FIRING_TIME (SECOND / 10000)

/* A kernel timer is a POSIX timer that was made through `syscall`, and has another kind of id. */
enum kind { UNUSED, ALARM, POSIX_TIMER, KERNEL_TIMER, TIMER_FILE };

static struct timer {
    enum kind kind;
    intptr_t id; /* of a timer file, its tag */
    int file;
    clockid_t clock;
    int64_t deadline, period; /* no deadline: unarmed */
} timers[MOST_TIMERS];
static int timers_used;
static pthread_mutex_t table_lock = PTHREAD_MUTEX_INITIALIZER;
static _Atomic int table_changes; /* a futex */
static bool keeper_started;
static THREAD_LOCAL bool child_takes_over;
static pid_t keepers_process; /* a child of vfork shares all this, and is another process */

/* Signals stay blocked under the lock, because handlers may set timers. */
static void lock_table(sigset_t *old_mask)
{
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, old_mask);
    pthread_mutex_lock(&table_lock);
}

static void unlock_table(const sigset_t *old_mask)
{
    pthread_mutex_unlock(&table_lock);
    sigprocmask(SIG_SETMASK, old_mask, NULL);
}

static struct timer *find(enum kind kind, intptr_t id)
{
    for (int at = 0; at < timers_used; at++)
        if (timers[at].kind == kind && (kind == UNUSED || timers[at].id == id))
            return &timers[at];
    return kind == UNUSED && timers_used < MOST_TIMERS ? &timers[timers_used++] : NULL;
}

static int64_t own_tag_of(int process, int file)
{
    (void)process;
    return tag_of(file);
}

/* False if it has been closed or set anew. The descriptor that set it may have left a duplicate. */
static bool locate_file(struct timer *timer)
{
    if (tag_of(timer->file) != timer->id)
        timer->file = find_timer_file(getpid(), timer->id, own_tag_of);
    return timer->file >= 0;
}

static int arm_kernel(struct timer *timer, int64_t span)
{
    struct itimerspec once = {.it_value = to_timespec(span)};
    if (timer->kind == POSIX_TIMER)
        return NEXT(timer_settime)((timer_t)timer->id, 0, &once, NULL);
    if (timer->kind == KERNEL_TIMER)
        return (int)KERNEL(SYS_timer_settime, timer->id, 0, &once);
    if (timer->kind == TIMER_FILE)
        return locate_file(timer) && arm_timer_file(timer->file, timer->id, span) ? 0 : -1;
    struct itimerval alarm = {.it_value = to_timeval(span)};
    if (span > ALARM_MARGIN)
        alarm.it_interval = to_timeval(ALARM_MARK + timer->period);
    return NEXT(setitimer)(ITIMER_REAL, &alarm, NULL);
}

static void fire(struct timer *timer, int64_t now)
{
    bool exists = arm_kernel(timer, 1000) == 0;
    for (int64_t end = real_now(CLOCK_MONOTONIC) + FIRING_TIME; real_now(CLOCK_MONOTONIC) < end;)
        continue;
    count_signal();
    if (exists && timer->period)
        timer->deadline += ((now - timer->deadline) / timer->period + 1) * timer->period;
    else
        timer->deadline = 0;
    if (timer->kind == TIMER_FILE && !timer->deadline)
        timer->kind = UNUSED;
}

/* Fires what is due. Returns when to look again. */
static int64_t tend_timers(bool *has_alarm)
{
    int64_t next = NEVER, now = virtual_now();
    for (struct timer *timer = timers; timer < timers + timers_used; timer++) {
        if (timer->deadline && timer->deadline <= now) {
            fire(timer, now);
        } else if (timer->deadline && timer->kind == ALARM) {
            arm_kernel(timer, timer->deadline - now + ALARM_MARGIN);
        }
        if (timer->deadline && timer->deadline < next)
            next = timer->deadline;
        *has_alarm |= timer->deadline && timer->kind == ALARM;
    }
    return next;
}

static void *keep_timers(void *unused)
{
    for (;;) {
        bool has_alarm = false;
        pthread_mutex_lock(&table_lock);
        int changes = table_changes;
        struct wait wait = {.deadline = tend_timers(&has_alarm), .clock = CLOCK_MONOTONIC};
        pthread_mutex_unlock(&table_lock);
        wait_begin(&wait);
        if (has_alarm && to_ns(&wait_span) > ALARM_MARGIN / 2)
            wait_until = to_timespec(real_now(CLOCK_MONOTONIC) + ALARM_MARGIN / 2);
        KERNEL(SYS_futex, &table_changes, FUTEX_WAIT_BITSET_PRIVATE, changes, &wait_until, 0,
               FUTEX_BITSET_MATCH_ANY);
        wait_again(&wait, false, false);
    }
    return unused;
}

/* Only timer files are inherited, and the parent's thread goes on serving those, unless the
 * parent is about to end in `daemon`. */
static void reset_after_fork(void)
{
    table_lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    keeper_started = false;
    for (struct timer *timer = timers; timer < timers + timers_used; timer++) {
        if (timer->kind == TIMER_FILE && child_takes_over)
            continue;
        timer->deadline = 0;
        if (timer->kind != ALARM)
            timer->kind = UNUSED;
    }
}

static bool start_keeper(void)
{
    pthread_t keeper;
    __typeof__(&pthread_create) create = keeper_started ? NULL : definition("pthread_create");
    if (create && (keeper_started = create(&keeper, NULL, keep_timers, NULL) == 0))
        keepers_process = getpid();
    return keeper_started;
}

static bool may_take(const struct itimerspec *new)
{
    return shared_page() &&
           (!new || (is_valid_time(&new->it_value) && is_valid_time(&new->it_interval)));
}

/* Reads a timer into `old` and sets it to `new`; either may be null. False if it is not ours. */
static bool exchange_locked(struct timer *timer, bool absolute, const struct itimerspec *new,
                            struct itimerspec *old)
{
    int64_t value = new ? to_ns(&new->it_value) : 0;
    if (!timer || (value && !start_keeper()) || (new && arm_kernel(timer, 0) != 0))
        return false;
    int64_t now = virtual_now(), period = new ? to_ns(&new->it_interval) : 0;
    if (old) {
        int64_t left = timer->deadline - now > 1000 ? timer->deadline - now : 1000;
        old->it_value = to_timespec(timer->deadline ? left : 0);
        old->it_interval = to_timespec(timer->period);
    }
    if (new) {
        int64_t deadline = value + (absolute ? -shared_page()->origin[timer->clock] : now);
        timer->deadline = !value ? 0 : deadline > 0 ? deadline : 1;
        timer->period = period;
    }
    if (value && timer->kind == ALARM)
        arm_kernel(timer, value + ALARM_MARGIN);
    if (new && keeper_started) {
        table_changes++;
        KERNEL(SYS_futex, &table_changes, FUTEX_WAKE_PRIVATE, 1);
    }
    return true;
}

static bool exchange(enum kind kind, intptr_t id, bool absolute, const struct itimerspec *new,
                     struct itimerspec *old)
{
    if (!may_take(new))
        return false;
    sigset_t mask;
    lock_table(&mask);
    bool ours = exchange_locked(find(kind, id), absolute, new, old);
    unlock_table(&mask);
    return ours;
}

/* Nobody tells us when an armed file is closed, so those are looked for once the table is full. */
static struct timer *vacancy(void)
{
    for (int at = 0; !find(UNUSED, 0) && at < timers_used; at++)
        if (timers[at].kind == TIMER_FILE && !locate_file(&timers[at]))
            timers[at] = (struct timer){.kind = UNUSED};
    return find(UNUSED, 0);
}

/* A file is in the table only while it is armed. */
static bool exchange_file(int file, bool absolute, const struct itimerspec *new,
                          struct itimerspec *old)
{
    if (!may_take(new))
        return false;
    sigset_t mask;
    lock_table(&mask);
    int64_t tag = tag_of(file);
    clockid_t clock = new || tag != UNTAGGED ? clock_of_timer_file(file, tag) : -1;
    struct timer *timer = find(TIMER_FILE, tag);
    if (!timer && is_virtual(clock) && (timer = vacancy()))
        *timer = (struct timer){.kind = TIMER_FILE, .id = tag, .clock = clock};
    if (timer && new) {
        timer->file = file;
        arm_timer_file(file, timer->id = new_tag(clock), 0);
    }
    bool ours = exchange_locked(timer, absolute, new, old);
    if (timer && !(ours && timer->deadline))
        *timer = (struct timer){.kind = UNUSED};
    unlock_table(&mask);
    return ours;
}

/* Notes a timer's clock, or forgets the timer if that is not one of ours. */
static void enrol(enum kind kind, intptr_t id, clockid_t clock)
{
    if (!shared_page())
        return;
    sigset_t mask;
    lock_table(&mask);
    struct timer *timer = find(kind, id);
    if (timer || (timer = vacancy()))
        *timer = (struct timer){.kind = is_virtual(clock) ? kind : UNUSED, .id = id, .clock = clock};
    unlock_table(&mask);
}

/* A file may outlive our thread, in a child or the next program. It then keeps real time. */
void release_timer_files(bool by_exec)
{
    if (!keeper_started || keepers_process != getpid())
        return;
    sigset_t mask;
    int searches = 0;
    lock_table(&mask);
    for (struct timer *timer = timers; timer < timers + timers_used; timer++) {
        if (timer->kind != TIMER_FILE)
            continue;
        int64_t left = timer->deadline - virtual_peek();
        struct itimerspec rest = {to_timespec(timer->period), to_timespec(left > 0 ? left : 1)};
        if (locate_file(timer)) {
            bool stays_open = by_exec && !KERNEL(SYS_fcntl, timer->file, F_GETFD);
            if (stays_open || (searches++ < MOST_SEARCHES && is_held_elsewhere(timer->id)))
                post_notice_about(getpid(), TIMER_LEFT_BEHIND);
            KERNEL(SYS_timerfd_settime, timer->file, 0, &rest);
        }
        *timer = (struct timer){.kind = UNUSED};
    }
    unlock_table(&mask);
}

__attribute__((destructor)) static void finish(void)
{
    release_timer_files(false);
}

EXPORT void _exit(int status)
{
    finish();
    NEXT(_exit)(status);
    __builtin_unreachable();
}

EXPORT int daemon(int keeps_folder, int keeps_files)
{
    bool had_keeper = child_takes_over = keeper_started;
    int result = NEXT(daemon)(keeps_folder, keeps_files);
    child_takes_over = false;
    if (had_keeper) {
        sigset_t mask;
        lock_table(&mask);
        start_keeper();
        unlock_table(&mask);
    }
    return result;
}

EXPORT int timerfd_create(clockid_t clock, int flags)
{
    int file = NEXT(timerfd_create)(clock, flags);
    if (file >= 0 && is_virtual(clock))
        arm_timer_file(file, new_tag(clock), 0);
    return file;
}

EXPORT int timerfd_settime(int file, int flags, const struct itimerspec *new, struct itimerspec *old)
{
    if (exchange_file(file, flags & TFD_TIMER_ABSTIME, new, old))
        return 0;
    return NEXT(timerfd_settime)(file, flags, new, old);
}

EXPORT int timerfd_gettime(int file, struct itimerspec *old)
{
    return exchange_file(file, false, NULL, old) ? 0 : NEXT(timerfd_gettime)(file, old);
}

EXPORT int timer_create(clockid_t clock, struct sigevent *event, timer_t *timer)
{
    int result = NEXT(timer_create)(clock, event, timer);
    if (result == 0)
        enrol(POSIX_TIMER, (intptr_t)*timer, clock);
    return result;
}

EXPORT int timer_delete(timer_t timer)
{
    enrol(POSIX_TIMER, (intptr_t)timer, -1);
    return NEXT(timer_delete)(timer);
}

EXPORT int timer_settime(timer_t timer, int flags, const struct itimerspec *new,
                         struct itimerspec *old)
{
    if (exchange(POSIX_TIMER, (intptr_t)timer, flags & TIMER_ABSTIME, new, old))
        return 0;
    return NEXT(timer_settime)(timer, flags, new, old);
}

EXPORT int timer_gettime(timer_t timer, struct itimerspec *old)
{
    if (exchange(POSIX_TIMER, (intptr_t)timer, false, NULL, old))
        return 0;
    return NEXT(timer_gettime)(timer, old);
}

long call_on_kernel_timer(long number, const long arguments[4])
{
    const long *a = arguments;
    int id = (int)a[0];
    if (number == SYS_timer_delete)
        enrol(KERNEL_TIMER, id, -1);
    if ((number == SYS_timer_settime &&
         exchange(KERNEL_TIMER, id, a[1] & TIMER_ABSTIME, (void *)a[2], (void *)a[3])) ||
        (number == SYS_timer_gettime && exchange(KERNEL_TIMER, id, false, NULL, (void *)a[1])))
        return 0;
    long result = KERNEL(number, a[0], a[1], a[2], a[3]);
    if (number == SYS_timer_create && result == 0)
        enrol(KERNEL_TIMER, *(int *)a[2], (clockid_t)a[0]);
    return result;
}

static bool exchange_alarm(const struct itimerval *new, struct itimerval *old)
{
    struct itimerspec wanted, previous;
    if (new)
        wanted = (struct itimerspec){from_timeval(&new->it_interval), from_timeval(&new->it_value)};
    if (!exchange(ALARM, 0, false, new ? &wanted : NULL, &previous))
        return false;
    if (old) {
        old->it_interval = to_timeval(to_ns(&previous.it_interval));
        old->it_value = to_timeval(to_ns(&previous.it_value));
    }
    return true;
}

EXPORT int setitimer(__itimer_which_t which, const struct itimerval *new, struct itimerval *old)
{
    return which == ITIMER_REAL && exchange_alarm(new, old) ? 0 : NEXT(setitimer)(which, new, old);
}

EXPORT int getitimer(__itimer_which_t which, struct itimerval *old)
{
    return which == ITIMER_REAL && exchange_alarm(NULL, old) ? 0 : NEXT(getitimer)(which, old);
}

EXPORT unsigned alarm(unsigned seconds)
{
    struct itimerval old = {0};
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {seconds, 0}}, &old);
    return (unsigned)old.it_value.tv_sec + (old.it_value.tv_usec > 0);
}

/* An alarm that the program before us set in virtual time. */
bool take_inherited_alarm(struct itimerval *left)
{
    if (!shared_page() || KERNEL(SYS_getitimer, ITIMER_REAL, left) != 0)
        return false;
    struct timespec value = from_timeval(&left->it_value), period = from_timeval(&left->it_interval);
    if (to_ns(&period) < ALARM_MARK || to_ns(&period) >= 2 * ALARM_MARK)
        return false;
    int64_t span = to_ns(&value) - ALARM_MARGIN;
    left->it_value = to_timeval(span > 1000 ? span : 1000);
    left->it_interval = to_timeval(to_ns(&period) - ALARM_MARK);
    KERNEL(SYS_setitimer, ITIMER_REAL, &(struct itimerval){0}, NULL);
    return true;
}

__attribute__((constructor)) static void start(void)
{
    timers[timers_used++] = (struct timer){.kind = ALARM, .clock = CLOCK_MONOTONIC};
    call_in_forked_child(reset_after_fork);
    struct itimerval left;
    if (take_inherited_alarm(&left))
        exchange_alarm(&left, NULL);
}
