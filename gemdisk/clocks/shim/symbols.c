/* Finds other libraries' functions, in the dynamic linker's own tables.
 *
 * dlsym would not do. It allocates and takes a lock, it lies in a library of its own before glibc
 * 2.34, and before 2.36 it gives a function's oldest version. */
#include "shim.h"

#include <link.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>

#define OLD_VERSION 0x8000

#pragma weak _r_debug
extern struct r_debug *_dl_debug_addr __attribute__((weak)); /* musl's */

/* clang-format off */
static const char *const timed_functions[] = {
    "clock_gettime", "gettimeofday", "time", "timespec_get", "syscall",
    "sleep", "usleep", "nanosleep", "clock_nanosleep", "thrd_sleep",
    "poll", "ppoll", "select", "pselect", "epoll_wait", "epoll_pwait", "epoll_pwait2",
    "sigtimedwait", "semtimedop", "mq_timedsend", "mq_timedreceive",
    "pthread_cond_timedwait", "pthread_cond_clockwait", "sem_timedwait", "sem_clockwait",
    "pthread_mutex_timedlock", "pthread_mutex_clocklock", "cnd_timedwait", "mtx_timedlock",
    "pthread_rwlock_timedrdlock", "pthread_rwlock_clockrdlock", "pthread_timedjoin_np",
    "pthread_rwlock_timedwrlock", "pthread_rwlock_clockwrlock", "pthread_clockjoin_np",
    "alarm", "setitimer", "getitimer", "timerfd_create", "timerfd_settime", "timerfd_gettime",
    "timer_create", "timer_delete", "timer_settime", "timer_gettime",
};
/* clang-format on */
#define TIMED_FUNCTIONS (sizeof timed_functions / sizeof *timed_functions)

static void *displaced[TIMED_FUNCTIONS]; /* what the C library's symbols led to before */

static const struct link_map *first_object(void)
{
    return &_dl_debug_addr ? _dl_debug_addr->r_map : _r_debug.r_map;
}

static const struct link_map *own_object(void)
{
    const struct link_map *object = first_object();
    while (object->l_ld != _DYNAMIC)
        object = object->l_next;
    return object;
}

static void *table_of(const struct link_map *object, Elf64_Sxword tag)
{
    for (const Elf64_Dyn *entry = object->l_ld; entry && entry->d_tag != DT_NULL; entry++) {
        uintptr_t place = entry->d_un.d_ptr; /* which glibc mostly relocates, and musl does not */
        if (entry->d_tag == tag)
            return (void *)(place < object->l_addr ? object->l_addr + place : place);
    }
    return NULL;
}

/* The symbols among which a name must be, as indices from `first` up to `end`. */
static void find_candidates(const struct link_map *object, const char *name, uint32_t *first,
                            uint32_t *end)
{
    const uint32_t *table = table_of(object, DT_GNU_HASH);
    if (!table) {
        table = table_of(object, DT_HASH);
        *first = 0, *end = table ? table[1] : 0;
        return;
    }
    const uint32_t *buckets = table + 4 + 2 * table[2], *chain = buckets + table[0] - table[1];
    uint32_t hash = 5381;
    for (; *name; name++)
        hash = hash * 33 + (unsigned char)*name;
    *first = *end = table[0] ? buckets[hash % table[0]] : 0;
    while (*first && !(chain[(*end)++] & 1))
        continue;
}

/* The current version, or else one that is kept for old programs, as __xstat is. */
static Elf64_Sym *symbol_in(const struct link_map *object, const char *name)
{
    uint32_t at, end;
    find_candidates(object, name, &at, &end);
    Elf64_Sym *symbols = table_of(object, DT_SYMTAB), *found = NULL;
    const char *names = table_of(object, DT_STRTAB);
    const uint16_t *versions = table_of(object, DT_VERSYM);
    for (; at < end; at++)
        if (symbols[at].st_shndx != SHN_UNDEF && !strcmp(names + symbols[at].st_name, name) &&
            !(found && versions && versions[at] & OLD_VERSION))
            found = &symbols[at];
    return found;
}

