/* Recognises, from within, the dynamic programs that the library alone cannot serve. */
#include "tracer.h"

#if defined(__x86_64__)
#include <elf.h>
#include <limits.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>

/* Larger code is searched only if it is Rust's, or every start of a compiler would pay for it. */
#define MOST_CODE_SEARCHED (8 << 20)
/* How far before a `syscall` instruction its number may be loaded. */
#define NUMBER_REACH 48
/* A function that makes any call that it is told to is no longer than this. */
#define WRAPPER_SIZE 128
#define MOST_WRAPPERS 32

struct bytes {
    const unsigned char *start;
    size_t size;
};

bool is_go(void)
{
    const Elf64_Phdr *first = (const Elf64_Phdr *)getauxval(AT_PHDR), *segment;
    const char *base = NULL;
    for (segment = first; segment < first + getauxval(AT_PHNUM); segment++) {
        if (segment->p_type == PT_PHDR)
            base = (const char *)first - segment->p_vaddr;
        if (segment->p_type == PT_NOTE && (base || segment->p_vaddr >= 0x400000) &&
            memmem(base + segment->p_vaddr, segment->p_filesz, "\4\0\0\0Go\0\0", 8))
            return true;
    }
    return definition("_cgo_topofstack");
}

static bool is_on_our_disk(const char *path)
{
    for (char **variable = environ; *variable; variable++) {
        const char *value = strchr(*variable, '=');
        size_t length = value ? strlen(++value) : 0;
        if (length && !strncmp(*variable, "GEMDISK_MOUNT", 13) && !strncmp(path, value, length) &&
            path[length] == '/')
            return true;
    }
    return false;
}

/* A program on our own disk is not read, since the drive would be charged for that. */
static bool examine_program(bool (*test)(struct bytes program))
{
    char path[PATH_MAX] = "";
    if (KERNEL(SYS_readlink, "/proc/self/exe", path, sizeof path - 1) < 0 || is_on_our_disk(path))
        return false;
    long file = KERNEL(SYS_open, "/proc/self/exe", O_RDONLY | O_CLOEXEC);
    long size = KERNEL(SYS_lseek, file, 0, SEEK_END);
    long address = KERNEL(SYS_mmap, 0, size, PROT_READ, MAP_PRIVATE, file, 0);
    KERNEL(SYS_close, file);
    if (address < 0)
        return false;
    bool result = test((struct bytes){(const unsigned char *)address, size});
    KERNEL(SYS_munmap, address, size);
    return result;
}

static struct bytes part_of(struct bytes whole, size_t offset, size_t size)
{
    bool fits = offset <= whole.size && size <= whole.size - offset;
    return fits ? (struct bytes){whole.start + offset, size} : (struct bytes){whole.start, 0};
}

static struct bytes section_named(struct bytes program, const char *name)
{
    const Elf64_Ehdr *header = (const Elf64_Ehdr *)program.start;
    struct bytes table = part_of(program, header->e_shoff, header->e_shnum * sizeof(Elf64_Shdr));
    const Elf64_Shdr *sections = (const Elf64_Shdr *)table.start;
    size_t count = table.size / sizeof *sections, length = strlen(name) + 1;
    for (size_t at = 0; header->e_shstrndx < count && at < count; at++) {
        size_t place = sections[header->e_shstrndx].sh_offset + sections[at].sh_name;
        struct bytes its_name = part_of(program, place, length);
        if (its_name.size && !memcmp(its_name.start, name, length))
            return part_of(program, sections[at].sh_offset, sections[at].sh_size);
    }
    return part_of(program, 0, 0);
}

static bool contains(struct bytes bytes, const char *text)
{
    return memmem(bytes.start, bytes.size, text, strlen(text));
}

