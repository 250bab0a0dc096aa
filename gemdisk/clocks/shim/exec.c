/* Starting programs. One that is static will not load us, so it goes by way of tracer/launch.c.
 *
 * These run in children of vfork too, so they allocate nothing and leave the thread's slot alone.
 */
#include "shim.h"

#include <elf.h>
#include <limits.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define MOST_SEGMENTS 32

typedef char *const words[];

static __typeof__(&execve) libc_execve;
static __typeof__(&execvpe) libc_execvpe;

__attribute__((constructor)) static void start(void)
{
    libc_execve = NEXT(execve);
    libc_execvpe = NEXT(execvpe);
}

/* Before glibc 2.33, `stat` is not a symbol of the library. */
static mode_t mode_of(const char *path)
{
    struct stat status = {0};
    return KERNEL(SYS_newfstatat, AT_FDCWD, path, &status, 0) == 0 ? status.st_mode : 0;
}

/* `interpreter` receives that of a script, and may be null. */
static bool is_static(const char *path, char interpreter[256])
{
    mode_t mode = mode_of(path);
    if (!S_ISREG(mode) || mode & (S_ISUID | S_ISGID))
        return false;
    long file = KERNEL(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
    union {
        char text[256];
        Elf64_Ehdr elf;
    } head = {0};
    Elf64_Phdr segments[MOST_SEGMENTS] = {0};
    long size = 0;
    KERNEL(SYS_read, file, &head, sizeof head - 1);
    if (!memcmp(head.text, ELFMAG, SELFMAG) && head.elf.e_machine == EM_X86_64 &&
        head.elf.e_phnum <= MOST_SEGMENTS)
        size = KERNEL(SYS_pread64, file, segments, head.elf.e_phnum * sizeof *segments,
                      head.elf.e_phoff);
    KERNEL(SYS_close, file);
    if (interpreter && !memcmp(head.text, "#!", 2)) {
        char *name = head.text + 2 + strspn(head.text + 2, " \t");
        name[strcspn(name, " \t\n")] = 0;
        strcpy(interpreter, name);
    }
    for (long at = 0; at < size / (long)sizeof *segments; at++)
        if (segments[at].p_type == PT_INTERP)
            return false;
    return size > 0;
}

bool needs_launcher(const char *path)
{
    char interpreter[256] = "";
    return is_static(path, interpreter) || (*interpreter && is_static(interpreter, NULL));
}

static bool passes_clock_on(words environment)
{
    bool has_page = false, has_library = false;
    for (; environment && *environment; environment++) {
        has_page |= !strncmp(*environment, "GEMDISK_CLOCK=", 14);
        has_library |=
            !strncmp(*environment, "LD_PRELOAD=", 11) && strstr(*environment, "_gemdisk_clock");
    }
    return has_page && has_library;
}

/* Where libc will find a program, as far as we can tell. */
static const char *search(const char *name, char found[PATH_MAX])
{
    const char *folders = getenv("PATH") ? getenv("PATH") : "/bin:/usr/bin";
    for (size_t length; !strchr(name, '/'); folders += length + 1) {
        length = strcspn(folders, ":");
        if (length + strlen(name) + 3 < PATH_MAX) {
            strcpy(stpcpy(mempcpy(found, folders, length), length ? "/" : "./"), name);
            if (access(found, X_OK) == 0 && S_ISREG(mode_of(found)))
                return found;
        }
        if (!folders[length])
            return "";
    }
    return name;
}

/* The program's path if it needs the launcher, or else null. */
static const char *to_launch(const char *name, bool searching, words environment,
                             char found[PATH_MAX])
{
    if (!CAN_TRACE || !shared_page() || !name || !passes_clock_on(environment))
        return NULL;
    int saved_errno = errno;
    const char *path = searching ? search(name, found) : name;
    bool needed = needs_launcher(path) && access(path, X_OK) == 0 && access(LAUNCHER, X_OK) == 0;
    errno = saved_errno;
    return needed ? path : NULL;
}

static size_t count_of(words list)
{
    size_t count = 0;
    while (list && list[count])
        count++;
    return count;
}

/* Declares `launch`, the launcher's arguments. */
#define LAUNCH(path, arguments)                                                                    \
    size_t count = count_of(arguments);                                                            \
    char *launch[LAUNCHER_WORDS + count + 2];                                                      \
    memcpy(launch, (const char *[]){LAUNCHER_NAME, "-c", LAUNCHER_SCRIPT, path, "", NULL},         \
           (LAUNCHER_WORDS + 2) * sizeof *launch);                                                 \
    if (count)                                                                                     \
    memcpy(launch + LAUNCHER_WORDS, arguments, (count + 1) * sizeof *launch)

/* The next program is off the clock until it says otherwise. */
#define LEAVING(call)                                                                              \
    ({                                                                                             \
        release_timer_files(true);                                                                 \
        set_on_clock(getpid(), false);                                                             \
        int result = call;                                                                         \
        set_on_clock(getpid(), true);                                                              \
        result;                                                                                    \
    })

static int execute(const char *name, bool searching, words arguments, words environment)
{
    char found[PATH_MAX];
    const char *path = to_launch(name, searching, environment, found);
    if (!libc_execve)
        start();
    if (path && has_other_tracer()) { /* a debugger would take the launcher for the program */
        post_notice(TRACING_REFUSED | STATIC_PROGRAM, path);
    } else if (path) {
        LAUNCH(path, arguments);
        LEAVING(libc_execve(LAUNCHER, launch, environment));
    }
    return LEAVING((searching ? libc_execvpe : libc_execve)(name, arguments, environment));
}

/* A child that is orphaned before it first runs is nobody's descendant, and must still be seen. */
EXPORT pid_t fork(void)
{
    pid_t child = NEXT(fork)();
    if (child > 0 && shared_page())
        announce(child);
    return child;
}

EXPORT int execve(const char *path, words arguments, words environment)
{
    return execute(path, false, arguments, environment);
}

EXPORT int execvpe(const char *name, words arguments, words environment)
{
    return execute(name, true, arguments, environment);
}

EXPORT int execv(const char *path, words arguments)
{
    return execute(path, false, arguments, environ);
}

EXPORT int execvp(const char *name, words arguments)
{
    return execute(name, true, arguments, environ);
}

EXPORT int fexecve(int file, words arguments, words environment)
{
    return LEAVING(NEXT(fexecve)(file, arguments, environment));
}

#define FROM_LIST(function, searching, environment)                                                \
    EXPORT int function(const char *name, const char *first, ...)                                  \
    {                                                                                              \
        va_list rest;                                                                              \
        size_t count = 1;                                                                          \
        va_start(rest, first);                                                                     \
        while (va_arg(rest, char *))                                                               \
            count++;                                                                               \
        va_end(rest);                                                                              \
        char *arguments[count + 1];                                                                \
        va_start(rest, first);                                                                     \
        arguments[0] = (char *)first;                                                              \
        for (size_t at = 1; at <= count; at++)                                                     \
            arguments[at] = va_arg(rest, char *);                                                  \
        int result = execute(name, searching, arguments, environment);                             \
        va_end(rest);                                                                              \
        return result;                                                                             \
    }

FROM_LIST(execl, false, environ)
FROM_LIST(execlp, true, environ)
FROM_LIST(execle, false, va_arg(rest, char **))

#define SPAWN(function, searching)                                                                 \
    EXPORT int function(pid_t *child, const char *name, const posix_spawn_file_actions_t *actions, \
                        const posix_spawnattr_t *options, words arguments, words environment)      \
    {                                                                                              \
        char found[PATH_MAX];                                                                      \
        const char *path = to_launch(name, searching, environment, found);                         \
        if (!path)                                                                                 \
            return NEXT(function)(child, name, actions, options, arguments, environment);          \
        LAUNCH(path, arguments);                                                                   \
        return NEXT(function)(child, LAUNCHER, actions, options, launch, environment);             \
    }

SPAWN(posix_spawn, false)
SPAWN(posix_spawnp, true)
