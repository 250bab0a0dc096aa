/* What the user is to be warned of. ../blind_spots.py has the words. */
#include "shim.h"

#include <linux/futex.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

static void set_name(struct notice *notice, const char *path)
{
    const char *slash = strrchr(path, '/');
    strncpy(notice->name, slash ? slash + 1 : path, sizeof notice->name - 1);
}

void post_notice(int64_t cause, const char *path)
{
    struct notice *notices = shared_page()->notices, wanted = {0};
    set_name(&wanted, path);
    for (struct notice *notice = notices; notice < notices + NOTICES; notice++) {
        int64_t found = 0;
        if (atomic_compare_exchange_strong(&notice->cause, &found, cause))
            set_name(notice, path);
        if (!found || (found == cause && !strcmp(notice->name, wanted.name)))
            return;
    }
}

void post_notice_about(int process, enum cause cause)
{
    char path[32], name[17];
    snprintf(path, sizeof path, "/proc/%d/comm", process);
    read_text(path, name, sizeof name);
    name[strcspn(name, "\n")] = 0;
    post_notice(cause, name);
}

bool is_socket_timeout(int level, int option)
{
    return level == SOL_SOCKET && (option == SO_RCVTIMEO || option == SO_SNDTIMEO);
}

EXPORT int setsockopt(int file, int level, int option, const void *value, socklen_t size)
{
    static atomic_bool has_told;
    int result = NEXT(setsockopt)(file, level, option, value, size);
    if (!result && is_socket_timeout(level, option) && shared_page() &&
        timerisset((const struct timeval *)value) && !atomic_exchange(&has_told, true))
        post_notice_about(getpid(), SOCKET_TIMEOUT);
    return result;
}

/* The entry is a robust futex, which the kernel marks if this thread ends while it holds it. */
struct notice *register_tracer(const char *path)
{
    static struct robust_list_head head;
    static struct robust_list held = {&head.list};
    struct notice *tracers = shared_page()->tracers;
    for (struct notice *tracer = tracers; tracer < tracers + TRACERS; tracer++) {
        int64_t vacant = 0;
        if (atomic_compare_exchange_strong(&tracer->cause, &vacant, KERNEL(SYS_gettid))) {
            set_name(tracer, path);
            head = (struct robust_list_head){{&held}, (char *)&tracer->cause - (char *)&held};
            KERNEL(SYS_set_robust_list, &head, sizeof head);
            return tracer;
        }
    }
    return NULL;
}

bool has_other_tracer(void)
{
    return number_in_file("/proc/thread-self/status", "\nTracerPid:") > 0 && ask_tracer(STATE) <= 0;
}
