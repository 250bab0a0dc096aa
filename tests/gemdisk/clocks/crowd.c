/* Signals one of many sleepers, and prints how long its answer took, which a jump would prolong. */
#define _GNU_SOURCE
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

static sem_t answered;

static double seconds(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

/* It computes for a millisecond, in which its sleep still seems to go on. */
static void answer(int number)
{
    for (double end = seconds(CLOCK_THREAD_CPUTIME_ID) + 0.001;
         seconds(CLOCK_THREAD_CPUTIME_ID) < end;)
        continue;
    sem_post(&answered);
}

static void *doze(void *unused)
{
    for (;;)
        sleep(1000);
}

int main(void)
{
    pthread_t sleepers[60];
    sem_init(&answered, 0, 0);
    signal(SIGUSR1, answer);
    for (int at = 0; at < 60; at++)
        pthread_create(&sleepers[at], NULL, doze, NULL);
    for (int at = 0; at < 60; at++) {
        usleep(100000);
        usleep(5000); /* a look at all has just been made */
        double start = seconds(CLOCK_MONOTONIC);
        struct timespec patience;
        clock_gettime(CLOCK_REALTIME, &patience);
        patience.tv_sec += (patience.tv_nsec + 30000000) / 1000000000;
        patience.tv_nsec = (patience.tv_nsec + 30000000) % 1000000000;
        pthread_kill(sleepers[at], SIGUSR1);
        if (sem_timedwait(&answered, &patience))
            sem_wait(&answered);
        printf("%f\n", seconds(CLOCK_MONOTONIC) - start);
    }
}
