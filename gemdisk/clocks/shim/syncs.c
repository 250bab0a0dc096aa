/* Tells a mount of the syncs that FUSE does not pass on, or passes on badly. Each such hidden
 * call reads an attribute that no other file system has, and fuse_fs/syncs.py serves it.
 *
 * A sync thus becomes a few system calls. The functions at the end make them in a program that has
 * loaded us, and tracer/syncs.c has a traced program make the same ones. */
#include "shim.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define HIDDEN "system.gemdisk."
#define MOUNT_VARIABLE "GEMDISK_MOUNT"
/* An ioctl that means nothing, and fails with EIO if the file was opened before a power cut. */
#define TEST_HANDLE 0x67ff
#define CALL(number, ...) syncer->call(number, (long[4]){__VA_ARGS__})

static bool is_left_to_tracer;
static int (*libc_fsync)(int), (*libc_fdatasync)(int);
bool models_file_system;

/* This comes before a tracer is forked. */
__attribute__((constructor(101))) static void start(void)
{
    models_file_system = getenv("GEMDISK_LIKE");
    is_left_to_tracer = getenv("GEMDISK_CLOCK") && is_adopted();
    libc_fsync = next_definition("fsync");
    libc_fdatasync = next_definition("fdatasync");
}

static long hidden_call(const struct syncer *syncer, long file, const char *name)
{
    return CALL(SYS_fgetxattr, file, syncer->text(name, 0));
}

/* FUSE locks a file or folder throughout an fsync, where ext4 lets others write to it and share
 * the commit. So the waiting is done first, by a hidden call, and the real one is brief. */
static long sync_file(const struct syncer *syncer, long number, long file)
{
    int all = SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
    long failure = CALL(SYS_sync_file_range, file, 0, 0, all); /* sends us the mapped pages */
    hidden_call(syncer, file, number == SYS_fsync ? HIDDEN "fsync" : HIDDEN "fdatasync");
    long result = CALL(number, file);
    /* The kernel reports a failed write-back only once. */
    return failure == -EIO || failure == -ENOSPC || failure == -EDQUOT ? failure : result;
}

/* A file that a power cut has ended gives ESTALE. */
static bool has_failed(long result)
{
    return result == -EIO || result == -ESTALE;
}

/* The mount chooses which of the two hidden calls waits for the drive. */
static long sync_file_system(const struct syncer *syncer, long file)
{
    long ahead = hidden_call(syncer, file, HIDDEN "syncfs.ahead");
    long result = has_failed(ahead) ? -EIO : CALL(SYS_syncfs, file);
    if (!result && has_failed(hidden_call(syncer, file, HIDDEN "syncfs")))
        result = -EIO;
    if (!result && !ahead && has_failed(CALL(SYS_ioctl, file, TEST_HANDLE)))
        result = -EIO;
    return result;
}

static void tell_all_mounts(const struct syncer *syncer, const char *name)
{
    for (char **variable = environ; variable && *variable; variable++) {
        const char *value = strchr(*variable, '=');
        if (value && !strncmp(*variable, MOUNT_VARIABLE, strlen(MOUNT_VARIABLE)))
            CALL(SYS_getxattr, syncer->text(value + 1, LONGEST_HIDDEN_NAME), syncer->text(name, 0));
    }
}

long make_sync(const struct syncer *syncer, long number, const long a[4])
{
    char name[LONGEST_HIDDEN_NAME];
    if (number == SYS_syncfs)
        return sync_file_system(syncer, a[0]);
    if (number == SYS_sync) {
        tell_all_mounts(syncer, HIDDEN "sync.ahead");
        syncer->call(number, a);
        tell_all_mounts(syncer, HIDDEN "sync");
        return 0;
    }
    if (models_file_system && (number == SYS_fsync || number == SYS_fdatasync))
        return sync_file(syncer, number, a[0]);
    if (models_file_system && number == SYS_fadvise64 && (int)a[3] == POSIX_FADV_DONTNEED) {
        snprintf(name, sizeof name, HIDDEN "dontneed.%ld.%ld", a[1], a[2]);
        hidden_call(syncer, a[0], name);
    }
    long result = syncer->call(number, a);
    if (models_file_system && number == SYS_sync_file_range && !result) {
        snprintf(name, sizeof name, HIDDEN "range.%ld.%ld.%u", a[1], a[2], (unsigned)a[3]);
        hidden_call(syncer, a[0], name);
    }
    return result;
}

/* An fsync goes through the C library, where a thread can be cancelled and others may hear it. */
static long call_here(long number, const long a[4])
{
    int (*call)(int) = number == SYS_fsync       ? libc_fsync
                       : number == SYS_fdatasync ? libc_fdatasync
                                                 : NULL;
    if (call)
        return call((int)a[0]) ? -errno : 0;
    return KERNEL(number, a[0], a[1], a[2], a[3]);
}

static long text_here(const char *text, int place)
{
    (void)place;
    return (long)text;
}

long sync_here(long number, const long arguments[4])
{
    if (is_left_to_tracer)
        return call_here(number, arguments);
    enter_call();
    long result = make_sync(&(struct syncer){call_here, text_here}, number, arguments);
    leave_call();
    return result;
}

#define SYNC(number, ...) sync_here(number, (long[4]){__VA_ARGS__})

EXPORT int fsync(int file)
{
    return (int)with_errno(SYNC(SYS_fsync, file));
}

EXPORT int fdatasync(int file)
{
    return (int)with_errno(SYNC(SYS_fdatasync, file));
}

EXPORT int sync_file_range(int file, off64_t offset, off64_t length, unsigned flags)
{
    return (int)with_errno(SYNC(SYS_sync_file_range, file, offset, length, flags));
}

EXPORT int posix_fadvise64(int file, off64_t offset, off64_t length, int advice)
{
    return (int)-SYNC(SYS_fadvise64, file, offset, length, advice);
}

EXPORT int posix_fadvise(int file, off_t offset, off_t length, int advice)
{
    return posix_fadvise64(file, offset, length, advice);
}

EXPORT int syncfs(int file)
{
    return (int)with_errno(SYNC(SYS_syncfs, file));
}

EXPORT void sync(void)
{
    SYNC(SYS_sync, 0);
}
