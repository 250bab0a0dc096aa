/* Marks the calls on names and attributes, as disk_calls.c marks those on data. Few of them reach
 * the drive, so nearly all the time that they take on a mount is ours, and is to be hidden. */
#include "shim.h"

/* Each takes at most six integers or pointers and returns one, so on both our architectures a
 * single signature passes any of them through, variadic or not. */
typedef long any_call(long, long, long, long, long, long);

#define MARKED(name)                                                                               \
    EXPORT any_call marked_##name __asm__(#name);                                                  \
    static any_call *libc_##name;                                                                  \
    __attribute__((constructor)) static void find_##name(void)                                     \
    {                                                                                              \
        libc_##name = next_definition(#name);                                                      \
    }                                                                                              \
    long marked_##name(long a, long b, long c, long d, long e, long f)                             \
    {                                                                                              \
        if (!libc_##name) /* another library's constructor may run before ours */                  \
            find_##name();                                                                         \
        enter_call();                                                                              \
        long result = libc_##name(a, b, c, d, e, f);                                               \
        leave_call();                                                                              \
        return result;                                                                             \
    }

#define WITH_64(name) MARKED(name) MARKED(name##64)
#define WITH_AT(name) MARKED(name) MARKED(name##at)
#define EVERY_WAY(name) MARKED(name) MARKED(l##name) MARKED(f##name)

/* clang-format off */
WITH_64(open) WITH_64(openat) WITH_64(creat) WITH_64(fopen) WITH_64(mkstemp) WITH_64(mkostemp)
MARKED(__open_2) MARKED(__open64_2) MARKED(__openat_2) MARKED(__openat64_2)
MARKED(close) MARKED(fclose) MARKED(fflush) MARKED(fflush_unlocked) MARKED(msync)
EVERY_WAY(stat) EVERY_WAY(stat64) WITH_64(fstatat) MARKED(statx)
WITH_64(__xstat) WITH_64(__lxstat) WITH_64(__fxstat) WITH_64(__fxstatat)
WITH_64(statfs) WITH_64(fstatfs) WITH_64(statvfs) WITH_64(fstatvfs)
MARKED(access) MARKED(faccessat) MARKED(euidaccess) MARKED(chdir) MARKED(fchdir)
MARKED(opendir) MARKED(fdopendir) WITH_64(readdir) MARKED(getdents64) MARKED(closedir)
WITH_AT(mkdir) WITH_AT(link) WITH_AT(symlink) WITH_AT(readlink) WITH_AT(unlink) WITH_AT(rename)
MARKED(renameat2) MARKED(rmdir) MARKED(remove)
MARKED(chmod) WITH_AT(fchmod) EVERY_WAY(chown) MARKED(fchownat)
MARKED(utime) EVERY_WAY(utimes) MARKED(utimensat) MARKED(futimens)
EVERY_WAY(getxattr) EVERY_WAY(setxattr) EVERY_WAY(listxattr) EVERY_WAY(removexattr)
WITH_64(truncate) WITH_64(ftruncate) WITH_64(fallocate) WITH_64(posix_fallocate) WITH_64(lseek)
MARKED(copy_file_range) WITH_64(sendfile)
/* clang-format on */
