/* Gives a program that has just been loaded clock functions that read the shared page.
 *
 * Programs find the kernel's clock functions through the symbols of its vDSO. We copy ours into a
 * new page, and point those symbols at them. The kernel's code stays whole, for ours to call. */
#include "tracer.h"

#if defined(__x86_64__)
#include <elf.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>

#define CODE_SIZE 4096
#define USER_64_BIT 0x33 /* the code segment of a 64-bit program */

/* These lie at the start of the new page, and the functions follow. */
struct links {
    struct page *page;
    int (*kernel_clock)(clockid_t, struct timespec *);
};

/* What runs in the program may refer to nothing outside its section. */
#define COPIED __attribute__((section("gemdisk_copied"), used, target("general-regs-only")))
extern const char __start_gemdisk_copied[], __stop_gemdisk_copied[];

COPIED static int copied_clock_gettime(clockid_t clock, struct timespec *time)
{
    unsigned long here;
    __asm__("lea 0(%%rip), %0" : "=r"(here));
    const struct links *links = (const struct links *)(here & -CODE_SIZE);
    struct page *page = links->page;
    if ((unsigned)clock >= CLOCK_IDS || !page->origin[clock])
        return links->kernel_clock(clock, time);
    int64_t ceiling = page->ceiling; /* in the order of `virtual_peek` */
    links->kernel_clock(CLOCK_MONOTONIC, time);
    int64_t now = time->tv_sec * SECOND + time->tv_nsec + page->offset;
    int64_t floor = page->floor, seen = page->seen;
    now = now < ceiling ? now : ceiling;
    now = now > floor ? now : floor;
    while (seen < now && !atomic_compare_exchange_weak(&page->seen, &seen, now))
        continue;
    uint64_t reading = page->origin[clock] + (seen > now ? seen : now);
    time->tv_sec = reading / SECOND;
    time->tv_nsec = reading % SECOND;
    return 0;
}

COPIED static int copied_gettimeofday(struct timeval *time, int *zone)
{
    struct timespec now;
    copied_clock_gettime(CLOCK_REALTIME, &now);
    if (time)
        *time = (struct timeval){now.tv_sec, now.tv_nsec / 1000};
    if (zone)
        zone[0] = zone[1] = 0;
    return 0;
}

COPIED static time_t copied_time(time_t *copy)
{
    struct timespec now;
    copied_clock_gettime(CLOCK_REALTIME, &now);
    return copy ? *copy = now.tv_sec : now.tv_sec;
}

unsigned long auxiliary_value(int thread, unsigned long type)
{
    unsigned long pairs[64][2] = {0};
    char path[32];
    snprintf(path, sizeof path, "/proc/%d/auxv", thread);
    long file = KERNEL(SYS_openat, AT_FDCWD, path, O_RDONLY);
    KERNEL(SYS_read, file, pairs, sizeof pairs);
    KERNEL(SYS_close, file);
    for (int at = 0; at < 64; at++)
        if (pairs[at][0] == type)
            return pairs[at][1];
    return 0;
}

bool has_our_clock(int thread, unsigned long vdso)
{
    char mark = 0;
    return copy_in(thread, vdso + ADOPTION_MARK, &mark, 1) && mark;
}

/* Unlike `copy_out`, this may write to code. It takes whole words. */
static bool poke(int thread, unsigned long to, const void *from, size_t size)
{
    for (size_t at = 0; at < size; at += sizeof(long)) {
        long value;
        memcpy(&value, (const char *)from + at, sizeof value);
        if (ptrace(PTRACE_POKEDATA, thread, to + at, value) != 0)
            return false;
    }
    return true;
}

/* A thread that is stopped between system calls, and is made to carry out ours. */
struct puppet {
    int id;
    registers own;
    unsigned long instruction; /* a `syscall` in its vDSO */
    bool missed_stop;          /* SIGSTOP cannot be blocked meanwhile */
};

static bool run_to_syscall_stop(struct puppet *puppet)
{
    int status;
    while (ptrace(PTRACE_SYSCALL, puppet->id, 0, 0) == 0 &&
           waitpid(puppet->id, &status, __WALL) > 0 && WIFSTOPPED(status)) {
        if (WSTOPSIG(status) == (SIGTRAP | 0x80))
            return true;
        if (status >> 8 == SIGSTOP)
            puppet->missed_stop = true;
        else if (!(status >> 16))
            break; /* a fault, which would come again */
    }
    return false;
}

static long make_call(struct puppet *puppet, long number, const long arguments[6])
{
    registers call = puppet->own;
    call.rip = puppet->instruction;
    call.rax = number;
    for (int at = 0; at < 6; at++)
        *argument(&call, at) = arguments[at];
    bool made = ptrace(PTRACE_SETREGS, puppet->id, 0, &call) == 0 && run_to_syscall_stop(puppet) &&
                run_to_syscall_stop(puppet) && ptrace(PTRACE_GETREGS, puppet->id, 0, &call) == 0;
    return made ? (long)call.rax : -ESRCH;
}

#define CALL(puppet, number, ...) make_call(puppet, number, (long[6]){__VA_ARGS__})

