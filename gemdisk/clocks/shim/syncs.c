/* Tells a mount of the syncs that FUSE does not pass on, or passes on badly. Each such hidden
 * call reads an attribute that no other file system has, and fuse_fs/syncs.py serves it. */
#include "shim.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define HIDDEN "system.gemdisk."
#define MOUNT_VARIABLE "GEMDISK_MOUNT"
/* An ioctl that means nothing, and fails with EIO if the file was opened before a power cut. */
#define TEST_HANDLE 0x67ff

static bool models_file_system;
static int (*libc_fsync)(int), (*libc_fdatasync)(int);

__attribute__((constructor)) static void start(void)
{
    models_file_system = getenv("GEMDISK_LIKE");
    libc_fsync = next_definition("fsync");
    libc_fdatasync = next_definition("fdatasync");
}

static long hidden_call(int file, const char *name)
{
    return KERNEL(SYS_fgetxattr, file, name, NULL, 0);
}

/* FUSE locks a file or folder throughout an fsync, where ext4 lets others write to it and share
 * the commit. So the waiting is done first, by a hidden call, and the real one is brief. */
static int sync_file(int file, const char *name, int (*call)(int), long number)
{
    enter_call();
    long failure = 0;
    if (models_file_system) {
        int all = SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
        failure = KERNEL(SYS_sync_file_range, file, 0, 0, all); /* sends us the mapped pages */
        hidden_call(file, name);
    }
    int result = call ? call(file) : (int)with_errno(KERNEL(number, file));
    leave_call();
    /* The kernel reports a failed write-back only once. */
    bool lost_data = failure == -EIO || failure == -ENOSPC || failure == -EDQUOT;
    return lost_data ? (int)with_errno(failure) : result;
}

EXPORT int fsync(int file)
{
    return sync_file(file, HIDDEN "fsync", libc_fsync, SYS_fsync);
}

EXPORT int fdatasync(int file)
{
    return sync_file(file, HIDDEN "fdatasync", libc_fdatasync, SYS_fdatasync);
}

EXPORT int sync_file_range(int file, off64_t offset, off64_t length, unsigned flags)
{
    enter_call();
    int result = NEXT(sync_file_range)(file, offset, length, flags);
    if (!result && models_file_system) {
        char name[80];
        snprintf(name, sizeof name, HIDDEN "range.%ld.%ld.%u", offset, length, flags);
        hidden_call(file, name);
    }
    leave_call();
    return result;
}

EXPORT int posix_fadvise64(int file, off64_t offset, off64_t length, int advice)
{
    enter_call();
    if (models_file_system && advice == POSIX_FADV_DONTNEED) {
        char name[80];
        snprintf(name, sizeof name, HIDDEN "dontneed.%ld.%ld", offset, length);
        hidden_call(file, name);
    }
    int error = (int)-KERNEL(SYS_fadvise64, file, offset, length, advice);
    leave_call();
    return error;
}

EXPORT int posix_fadvise(int file, off_t offset, off_t length, int advice)
{
    return posix_fadvise64(file, offset, length, advice);
}

/* A file that a power cut has ended gives ESTALE. */
static bool has_failed(long result)
{
    return result == -EIO || result == -ESTALE;
}

/* The mount chooses which of the two hidden calls waits for the drive. */
EXPORT int syncfs(int file)
{
    enter_call();
    long result = -EIO, ahead = hidden_call(file, HIDDEN "syncfs.ahead");
    if (!has_failed(ahead))
        result = KERNEL(SYS_syncfs, file);
    if (!result && has_failed(hidden_call(file, HIDDEN "syncfs")))
        result = -EIO;
    if (!result && !ahead && has_failed(KERNEL(SYS_ioctl, file, TEST_HANDLE, 0)))
        result = -EIO;
    leave_call();
    return (int)with_errno(result);
}

static void tell_all_mounts(const char *name)
{
    for (char **variable = environ; variable && *variable; variable++) {
        const char *value = strchr(*variable, '=');
        if (value && !strncmp(*variable, MOUNT_VARIABLE, strlen(MOUNT_VARIABLE)))
            KERNEL(SYS_getxattr, value + 1, name, NULL, 0);
    }
}

EXPORT void sync(void)
{
    enter_call();
    tell_all_mounts(HIDDEN "sync.ahead");
    KERNEL(SYS_sync);
    tell_all_mounts(HIDDEN "sync");
    leave_call();
}
