/* Tells timer files apart. One may have many descriptors, in many processes, and all such files
 * share one inode. So we keep a tag in the kernel's timer, as an interval of some decades, which
 * names the clock and the latest setting. A deadline whose tag has gone is void. */
#include "shim.h"

#include <dirent.h>
#include <stdio.h>
#include <string.h>

#define FIRST_TAG (SECOND * 1000000000)
#define TAG_CLOCKS 16

int64_t new_tag(clockid_t clock)
{
    return FIRST_TAG + ++shared_page()->tags * TAG_CLOCKS + clock;
}

int64_t tag_of(int file)
{
    struct itimerspec setting = {0};
    if (KERNEL(SYS_timerfd_gettime, file, &setting) != 0)
        return NO_TIMER_FILE;
    int64_t interval = to_ns(&setting.it_interval);
    return interval >= FIRST_TAG && interval < 2 * FIRST_TAG ? interval : UNTAGGED;
}

bool arm_timer_file(int file, int64_t tag, int64_t span)
{
    struct itimerspec setting = {to_timespec(tag), to_timespec(span)};
    return KERNEL(SYS_timerfd_settime, file, 0, &setting) == 0;
}

clockid_t clock_of_timer_file(int file, int64_t tag)
{
    char path[40];
    if (tag != UNTAGGED)
        return tag == NO_TIMER_FILE ? -1 : (clockid_t)(tag % TAG_CLOCKS);
    snprintf(path, sizeof path, "/proc/self/fdinfo/%d", file);
    return (clockid_t)number_in_file(path, "\nclockid:");
}

int find_timer_file(int process, int64_t tag, int64_t (*tag_in)(int process, int file))
{
    static const char target[] = "anon_inode:[timerfd]";
    char path[32], link[sizeof target];
    _Alignas(struct dirent64) char entries[2048] = "";
    int found = -1;
    snprintf(path, sizeof path, "/proc/%d/fd", process);
    long size, folder = KERNEL(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
    while (found < 0 && (size = KERNEL(SYS_getdents64, folder, entries, sizeof entries)) > 0) {
        for (long at = 0; found < 0 && at < size;) {
            const struct dirent64 *entry = (const struct dirent64 *)(entries + at);
            int file = (int)leading_number(entry->d_name);
            memset(link, 0, sizeof link);
            KERNEL(SYS_readlinkat, folder, entry->d_name, link, sizeof link);
            if (!memcmp(link, target, sizeof target) && tag_in(process, file) == tag)
                found = file;
            at += entry->d_reclen;
        }
    }
    KERNEL(SYS_close, folder);
    return found;
}

static int64_t tag_in_fdinfo(int process, int file)
{
    char path[48], text[512];
    snprintf(path, sizeof path, "/proc/%d/fdinfo/%d", process, file);
    read_text(path, text, sizeof text);
    const char *interval = strstr(text, "it_interval: (");
    const char *comma = interval ? strchr(interval, ',') : NULL;
    if (!comma)
        return NO_TIMER_FILE;
    uint64_t seconds = leading_number(strchr(interval, '(') + 1);
    return (int64_t)(seconds * SECOND + leading_number(comma + 1));
}

static bool other_holds(int64_t process, int64_t tag)
{
    return process && process != getpid() && find_timer_file((int)process, tag, tag_in_fdinfo) >= 0;
}

/* A child that has only just been forked has yet to join. */
bool is_held_elsewhere(int64_t tag)
{
    char children[512];
    read_text("/proc/thread-self/children", children, sizeof children);
    for (const char *child = children; child && *child; child = strchr(child + 1, ' '))
        if (other_holds(leading_number(child), tag))
            return true;
    for (int at = 0; at < JOIN_RING; at++)
        if (other_holds(shared_page()->joined[at], tag))
            return true;
    return false;
}
