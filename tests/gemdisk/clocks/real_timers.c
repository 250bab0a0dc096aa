/* Uses the timer that its name stands for. Those that keep real time come first. */
#include <linux/io_uring.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/timerfd.h>
#include <sys/wait.h>
#include <unistd.h>

static void arm(int flags)
{
    timerfd_settime(timerfd_create(CLOCK_MONOTONIC, flags), 0, &(struct itimerspec){{0}, {99}}, 0);
}

static int set_timeout(int seconds)
{
    struct timeval span = {seconds};
    return setsockopt(socket(AF_UNIX, SOCK_STREAM, 0), SOL_SOCKET, SO_RCVTIMEO, &span, sizeof span);
}

static void wait_on_ring(int by_entry)
{
    struct io_uring_params layout = {0};
    struct __kernel_timespec span = {0, 700000000};
    struct io_uring_getevents_arg wait = {.ts = (long)&span};
    int ring = syscall(SYS_io_uring_setup, 1, &layout), access = PROT_READ | PROT_WRITE;
    if (ring < 0)
        _exit(77);
    if (by_entry) {
        char *queue = mmap(0, 4096, access, MAP_SHARED, ring, IORING_OFF_SQ_RING);
        struct io_uring_sqe *entry = mmap(0, 64, access, MAP_SHARED, ring, IORING_OFF_SQES);
        *entry = (struct io_uring_sqe){.opcode = IORING_OP_TIMEOUT, .addr = (long)&span, .len = 1};
        *(unsigned *)(queue + layout.sq_off.tail) = 1;
        syscall(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS, 0, 0);
    } else {
        int flags = IORING_ENTER_GETEVENTS | IORING_ENTER_EXT_ARG;
        syscall(SYS_io_uring_enter, ring, 0, 1, flags, &wait, sizeof wait);
    }
}

int main(int count, char **words)
{
    const char *name = strrchr(words[0], '/') + 1;
    if (strstr(name, "socket"))
        return set_timeout(5);
    if (strstr(name, "ring")) {
        wait_on_ring(!strcmp(name, "ring-entry"));
    } else if (!strcmp(name, "forks")) {
        arm(TFD_CLOEXEC);
        if (!fork())
            sleep(1);
    } else if (!strcmp(name, "execs")) {
        arm(0);
        execlp("true", "true", NULL);
    } else { /* nothing outlives this one */
        set_timeout(0);
        arm(TFD_CLOEXEC);
        if (!fork())
            _exit(0);
        wait(NULL);
        execlp("true", "true", NULL);
    }
}
