/* Starts so many threads, each of which naps and commits to a log of its own, twenty times. */
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

static void *keep_log(void *index)
{
    unsigned short state[3] = {0, (unsigned short)(size_t)index, 1};
    char path[32];
    sprintf(path, "%zu.log", (size_t)index);
    int log = creat(path, 0600);
    for (int left = 20; left; left--) {
        nanosleep(&(struct timespec){0, (long)(1e8 + 8e8 * erand48(state))}, NULL);
        if (write(log, "entry\n", 6) < 0 || fdatasync(log) < 0)
            abort();
    }
    return NULL;
}

int main(int count, char **words)
{
    size_t wanted = count > 1 ? strtoul(words[1], NULL, 10) : 1;
    pthread_t *loggers = calloc(wanted, sizeof *loggers);
    for (size_t at = 0; at < wanted; at++)
        if (pthread_create(loggers + at, NULL, keep_log, (void *)at))
            return 1;
    while (wanted)
        pthread_join(loggers[--wanted], NULL);
}
