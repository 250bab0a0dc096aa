/* Marks where I/O calls begin and end, so that the way to the daemon and back can be hidden
 * exactly. For I/O that passes these by (stdio, mmap, io_uring) the daemon uses an estimate. */
#include "shim.h"

#include <linux/aio_abi.h>
#include <sys/uio.h>

void enter_call(void)
{
    if (shared_page()) {
        own_slot()->issued = virtual_peek();
        own_slot()->inside = true;
    }
}

void leave_call(void)
{
    if (shared_page()) {
        own_slot()->inside = own_slot()->issued = 0;
        restart_clock();
    }
}

/* An allocator may read a file before our constructors run; such a call goes to the kernel. */
#define MARKED(type, name, number, parameters, ...)                                                \
    static type(*libc_##name) parameters;                                                          \
    __attribute__((constructor)) static void find_##name(void)                                     \
    {                                                                                              \
        libc_##name = next_definition(#name);                                                      \
    }                                                                                              \
    EXPORT type name parameters                                                                    \
    {                                                                                              \
        if (!libc_##name)                                                                          \
            return (type)with_errno(KERNEL(number, __VA_ARGS__));                                  \
        enter_call();                                                                              \
        type result = libc_##name(__VA_ARGS__);                                                    \
        leave_call();                                                                              \
        return result;                                                                             \
    }

#define AT_OFFSET(name, number, buffer_type, count_type)                                           \
    MARKED(ssize_t, name, number, (int file, buffer_type buffer, count_type count, off_t offset),  \
           file, buffer, count, offset)

MARKED(ssize_t, read, SYS_read, (int file, void *buffer, size_t count), file, buffer, count)
MARKED(ssize_t, write, SYS_write, (int file, const void *data, size_t count), file, data, count)
MARKED(ssize_t, readv, SYS_readv, (int file, const struct iovec *parts, int n), file, parts, n)
MARKED(ssize_t, writev, SYS_writev, (int file, const struct iovec *parts, int n), file, parts, n)
AT_OFFSET(pread, SYS_pread64, void *, size_t)
AT_OFFSET(pread64, SYS_pread64, void *, size_t)
AT_OFFSET(pwrite, SYS_pwrite64, const void *, size_t)
AT_OFFSET(pwrite64, SYS_pwrite64, const void *, size_t)
AT_OFFSET(preadv, SYS_preadv, const struct iovec *, int)
AT_OFFSET(preadv64, SYS_preadv, const struct iovec *, int)
AT_OFFSET(pwritev, SYS_pwritev, const struct iovec *, int)
AT_OFFSET(pwritev64, SYS_pwritev, const struct iovec *, int)

#define WITH_FLAGS(name)                                                                           \
    EXPORT ssize_t name(int file, const struct iovec *parts, int count, off_t offset, int flags)   \
    {                                                                                              \
        enter_call();                                                                              \
        ssize_t result = NEXT(name)(file, parts, count, offset, flags);                            \
        leave_call();                                                                              \
        return result;                                                                             \
    }

WITH_FLAGS(preadv2)
WITH_FLAGS(preadv64v2)
WITH_FLAGS(pwritev2)
WITH_FLAGS(pwritev64v2)

EXPORT ssize_t __read_chk(int file, void *buffer, size_t count, size_t room)
{
    return count > room ? NEXT(__read_chk)(file, buffer, count, room) : read(file, buffer, count);
}

EXPORT ssize_t __pread64_chk(int file, void *buffer, size_t count, off_t offset, size_t room)
{
    if (count > room)
        return NEXT(__pread64_chk)(file, buffer, count, offset, room);
    return pread(file, buffer, count, offset);
}

EXPORT ssize_t __pread_chk(int file, void *buffer, size_t count, off_t offset, size_t room)
{
    return __pread64_chk(file, buffer, count, offset, room);
}

/* The issue time outlives this call, since the daemon may see the requests only afterwards. */
long submit_async(long context, long count, long requests)
{
    enter_call();
    long submitted = KERNEL(SYS_io_submit, context, count, requests);
    if (shared_page())
        own_slot()->inside = false;
    return submitted;
}

long collect_async(long context, long least, long most, long events, const struct timespec *span)
{
    long result, collected = 0;
    if (shared_page())
        own_slot()->inside = true;
    if (is_finite_wait(span)) {
        struct wait wait = wait_for(span);
        ATTEMPT(wait, ({
                    result = KERNEL(SYS_io_getevents, context, least - collected, most - collected,
                                    (struct io_event *)events + collected, &wait_span);
                    collected += result > 0 ? result : 0;
                }),
                result == 0 && collected < least, result == -EINTR);
        result = wait.expired || collected ? collected : result;
    } else {
        result = KERNEL(SYS_io_getevents, context, least, most, events, span);
    }
    if (shared_page()) {
        own_slot()->inside = false;
        restart_clock();
    }
    return result;
}

/* libaio's two calls, which return -errno as the kernel does. */
EXPORT int io_submit(long context, long count, long requests)
{
    return (int)submit_async(context, count, requests);
}

EXPORT int io_getevents(long context, long least, long most, long events, struct timespec *span)
{
    return (int)collect_async(context, least, most, events, span);
}
