/* Prints how long each kind of sync lasts. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static int file;
static char data[4096];

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

#define TIMED(name, succeeds)                                                                      \
    do {                                                                                           \
        if (write(file, data, sizeof data) != sizeof data)                                         \
            exit(1);                                                                               \
        double start = now();                                                                      \
        if (!(succeeds))                                                                           \
            exit(2);                                                                               \
        printf("%s %f\n", name, now() - start);                                                    \
    } while (0)

static void *commit(void *unused)
{
    if (write(file, data, sizeof data) != sizeof data || fsync(file))
        exit(3);
    return unused;
}

static int commit_together(void)
{
    pthread_t threads[8];
    for (int at = 0; at < 8; at++)
        pthread_create(&threads[at], NULL, commit, NULL);
    for (int at = 0; at < 8; at++)
        pthread_join(threads[at], NULL);
    return 1;
}

int main(void)
{
    sigset_t mask;
    file = open("f", O_CREAT | O_RDWR | O_APPEND, 0600);
    TIMED("fsync", !fsync(file));
    TIMED("fdatasync", !fdatasync(file));
    TIMED("syncfs", !syncfs(file));
    TIMED("syscall", !syscall(SYS_syncfs, file));
    TIMED("dontneed", !posix_fadvise(file, 0, 4096, POSIX_FADV_DONTNEED) &&
                          pread(file, data, sizeof data, 0) == sizeof data);
    TIMED("range", !sync_file_range(file, 0, 0, 7));
    TIMED("refused", fsync(-1) && syncfs(-1) && sync_file_range(file, -1, 0, 0));
    TIMED("together", commit_together());
    sigprocmask(SIG_BLOCK, NULL, &mask);
    return sigismember(&mask, SIGUSR1);
}
