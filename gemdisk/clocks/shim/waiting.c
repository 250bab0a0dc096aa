/* How a timed wait follows the virtual clock.
 *
 * A thread waits in real time for as long as is left in virtual time. If the clock was held
 * meanwhile, it waits again. If the clock jumped, the daemon wakes it with a signal, whose handler
 * moves the real deadline into the past, because glibc retries most waits after a signal. */
#include "shim.h"

/* A program that handles our signal itself cannot be woken, so it looks this often. */
#define UNWAKEABLE_SPAN (SECOND / 200)
/* Repeated attempts grow to this length at least, so that none spins on a held clock. */
#define RETRY_STEP (SECOND / 50000)
#define MOST_RETRY_STEPS 25

THREAD_LOCAL struct timespec wait_until, wait_span;
static THREAD_LOCAL volatile sig_atomic_t woken;

static void on_wake(int number)
{
    (void)number;
    wait_until = wait_span = (struct timespec){0, 0};
    woken = true;
    own_slot()->deadline = 0; /* a thread that left its wait by longjmp has not cleared it */
}

/* ThreadSanitizer wraps `sigaction`, and would put our handler off until the wait had ended. */
extern __typeof__(sigaction) __sigaction __attribute__((weak));

static bool claim_wake_signal(void)
{
    __typeof__(&sigaction) set_action = __sigaction ? __sigaction : sigaction;
    struct sigaction action;
    set_action(WAKE_SIGNAL, NULL, &action);
    if (action.sa_handler != SIG_DFL)
        return action.sa_handler == on_wake;
    action = (struct sigaction){.sa_handler = on_wake, .sa_flags = SA_RESTART};
    return set_action(WAKE_SIGNAL, &action, NULL) == 0;
}

/* Called by the daemon. The handshake keeps the signal from reaching some later, unrelated call. */
bool wake(struct slot *slot, int process)
{
    int64_t expected = WAKEABLE;
    if (!atomic_compare_exchange_strong(&slot->wake_state, &expected, BEING_WOKEN))
        return false;
    KERNEL(SYS_tgkill, process, slot->thread, WAKE_SIGNAL);
    expected = BEING_WOKEN;
    atomic_compare_exchange_strong(&slot->wake_state, &expected, WOKEN);
    return true;
}

static void leave_wakeable_state(struct slot *slot)
{
    int64_t expected = WAKEABLE;
    if (atomic_compare_exchange_strong(&slot->wake_state, &expected, AWAKE))
        return;
    int64_t give_up = real_now(CLOCK_MONOTONIC) + SECOND;
    while (!woken && slot->wake_state == BEING_WOKEN && real_now(CLOCK_MONOTONIC) < give_up)
        KERNEL(SYS_sched_yield);
    KERNEL(SYS_getpid); /* any system call takes delivery of a pending signal */
    slot->wake_state = AWAKE;
}

/* Anything else goes to libc as it is: to block for good, to poll, or to be rejected. */
bool is_finite_wait(const struct timespec *time)
{
    return shared_page() && time && is_valid_time(time) && (time->tv_sec || time->tv_nsec) &&
           to_ns(time) < 2 * NEVER;
}

struct wait wait_for(const struct timespec *span)
{
    return (struct wait){.deadline = virtual_now() + to_ns(span), .clock = CLOCK_MONOTONIC};
}

struct wait wait_till(clockid_t clock, const struct timespec *time, clockid_t real_clock)
{
    int64_t deadline = to_ns(time) - shared_page()->origin[clock];
    return (struct wait){.deadline = deadline, .clock = real_clock};
}

struct timespec wait_left(const struct wait *wait)
{
    int64_t left = wait->deadline - virtual_now();
    return to_timespec(left > 0 ? left : 0);
}

void wait_begin(struct wait *wait)
{
    int saved_errno = errno;
    int64_t span = wait->deadline - virtual_peek();
    int steps = wait->attempts++ < MOST_RETRY_STEPS ? wait->attempts - 1 : MOST_RETRY_STEPS;
    if (span <= 0)
        span = 0;
    else if (span < steps * RETRY_STEP)
        span = steps * RETRY_STEP;

    bool skipping = span && shared_page()->skipping;
    wait->wakeable = skipping && claim_wake_signal();
    if (wait->wakeable) {
        sigset_t ours;
        sigemptyset(&ours);
        sigaddset(&ours, WAKE_SIGNAL);
        sigprocmask(SIG_UNBLOCK, &ours, &wait->old_mask);
    } else if (skipping && span > UNWAKEABLE_SPAN) {
        span = UNWAKEABLE_SPAN;
    }
    woken = false;
    wait_span = to_timespec(span);
    wait_until = to_timespec(real_now(wait->clock) + span);
    if (skipping) {
        own_slot()->wake_state = wait->wakeable ? WAKEABLE : AWAKE;
        own_slot()->deadline = wait->deadline;
    }
    errno = saved_errno;
}

/* Whether to make another attempt. If not, `expired` says whether the wait timed out. */
bool wait_again(struct wait *wait, bool timed_out, bool interrupted)
{
    own_slot()->deadline = 0;
    if (wait->wakeable) {
        leave_wakeable_state(own_slot());
        if (sigismember(&wait->old_mask, WAKE_SIGNAL))
            sigprocmask(SIG_SETMASK, &wait->old_mask, NULL);
    }
    if (woken)
        restart_clock();
    if (!timed_out && !(interrupted && woken))
        return false;
    wait->expired = virtual_peek() >= wait->deadline && virtual_now() >= wait->deadline;
    return !wait->expired;
}

/* A caller's signal set, without the signal that wakes it. */
const sigset_t *wait_mask(struct wait *wait, const sigset_t *mask)
{
    if (!mask || !wait->wakeable)
        return mask;
    wait->call_mask = *mask;
    sigdelset(&wait->call_mask, WAKE_SIGNAL);
    return &wait->call_mask;
}

/* Returns 0 or an errno. */
int sleep_through(struct wait wait, struct timespec *left)
{
    int error;
    ATTEMPT(wait, error = NEXT(clock_nanosleep)(wait.clock, TIMER_ABSTIME, &wait_until, NULL),
            !error, error == EINTR);
    if (wait.expired)
        return 0;
    if (left)
        *left = wait_left(&wait);
    return error;
}
