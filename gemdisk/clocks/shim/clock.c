/* Reading the clock that the daemon shares. Nothing here allocates or takes a lock. */
#include "shim.h"

#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/file.h>
#include <sys/mman.h>

/* How long the clock may stand still before we ask whether the daemon is alive. */
#define PATIENCE (SECOND / 10)

static struct page *_Atomic page;
static atomic_bool looked_for_page;
char page_path[256];
static word checked_daemon_at;
static int (*libc_clock_gettime)(clockid_t, struct timespec *);
static THREAD_LOCAL struct slot *thread_slot;

static long open_page(void)
{
    return KERNEL(SYS_openat, AT_FDCWD, page_path, O_RDWR | O_CLOEXEC);
}

const char *own_vdso(void)
{
    return (const char *)getauxval(AT_SYSINFO_EHDR);
}

/* Valgrind hides the vDSO, and its mark with it. */
bool is_adopted(void)
{
    return own_vdso() ? own_vdso()[ADOPTION_MARK] : ask_tracer(STATE) == ADOPTED;
}

static struct page *map_page(void)
{
    const char *path = getenv("GEMDISK_CLOCK");
    if (!path || strlen(path) >= sizeof page_path)
        return NULL;
    if (is_adopted())
        return NULL; /* the kernel's functions, which we then pass everything to, are virtual */
    strcpy(page_path, path);
    long file = open_page();
    if (file < 0)
        return NULL;
    long address = -1;
    if (KERNEL(SYS_lseek, file, 0, SEEK_END) == sizeof(struct page))
        address = KERNEL(SYS_mmap, 0, sizeof *page, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    KERNEL(SYS_close, file);
    struct page *mapped = (struct page *)address;
    return address > 0 && mapped->version == LAYOUT_VERSION ? mapped : NULL;
}

/* Mapped on first use, since another library's constructor may run before ours. */
struct page *shared_page(void)
{
    if (!looked_for_page && environ) {
        page = map_page();
        looked_for_page = true;
    }
    return page;
}

void announce(int64_t process)
{
    page->joined[(uint64_t)page->joins++ % JOIN_RING] = process;
}

static void join_run(void)
{
    if (!page)
        return;
    thread_slot = NULL;
    announce(KERNEL(SYS_getpid));
    own_slot();
}

__attribute__((constructor(101))) static void start(void)
{
    libc_clock_gettime = next_definition("clock_gettime");
    if (shared_page()) {
        load_rest_of_c_library();
        redirect_timed_functions();
        join_run();
        call_in_forked_child(join_run);
    }
}

struct slot *claim_slot(int64_t thread)
{
    for (int probe = 0; probe < SLOT_PROBES; probe++) {
        struct slot *slot = &page->slots[(thread + probe) % SLOTS];
        int64_t owner = slot->thread;
        bool vacant = !owner || owner == thread || KERNEL(SYS_kill, owner, 0) == -ESRCH;
        if (vacant && atomic_compare_exchange_strong(&slot->thread, &owner, thread)) {
            slot->deadline = slot->issued = slot->inside = slot->wake_state = slot->has_left = 0;
            return slot;
        }
    }
    return NULL;
}

struct slot *own_slot(void)
{
    static struct slot unseen; /* for a thread that finds the table crowded */
    if (!thread_slot && !(thread_slot = claim_slot(KERNEL(SYS_gettid))))
        thread_slot = &unseen;
    return thread_slot;
}

/* The daemon skips no time past a process whose first thread has no slot, or has left it. */
void set_on_clock(int64_t process, bool on_clock)
{
    for (int probe = 0; shared_page() && probe < SLOT_PROBES; probe++) {
        struct slot *slot = &page->slots[(process + probe) % SLOTS];
        if (slot->thread == process)
            slot->has_left = !on_clock;
    }
}

void keep_real_time(void)
{
    set_on_clock(getpid(), false);
    page = NULL;
}

static int read_real_clock(clockid_t clock, struct timespec *time)
{
    if (libc_clock_gettime)
        return libc_clock_gettime(clock, time);
    return (int)with_errno(KERNEL(SYS_clock_gettime, clock, time));
}

int64_t real_now(clockid_t clock)
{
    struct timespec time = {0};
    read_real_clock(clock, &time);
    return to_ns(&time);
}

/* The daemon holds a lock on the page's file for as long as it lives. */
static void free_clock_if_orphaned(int64_t real, int64_t ceiling)
{
    if (real - checked_daemon_at < PATIENCE)
        return;
    checked_daemon_at = real;
    long file = open_page();
    bool orphaned = file == -ENOENT;
    if (file >= 0) {
        orphaned = KERNEL(SYS_flock, file, LOCK_SH | LOCK_NB) == 0;
        KERNEL(SYS_close, file);
    }
    if (orphaned) {
        page->offset = ceiling - real;
        page->ceiling = NEVER;
    }
}

int64_t virtual_peek(void)
{
    /* The daemon lowers the offset before it raises the ceiling, so read them the other way. */
    int64_t ceiling = page->ceiling;
    int64_t real = real_now(CLOCK_MONOTONIC);
    int64_t now = real + page->offset;
    if (now > ceiling) {
        if (now - ceiling > PATIENCE)
            free_clock_if_orphaned(real, ceiling);
        now = ceiling;
    }
    int64_t floor = page->floor, seen = page->seen;
    if (floor < seen)
        floor = seen;
    return now > floor ? now : floor;
}

int64_t virtual_now(void)
{
    int64_t now = virtual_peek(), seen = page->seen;
    while (seen < now && !atomic_compare_exchange_weak(&page->seen, &seen, now))
        continue;
    return seen > now ? seen : now;
}

/* The daemon holds the clock at the floor while a thread that it has answered wakes up. */
void restart_clock(void)
{
    int64_t offset = page->offset;
    int64_t running = page->floor - real_now(CLOCK_MONOTONIC);
    if (offset < running)
        atomic_compare_exchange_strong(&page->offset, &offset, running);
}

bool is_virtual(clockid_t clock)
{
    return clock >= 0 && clock < CLOCK_IDS && shared_page() && page->origin[clock];
}

static int64_t read_clock(clockid_t clock)
{
    return is_virtual(clock) ? page->origin[clock] + virtual_now() : real_now(clock);
}

EXPORT int clock_gettime(clockid_t clock, struct timespec *time)
{
    if (!is_virtual(clock))
        return read_real_clock(clock, time);
    *time = to_timespec(page->origin[clock] + virtual_now());
    return 0;
}

/* Declared under another name: the header promises that `time` is never null, and callers differ. */
int time_of_day(struct timeval *time, void *zone)
{
    if (zone)
        KERNEL(SYS_gettimeofday, NULL, zone);
    if (time)
        *time = to_timeval(read_clock(CLOCK_REALTIME));
    return 0;
}

EXPORT time_t time(time_t *copy)
{
    time_t seconds = read_clock(CLOCK_REALTIME) / SECOND;
    if (copy)
        *copy = seconds;
    return seconds;
}

EXPORT int timespec_get(struct timespec *time, int base)
{
    if (base != TIME_UTC)
        return NEXT(timespec_get)(time, base);
    *time = to_timespec(read_clock(CLOCK_REALTIME));
    return base;
}