static long map_shared_page(struct puppet *puppet)
{
    unsigned long path = puppet->own.rsp - 2 * sizeof page_path;
    if (!poke(puppet->id, path, page_path, sizeof page_path))
        return -EFAULT;
    long file = CALL(puppet, SYS_openat, AT_FDCWD, path, O_RDWR);
    if (file < 0)
        return file;
    long page =
        CALL(puppet, SYS_mmap, 0, sizeof(struct page), PROT_READ | PROT_WRITE, MAP_SHARED, file);
    CALL(puppet, SYS_close, file);
    return page;
}

static const char *our_function(const char *name)
{
    name += strncmp(name, "__vdso_", 7) ? 0 : 7;
    return !strcmp(name, "clock_gettime")  ? (const char *)copied_clock_gettime
           : !strcmp(name, "gettimeofday") ? (const char *)copied_gettimeofday
           : !strcmp(name, "time")         ? (const char *)copied_time
                                           : NULL;
}

/* The vDSO is the same for every 64-bit process, so the tracer reads its own. */
static bool install(struct puppet *puppet, unsigned long vdso)
{
    const char *image = own_vdso();
    const Elf64_Ehdr *header = (const Elf64_Ehdr *)image;
    const Elf64_Shdr *sections = (const Elf64_Shdr *)(image + header->e_shoff), *table = sections;
    while (table->sh_type != SHT_DYNSYM)
        if (++table >= sections + header->e_shnum)
            return false;
    const char *names = image + sections[table->sh_link].sh_offset;
    const Elf64_Sym *first = (const Elf64_Sym *)(image + table->sh_offset), *symbol;
    const Elf64_Sym *end = first + table->sh_size / sizeof *first;
    const char *instruction = memmem(image, header->e_shoff, "\x0f\x05", 2);
    puppet->instruction = vdso + (instruction - image);

    struct {
        struct links links;
        char code[CODE_SIZE - sizeof(struct links)];
    } copy = {0};
    for (symbol = first; symbol < end; symbol++)
        if (!strcmp(names + symbol->st_name, "__vdso_clock_gettime"))
            copy.links.kernel_clock = (void *)(vdso + symbol->st_value);
    size_t size = __stop_gemdisk_copied - __start_gemdisk_copied;
    if (!instruction || !copy.links.kernel_clock || size > sizeof copy.code)
        return false;
    long page = map_shared_page(puppet);
    long code = CALL(puppet, SYS_mmap, 0, CODE_SIZE, PROT_READ | PROT_EXEC,
                     MAP_PRIVATE | MAP_ANONYMOUS, -1);
    copy.links.page = (struct page *)page;
    memcpy(copy.code, __start_gemdisk_copied, size);
    if (page < 0 || code < 0 || !poke(puppet->id, code, &copy, sizeof copy.links + size))
        return false;

    unsigned char identity[EI_NIDENT];
    memcpy(identity, image, EI_NIDENT);
    identity[ADOPTION_MARK] = true;
    bool done = poke(puppet->id, vdso, identity, EI_NIDENT);
    for (symbol = first; done && symbol < end; symbol++) {
        const char *ours = our_function(names + symbol->st_name);
        unsigned long value = code + sizeof copy.links + (ours - __start_gemdisk_copied) - vdso;
        unsigned long place = vdso + ((const char *)&symbol->st_value - image);
        done = !ours || poke(puppet->id, place, &value, sizeof value);
    }
    return done;
}

/* Call while the thread is stopped at its exec. It is left stopped at its first instruction. */
bool give_our_clock(struct thread *thread)
{
    struct puppet puppet = {.id = thread->id};
    uint64_t mask, all = -1;
    if (!thread->vdso || !own_vdso() || !run_to_syscall_stop(&puppet) ||
        ptrace(PTRACE_GETREGS, puppet.id, 0, &puppet.own) != 0 || puppet.own.cs != USER_64_BIT ||
        ptrace(PTRACE_GETSIGMASK, puppet.id, sizeof mask, &mask) != 0)
        return false;
    ptrace(PTRACE_SETSIGMASK, puppet.id, sizeof all, &all);
    bool done = install(&puppet, thread->vdso);
    ptrace(PTRACE_SETSIGMASK, puppet.id, sizeof mask, &mask);
    ptrace(PTRACE_SETREGS, puppet.id, 0, &puppet.own);
    if (puppet.missed_stop)
        kill(puppet.id, SIGSTOP);
    return done;
}

/* For a program that asks the kernel. The vDSO does so too, for real time, on some machines. */
bool answer_clock_call(struct thread *thread)
{
    const registers *call = &thread->call;
    long number = call->orig_rax;
    clockid_t clock = number == SYS_clock_gettime ? (clockid_t)call->rdi : CLOCK_REALTIME;
    bool reads = number == SYS_clock_gettime || number == SYS_gettimeofday || number == SYS_time;
    if (!reads || !is_virtual(clock) || call->rip - thread->vdso < VDSO_SIZE)
        return false;
    struct timespec now = to_timespec(shared_page()->origin[clock] + virtual_now());
    unsigned long place = number == SYS_clock_gettime ? call->rsi : call->rdi;
    now.tv_nsec /= number == SYS_gettimeofday ? 1000 : 1;
    if (place &&
        !copy_out(thread->id, place, &now, number == SYS_time ? sizeof now.tv_sec : sizeof now))
        return false;
    if (number == SYS_gettimeofday && call->rsi)
        copy_out(thread->id, call->rsi, &(struct timezone){0}, sizeof(struct timezone));
    answer(thread, number == SYS_time ? now.tv_sec : 0);
    return true;
}
#endif
