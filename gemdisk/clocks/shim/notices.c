/* What the user is to be warned of. ../blind_spots.py has the words. */
#include "shim.h"

#include <linux/futex.h>
#include <stddef.h>
#include <string.h>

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
