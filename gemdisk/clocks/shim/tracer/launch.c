/* Starts a tracer for this process, and then the program that needs it.
 *
 * That happens while the library is being loaded, when the process has one thread and can fork.
 * A dynamic program, which has loaded the library, is started afresh. A static one never loads it,
 * so ../exec.c starts a shell in its place, which gets no further than this. */
#include "tracer.h"

#if defined(__x86_64__)
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>

#ifndef SYS_close_range
#define SYS_close_range 436
#endif

#define LEAK_OPTIONS "LSAN_OPTIONS"
#define NO_LEAK_CHECK ":detect_leaks=0"
#define TRACER_NAME "gemdisk-tracer"
/* Without us, a timed wait would fail or never end, so our programs die if we do. */
#define OPTIONS                                                                                    \
    (PTRACE_O_TRACESECCOMP | PTRACE_O_TRACESYSGOOD | PTRACE_O_TRACEEXEC | PTRACE_O_TRACECLONE |    \
     PTRACE_O_TRACEFORK | PTRACE_O_TRACEVFORK | PTRACE_O_EXITKILL)

/* The tracer must keep no pipe or mount busy, and outlive every signal that its programs get. */
static void leave_program_behind(char **arguments)
{
    struct rlimit files = {0};
    if (KERNEL(SYS_close_range, 0, ~0u) != 0 && getrlimit(RLIMIT_NOFILE, &files) == 0)
        for (rlim_t file = 0; file < files.rlim_cur; file++)
            KERNEL(SYS_close, file);
    KERNEL(SYS_chdir, "/");
    char *title = arguments[0];
    size_t room = 0;
    for (; *arguments; arguments++) {
        room += strlen(*arguments) + 1;
        memset(*arguments, 0, strlen(*arguments));
    }
    if (room > strlen(TRACER_NAME))
        strcpy(title, TRACER_NAME);
}

static _Noreturn void become_tracer(int program, int line, char **arguments, const char *path)
{
    setsid();
    for (int number = 1; number < _NSIG; number++)
        signal(number, number == SIGCHLD || number == WAKE_SIGNAL ? SIG_DFL : SIG_IGN);
    prctl(PR_SET_NAME, TRACER_NAME);
    prctl(PR_SET_TIMERSLACK, 1);
    int self = getpid(), error;
    KERNEL(SYS_write, line, &self, sizeof self);
    if (KERNEL(SYS_read, line, &error, sizeof error) <= 0)
        _exit(0);
    error = ptrace(PTRACE_SEIZE, program, 0, OPTIONS) == 0 ? 0 : errno;
    struct notice *entry = error ? NULL : register_tracer(path);
    KERNEL(SYS_write, line, &error, sizeof error);
    leave_program_behind(arguments);
    follow();
    if (entry)
        entry->cause = 0;
    _exit(0);
}

static bool receive(int line, int *number)
{
    long size;
    while ((size = KERNEL(SYS_read, line, number, sizeof *number)) == -EINTR)
        continue;
    return size == sizeof *number;
}

/* Returns 0 or an errno. The tracer is no child of ours, or the program might wait for it. */
static int start_tracer(char **arguments, const char *path)
{
    int line[2], program = getpid(), tracer, error = EAGAIN;
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, line) != 0)
        return errno;
    int between = fork();
    if (between == 0) {
        close(line[0]);
        if (fork() == 0)
            become_tracer(program, line[1], arguments, path);
        _exit(0);
    }
    close(line[1]);
    if (between > 0)
        waitpid(between, NULL, 0);
    if (receive(line[0], &tracer)) {
        prctl(PR_SET_PTRACER, tracer); /* where only a process's ancestors may trace it unasked */
        send(line[0], &tracer, sizeof tracer, MSG_NOSIGNAL);
        receive(line[0], &error);
    }
    close(line[0]);
    return error;
}