static void *address_of(const struct link_map *object, const Elf64_Sym *symbol)
{
    void *address = (void *)(object->l_addr + symbol->st_value);
    if (ELF64_ST_TYPE(symbol->st_info) == STT_GNU_IFUNC)
        return ((void *(*)(unsigned long))address)(getauxval(AT_HWCAP));
    return address;
}

/* The vDSO has functions of the C library's names, which report errors otherwise. */
static const struct link_map *definer(const struct link_map *object, const char *name)
{
    while (object && (object->l_addr == (uintptr_t)own_vdso() || !symbol_in(object, name)))
        object = object->l_next;
    return object;
}

static const struct link_map *c_library(void)
{
    return definer(first_object()->l_next, "__libc_start_main");
}

/* The daemon loads us by dlopen, and so after the C library. */
static const struct link_map *next_object(void)
{
    static const struct link_map *next;
    if (!next)
        next = definer(own_object(), "__libc_start_main") ? own_object()->l_next : c_library();
    return next;
}

void *definition(const char *name)
{
    const struct link_map *object = first_object();
    while (object && !symbol_in(object, name))
        object = object->l_next;
    return object ? address_of(object, symbol_in(object, name)) : NULL;
}

long absent_function(void)
{
    return with_errno(-ENOSYS);
}

void *next_definition(const char *name)
{
    for (size_t at = 0; at < TIMED_FUNCTIONS; at++)
        if (displaced[at] && !strcmp(timed_functions[at], name))
            return displaced[at];
    const struct link_map *object = definer(next_object(), name);
    if (object)
        return address_of(object, symbol_in(object, name));
    const char *digits = strstr(name, "64");
    if (!digits || is_glibc())
        return (void *)absent_function;
    char plain[strlen(name)]; /* musl has one function for both names */
    strcpy(mempcpy(plain, name, digits - name), digits + 2);
    return next_definition(plain);
}

const char *path_of_c_library(void)
{
    return c_library()->l_name;
}

static bool is_of_c_library(const struct link_map *object)
{
    static const char *const parts[] = {"libc.so", "librt.so", "libpthread.so", "ld-musl-"};
    const char *slash = object && object->l_name ? strrchr(object->l_name, '/') : NULL;
    for (int at = 0; slash && at < 4; at++)
        if (!strncmp(slash + 1, parts[at], strlen(parts[at])))
            return true;
    return false;
}

/* A library's symbols lie in its first segment, with its header. */
static bool set_writable(const struct link_map *object, bool writable)
{
    const Elf64_Ehdr *header = (const Elf64_Ehdr *)object->l_addr;
    const Elf64_Phdr *segment = (const Elf64_Phdr *)(object->l_addr + header->e_phoff);
    while (segment->p_type != PT_LOAD)
        segment++;
    int access = PROT_READ | (writable || segment->p_flags & PF_W ? PROT_WRITE : 0) |
                 (segment->p_flags & PF_X ? PROT_EXEC : 0);
    return (uintptr_t)table_of(object, DT_SYMTAB) - object->l_addr < segment->p_memsz &&
           KERNEL(SYS_mprotect, object->l_addr, segment->p_memsz, access) == 0;
}

/* A program that asks the C library itself for a function, by dlopen and dlsym, would pass us by.
 * HotSpot before JDK 17 does, as do ctypes and JNA. So its own symbols for time are pointed at our
 * functions, except where another library stands between us and must still find the real one. */
void redirect_timed_functions(void)
{
    const struct link_map *own = own_object();
    for (size_t at = 0; at < TIMED_FUNCTIONS; at++)
        if (is_of_c_library(definer(own->l_next, timed_functions[at])))
            displaced[at] = next_definition(timed_functions[at]);
    for (const struct link_map *object = own; object; object = object->l_next) {
        if (!is_of_c_library(object) || !object->l_addr || !set_writable(object, true))
            continue;
        for (size_t at = 0; at < TIMED_FUNCTIONS; at++) {
            Elf64_Sym *theirs = symbol_in(object, timed_functions[at]);
            if (theirs && displaced[at]) {
                void *ours = address_of(own, symbol_in(own, timed_functions[at]));
                theirs->st_info = ELF64_ST_INFO(ELF64_ST_BIND(theirs->st_info), STT_FUNC);
                theirs->st_value = (uintptr_t)ours - object->l_addr;
            }
        }
        set_writable(object, false);
    }
}