static bool concerns_time(int number)
{
    for (int at = 0; at < timed_call_count; at++)
        if (number == timed_calls[at].number)
            return true;
    return number == SYS_clock_gettime || number == SYS_gettimeofday || number == SYS_alarm ||
           number == SYS_timerfd_settime || number == SYS_timer_settime || number == SYS_setitimer;
}

/* `call` points at the bytes of `syscall`, which far more often are part of an address. */
static bool is_instruction(const unsigned char *call)
{
    bool is_address = call[2] < 0x0f || call[2] >= 0xfe || call[3] <= 3 || call[3] >= 0xfd;
    return !is_address || !memcmp(call + 2, "\x3d\x00\xf0", 3) /* the usual test of a result */ ||
           call[2] == 0xc3 /* ret */;
}

static int32_t integer_at(const unsigned char *place)
{
    int32_t value;
    memcpy(&value, place, sizeof value);
    return value;
}

/* The constant that is put into rax shortly before, or -1. */
static int number_of(const unsigned char *call)
{
    for (const unsigned char *value = call - 4; value > call - NUMBER_REACH; value--) {
        bool loads_rax =
            (value[-1] == 0xb8 && value[-2] != 0x41) || !memcmp(value - 3, "\x48\xc7\xc0", 3);
        if (loads_rax && integer_at(value) > 0 && integer_at(value) < 1024)
            return integer_at(value);
    }
    return -1;
}

/* Whether `mov $NUMBER, %edi` is here, and soon after it a call of one of the wrappers. */
static bool calls_wrapper(const unsigned char *load, const unsigned char *wrappers[], int count)
{
    for (const unsigned char *call = load + 5; call < load + NUMBER_REACH; call++) {
        for (int at = 0; *call == 0xe8 && at < count; at++)
            if ((size_t)(wrappers[at] - (call + 5) - integer_at(call + 1)) < WRAPPER_SIZE)
                return true;
    }
    return false;
}

static bool has_timed_call(struct bytes code)
{
    const unsigned char *wrappers[MOST_WRAPPERS], *at, *end = code.start + code.size;
    int count = 0;
    for (at = code.start + 1; at < end && (at = memchr(at, 0x05, end - at)); at++) {
        if (at[-1] != 0x0f || !is_instruction(at - 1))
            continue;
        if (concerns_time(number_of(at - 1)))
            return true;
        if (count < MOST_WRAPPERS)
            wrappers[count++] = at - 1;
    }
    for (at = code.start; count && at < end && (at = memchr(at, 0xbf, end - at)); at++)
        if (concerns_time(integer_at(at + 1)) && calls_wrapper(at, wrappers, count))
            return true;
    return false;
}

/* In a debug build the number is loaded in another function, but the symbols are there. */
static bool has_rustix_waits(struct bytes names)
{
    return contains(names, "6rustix7backend4time8syscalls") ||
           contains(names, "6rustix7backend5event8syscalls") ||
           contains(names, "6rustix7backend6thread8syscalls");
}

static bool shows_own_calls(struct bytes program)
{
    struct bytes code = section_named(program, ".text");
    bool is_rust = contains(section_named(program, ".comment"), "rustc");
    size_t margin = NUMBER_REACH + 8, start = code.start - program.start;
    bool is_searched = part_of(program, start - margin, code.size + 2 * margin).size &&
                       (is_rust || code.size <= MOST_CODE_SEARCHED);
    bool found = (is_searched && has_timed_call(code)) ||
                 (is_rust && has_rustix_waits(section_named(program, ".strtab")));
    /* A sanitizer's own calls are for its housekeeping, which may keep real time. */
    return found && !contains(section_named(program, ".rodata"), "sanitizer_common");
}

bool makes_own_calls(void)
{
    return examine_program(shows_own_calls);
}

static bool shows_leak_checker(struct bytes program)
{
    return contains(section_named(program, ".rodata"), "LeakSanitizer has encountered");
}

bool checks_for_leaks(void)
{
    return definition("__lsan_do_leak_check") || examine_program(shows_leak_checker);
}
#endif