/* Whether the program that we run next will be on the clock. If not, the daemon learns why. */
static bool arrange_adoption(char **arguments, const char *path, enum program_kind kind)
{
    struct itimerval alarm;
    bool has_alarm = take_inherited_alarm(&alarm);
    long reply = ask_tracer(ADOPT_NEXT);
    if (reply < 0) {
        bool is_traced = !has_other_tracer() && start_tracer(arguments, path) == 0;
        if (is_traced && install_filter() == 0)
            reply = ask_tracer(ADOPT_NEXT);
        else
            post_notice((is_traced ? FILTER_REFUSED : TRACING_REFUSED) | kind, path);
    }
    if (has_alarm)
        KERNEL(SYS_setitimer, ITIMER_REAL, &alarm, NULL);
    return reply == WILL_ADOPT;
}

/* By the name that it was started under where that is possible, since a process is called so. */
static void start_afresh(char **arguments)
{
    char resolved[PATH_MAX] = "";
    const char *path = (const char *)getauxval(AT_EXECFN);
    struct stat named = {0}, running = {0};
    if (KERNEL(SYS_stat, path, &named) != 0 || KERNEL(SYS_stat, "/proc/self/exe", &running) != 0 ||
        named.st_ino != running.st_ino || named.st_dev != running.st_dev)
        path = readlink("/proc/self/exe", resolved, sizeof resolved - 1) > 0 ? resolved : "";
    KERNEL(SYS_execve, path, arguments, environ);
    KERNEL(SYS_execve, "/proc/self/exe", arguments, environ);
}

/* LeakSanitizer would trace the program at its exit, and fail it since we do. It has read its
 * options by now, so the program starts again with others. */
static void forgo_leak_check(char **arguments)
{
    const char *given = getenv(LEAK_OPTIONS) ? getenv(LEAK_OPTIONS) : "";
    if (!getenv("GEMDISK_CLOCK") || ask_tracer(STATE) <= 0 || !checks_for_leaks() ||
        strstr(given, NO_LEAK_CHECK + 1))
        return;
    char options[strlen(given) + sizeof NO_LEAK_CHECK];
    strcpy(stpcpy(options, given), NO_LEAK_CHECK);
    if (setenv(LEAK_OPTIONS, options, true) != 0)
        return;
    if (ask_tracer(NOTE_UNCHECKED_LEAKS) == ADOPTED)
        ask_tracer(ADOPT_NEXT);
    start_afresh(arguments);
}

static bool is_launcher(char **arguments)
{
    for (int at = 0; at <= LAUNCHER_WORDS; at++)
        if (!arguments[at])
            return false;
    return !strcmp(arguments[0], LAUNCHER_NAME);
}

static void launch_static(char **arguments)
{
    const char *path = arguments[LAUNCHER_WORDS - 1];
    if (shared_page() && needs_launcher(path))
        arrange_adoption(arguments, path, STATIC_PROGRAM);
    set_on_clock(getpid(), false);
    KERNEL(SYS_execve, path, arguments + LAUNCHER_WORDS, environ);
}

/* If it cannot be traced, it keeps real time throughout, and not by halves. */
static void launch_dynamic(char **arguments, enum program_kind kind)
{
    set_on_clock(getpid(), false);
    if (getauxval(AT_BASE) && arrange_adoption(arguments, (char *)getauxval(AT_EXECFN), kind))
        start_afresh(arguments);
    keep_real_time();
}

__attribute__((constructor(102))) static void launch(int count, char **given)
{
    char **arguments = program_arguments(given);
    if (!arguments)
        return;
    if (is_launcher(arguments)) {
        launch_static(arguments);
        return;
    }
    if (getauxval(AT_BASE))
        forgo_leak_check(arguments);
    if (shared_page() && is_go())
        launch_dynamic(arguments, GO_PROGRAM);
    else if (shared_page() && makes_own_calls())
        launch_dynamic(arguments, MAKES_OWN_CALLS);
}
#endif
