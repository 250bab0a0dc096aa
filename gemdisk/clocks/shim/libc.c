/* What differs between C libraries. A program brings its own, so one build must serve musl and
 * every glibc from 2.28 on. It therefore links only to functions that are old and in them all. */
#include "shim.h"

#include <string.h>
#include <sys/auxv.h>

extern const char *gnu_get_libc_version(void) __attribute__((weak));

bool is_glibc(void)
{
    return gnu_get_libc_version;
}

/* Before glibc 2.34, threads and some of the functions for time lie in libraries of their own.
 * Were we linked to them, a program with its own glibc might be given the system's. */
void load_rest_of_c_library(void)
{
    static const char *const parts[] = {"libpthread.so.0", "librt.so.1"};
    void *(*load)(const char *, int) = definition("__libc_dlopen_mode");
    const char *libc = path_of_c_library(), *slash = strrchr(libc, '/');
    for (int at = 0; load && slash && at < 2; at++) {
        char path[strlen(libc) + strlen(parts[at]) + 1];
        strcpy(mempcpy(path, libc, slash + 1 - libc), parts[at]);
        load(path, RTLD_LAZY);
    }
}

void call_in_forked_child(void (*handler)(void))
{
    int (*add)(void (*)(void), void (*)(void), void (*)(void), void *) =
        definition(is_glibc() ? "__register_atfork" : "pthread_atfork");
    add(NULL, NULL, handler, NULL);
}

/* musl tells constructors nothing, but the kernel put the arguments just below the environment. */
char **program_arguments(char **given)
{
    if (is_glibc())
        return given;
    char **first = environ - 1;
    if ((void *)environ < __builtin_frame_address(0) || (uintptr_t)environ > getauxval(AT_RANDOM))
        return NULL;
    for (uintptr_t count = 0; (uintptr_t)first[-1] != count; count++)
        first--;
    return first;
}

/* The C library's atol has another symbol from glibc 2.38 on. */
int64_t leading_number(const char *text)
{
    int64_t number = 0;
    for (text += strspn(text, " \t"); *text >= '0' && *text <= '9'; text++)
        number = 10 * number + *text - '0';
    return number;
}

void read_text(const char *path, char *text, size_t room)
{
    long file = KERNEL(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC), size = 0;
    if (file >= 0) {
        size = KERNEL(SYS_read, file, text, room - 1);
        KERNEL(SYS_close, file);
    }
    text[size > 0 ? size : 0] = 0;
}

int64_t number_in_file(const char *path, const char *label)
{
    char text[512];
    read_text(path, text, sizeof text);
    const char *line = strstr(text, label);
    return line ? leading_number(line + strlen(label)) : -1;
}
