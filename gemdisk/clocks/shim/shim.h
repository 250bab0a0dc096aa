/* The preloaded clock: what its files share. ../shared_page.py is the daemon's view of `page`. */
#ifndef GEMDISK_SHIM_H
#define GEMDISK_SHIM_H

/* These would rename or inline the very functions that we define. */
#undef _FORTIFY_SOURCE
#undef _FILE_OFFSET_BITS
#undef _TIME_BITS
#define _GNU_SOURCE

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

/* Newer than the oldest headers that we build with. */
#ifndef SYS_io_pgetevents
#define SYS_io_pgetevents (CAN_TRACE ? 333 : 292)
#endif
#ifndef SYS_epoll_pwait2
#define SYS_epoll_pwait2 441
#endif
#ifndef SYS_futex_waitv
#define SYS_futex_waitv 449
#endif
#ifndef SYS_futex_wait
#define SYS_futex_wait 455
#endif
#define FUTEX_LOCK_PI2 13

#define EXPORT __attribute__((visibility("default")))
#define THREAD_LOCAL __thread __attribute__((tls_model("initial-exec")))

/* The definition that ours hides. */
#define NEXT(name)                                                                                 \
    ({                                                                                             \
        static void *next;                                                                         \
        if (!next)                                                                                 \
            next = next_definition(#name);                                                         \
        (__typeof__(&name))next;                                                                   \
    })
#define HAS_NEXT(name) ((void *)NEXT(name) != (void *)absent_function)

#define SECOND INT64_C(1000000000)
#define NEVER (INT64_C(1) << 61)
#define LAYOUT_VERSION 3
#define CLOCK_IDS 12
#define JOIN_RING 1024
#define SLOTS 32768
#define SLOT_PROBES 8
#define NOTICES 64
#define TRACERS 256

/* Ignored by default and hardly ever used, so a stray one does no harm. */
#define WAKE_SIGNAL SIGURG

#if defined(__x86_64__)
#define CAN_TRACE true
#else
#define CAN_TRACE false
#endif
/* A static program is started as: LAUNCHER_NAME -c LAUNCHER_SCRIPT PATH ARGUMENTS. The script runs
 * only if the library could not be loaded, or exec failed. ../preload.py has the same. */
#define LAUNCHER "/bin/sh"
#define LAUNCHER_NAME "gemdisk-launcher"
#define LAUNCHER_SCRIPT "shift; exec \"$0\" \"$@\""
#define LAUNCHER_WORDS 4
/* A spare byte of the vDSO's header, which the tracer sets in a program whose clock it keeps. */
#define ADOPTION_MARK 15

/* timer_delete(question), which the kernel would refuse, is for our tracer to answer. */
enum question { ADOPT_NEXT = -0x67656d64, STATE, NOTE_UNCHECKED_LEAKS };
enum reply { WILL_ADOPT = 1, COULD_NOT_ADOPT, FOLLOWED, ADOPTED };
#define ask_tracer(question) KERNEL(SYS_timer_delete, question)

typedef _Atomic int64_t word;

/* A notice has one of the causes, and after a refusal one of the kinds too. */
enum cause {
    TRACING_REFUSED = 1,
    FILTER_REFUSED,
    LEAKS_UNCHECKED,
    CANNOT_DEBUG,
    TIMER_LEFT_BEHIND,
    SOCKET_TIMEOUT,
};
enum program_kind { STATIC_PROGRAM = 0x100, GO_PROGRAM = 0x200, MAKES_OWN_CALLS = 0x300 };

struct notice {
    word cause; /* 0 if unused; in `tracers`, the tracer's id */
    char name[16];
};

enum wake_state { AWAKE, WAKEABLE, BEING_WOKEN, WOKEN };

/* What one thread is doing. Times are virtual, and 0 means none. */
struct slot {
    word thread; /* first, as is a notice's cause: the daemon finds an entry by it */
    word deadline; /* of the timed wait that it is in */
    word issued;   /* when it made the I/O call that the daemon may be about to see */
    word inside;   /* it is within an I/O call, and will restart the clock on leaving */
    word wake_state;
    word has_left; /* in a first thread's: the process now runs a program that keeps real time */
    word awaits_answer; /* the daemon's: `issued` of a call seen blocked on it, until it answers */
    word padding;
};

/* Virtual time is max(seen, floor, min(ceiling, CLOCK_MONOTONIC + offset)). Every reading raises
 * `seen`, so time never goes back however the daemon moves the other three. */
struct page {
    word version, offset, floor, ceiling, skipping;
    word tags, signals, spare; /* how many settings of timer files, and signals, there have been */
    word origin[16]; /* by clock id: that clock's value at virtual time 0 */
    word seen, own_cache_line[7];
    word joins, joined[JOIN_RING]; /* the processes that have loaded us */
    struct notice notices[NOTICES], tracers[TRACERS];
    _Alignas(64) struct slot slots[SLOTS];
};

/* clock.c */
struct page *shared_page(void); /* NULL where the process keeps real time */
bool is_virtual(clockid_t clock);
int64_t real_now(clockid_t clock);
int64_t virtual_now(void);
int64_t virtual_peek(void); /* for our own use: the daemon may still take this time back */
void restart_clock(void);
struct slot *own_slot(void);
struct slot *claim_slot(int64_t thread); /* NULL if the table is crowded */
void announce(int64_t process); /* for the daemon to watch */
void set_on_clock(int64_t process, bool on_clock);
void keep_real_time(void); /* only while the process has one thread */
const char *own_vdso(void);
bool is_adopted(void); /* a tracer keeps this program's clock */
EXPORT int time_of_day(struct timeval *time, void *zone) __asm__("gettimeofday");
extern char page_path[256];

/* libc.c */
bool is_glibc(void);
void load_rest_of_c_library(void);
void call_in_forked_child(void (*handler)(void));
char **program_arguments(char **given); /* from a constructor's second argument; may be null */
int64_t leading_number(const char *text);
void read_text(const char *path, char *text, size_t room); /* empty if it cannot be read */
int64_t number_in_file(const char *path, const char *label); /* -1 if there is none */

/* symbols.c */
void *definition(const char *name);      /* the one that the program would get, or NULL */
void *next_definition(const char *name); /* `absent_function` if there is none */
long absent_function(void);
const char *path_of_c_library(void);
void redirect_timed_functions(void);

/* notices.c */
void post_notice(int64_t cause, const char *path);
void post_notice_about(int process, enum cause cause);
bool is_socket_timeout(int level, int option);
struct notice *register_tracer(const char *path); /* NULL if the table is full */
bool has_other_tracer(void); /* such as a debugger */

/* signals.c */
void count_signal(void); /* once it has been sent */

/* sleeps.c */
struct epoll_event;
EXPORT int epoll_pwait2(int, struct epoll_event *, int, const struct timespec *, const sigset_t *);

/* syncs.c */
#define LONGEST_HIDDEN_NAME 80
struct syncer {
    long (*call)(long number, const long arguments[4]); /* returns -errno on failure */
    long (*text)(const char *text, int place); /* its address; a second text needs another place */
};
extern bool models_file_system;
long make_sync(const struct syncer *syncer, long number, const long arguments[4]);
long sync_here(long number, const long arguments[4]);

/* timer_files.c */
enum { NO_TIMER_FILE = -1, UNTAGGED };
int64_t new_tag(clockid_t clock);
int64_t tag_of(int file);
bool arm_timer_file(int file, int64_t tag, int64_t span);
clockid_t clock_of_timer_file(int file, int64_t tag);
bool is_held_elsewhere(int64_t tag); /* by another process of the run */
/* A descriptor of the process's for the file with this tag, or -1. */
int find_timer_file(int process, int64_t tag, int64_t (*tag_in)(int process, int file));

/* exec.c */
bool needs_launcher(const char *path);

/* timers.c */
bool take_inherited_alarm(struct itimerval *left);
void release_timer_files(bool by_exec);
long call_on_kernel_timer(long number, const long arguments[4]);

/* waiting.c */
extern THREAD_LOCAL struct timespec wait_until, wait_span; /* real time, for one attempt */
struct wait {
    int64_t deadline;
    clockid_t clock; /* of wait_until */
    int attempts;
    bool wakeable, expired;
    sigset_t old_mask, call_mask;
};
bool wake(struct slot *slot, int process); /* false if it cannot be woken, or has been already */
bool is_finite_wait(const struct timespec *time);
struct wait wait_for(const struct timespec *span);
struct wait wait_till(clockid_t clock, const struct timespec *time, clockid_t real_clock);
void wait_begin(struct wait *wait);
bool wait_again(struct wait *wait, bool timed_out, bool interrupted);
const sigset_t *wait_mask(struct wait *wait, const sigset_t *mask);
struct timespec wait_left(const struct wait *wait);
int sleep_through(struct wait wait, struct timespec *left);

/* Makes `call` until it ends for a reason of its own or the virtual deadline passes. */
#define ATTEMPT(wait, call, timed_out, interrupted)                                                \
    do {                                                                                           \
        wait_begin(&(wait));                                                                       \
        call;                                                                                      \
    } while (wait_again(&(wait), timed_out, interrupted))

/* disk_calls.c */
void enter_call(void);
void leave_call(void);
long submit_async(long context, long count, long requests);
long collect_async(long context, long least, long most, long events, const struct timespec *span);

static inline bool is_sync_call(long number)
{
    return number == SYS_sync || number == SYS_syncfs || number == SYS_sync_file_range ||
           number == SYS_fsync || number == SYS_fdatasync || number == SYS_fadvise64;
}

static inline int64_t to_ns(const struct timespec *time)
{
    return time->tv_sec >= 2 * (NEVER / SECOND) ? 2 * NEVER : time->tv_sec * SECOND + time->tv_nsec;
}

static inline bool is_valid_time(const struct timespec *time)
{
    return time->tv_sec >= 0 && time->tv_nsec >= 0 && time->tv_nsec < SECOND;
}

static inline struct timespec to_timespec(int64_t ns)
{
    return (struct timespec){ns / SECOND, ns % SECOND};
}

static inline struct timeval to_timeval(int64_t ns)
{
    return (struct timeval){ns / SECOND, ns % SECOND / 1000};
}

static inline struct timespec from_timeval(const struct timeval *time)
{
    return (struct timespec){time->tv_sec + time->tv_usec / 1000000, time->tv_usec % 1000000 * 1000};
}

/* A system call that bypasses our own `syscall`. Returns -errno on failure. */
static inline long kernel(long number, long a, long b, long c, long d, long e, long f)
{
#if defined(__x86_64__)
    register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = f;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory");
    return number;
#elif defined(__aarch64__)
    register long x8 __asm__("x8") = number, x0 __asm__("x0") = a, x1 __asm__("x1") = b,
                     x2 __asm__("x2") = c, x3 __asm__("x3") = d, x4 __asm__("x4") = e,
                     x5 __asm__("x5") = f;
    __asm__ volatile("svc 0"
                     : "+r"(x0)
                     : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5)
                     : "memory");
    return x0;
#else
#error "the clock library supports x86-64 and AArch64"
#endif
}

#define PADDED_KERNEL(n, a, b, c, d, e, f, ...)                                                    \
    kernel(n, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f))
#define KERNEL(...) PADDED_KERNEL(__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0)

static inline long with_errno(long result)
{
    if (result >= 0 || result < -4095)
        return result;
    errno = (int)-result;
    return -1;
}

#endif
