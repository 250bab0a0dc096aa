/* Which system calls stop a traced program. Waits without a timeout do not. */
#include "tracer.h"

#if defined(__x86_64__)
#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/futex.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#define STEP(code, ...) (struct sock_filter) BPF_STMT(code, __VA_ARGS__)
#define LOAD(field) STEP(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define LOAD_HALF(index, high)                                                                     \
    STEP(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args) + 8 * (index) + 4 * (high))
#define SKIP_IF(test, value, yes, no)                                                              \
    (struct sock_filter) BPF_JUMP(BPF_JMP | (test) | BPF_K, value, yes, no)
#define ALLOW STEP(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)
#define STOP STEP(BPF_RET | BPF_K, SECCOMP_RET_TRACE)

static const int always_stopped[] = {
    SYS_restart_syscall, SYS_gettimeofday,    SYS_time,         SYS_clock_gettime,
    SYS_alarm,           SYS_setitimer,       SYS_getitimer,    SYS_timer_create,
    SYS_timer_settime,   SYS_timer_gettime,   SYS_timer_delete, SYS_timerfd_settime,
    SYS_timerfd_gettime, SYS_sync,            SYS_syncfs,
};

int install_filter(void)
{
    struct sock_filter steps[256], *step = steps;
    *step++ = LOAD(arch);
    *step++ = SKIP_IF(BPF_JEQ, AUDIT_ARCH_X86_64, 1, 0);
    *step++ = ALLOW;
    *step++ = LOAD(nr);
    for (size_t at = 0; at < sizeof always_stopped / sizeof *always_stopped; at++) {
        *step++ = SKIP_IF(BPF_JEQ, always_stopped[at], 0, 1);
        *step++ = STOP;
    }
    if (models_file_system) {
        *step++ = SKIP_IF(BPF_JEQ, SYS_fsync, 5, 0);
        *step++ = SKIP_IF(BPF_JEQ, SYS_fdatasync, 4, 0);
        *step++ = SKIP_IF(BPF_JEQ, SYS_sync_file_range, 3, 0);
        *step++ = SKIP_IF(BPF_JEQ, SYS_fadvise64, 0, 4);
        *step++ = LOAD_HALF(3, 0);
        *step++ = SKIP_IF(BPF_JEQ, POSIX_FADV_DONTNEED, 0, 1);
        *step++ = STOP;
        *step++ = ALLOW;
    }
    /* A debugger is bound to fail here, and the user is to learn why. */
    *step++ = SKIP_IF(BPF_JEQ, SYS_ptrace, 0, 1);
    *step++ = STOP;
    /* The user is also to learn that a socket's timeout keeps real time. */
    *step++ = SKIP_IF(BPF_JEQ, SYS_setsockopt, 0, 5);
    *step++ = LOAD_HALF(2, 0);
    *step++ = SKIP_IF(BPF_JEQ, SO_RCVTIMEO, 1, 0);
    *step++ = SKIP_IF(BPF_JEQ, SO_SNDTIMEO, 0, 1);
    *step++ = STOP;
    *step++ = ALLOW;
    /* A futex that wakes has no timeout, and some callers leave rubbish in its place. */
    *step++ = SKIP_IF(BPF_JEQ, SYS_futex, 0, 6);
    *step++ = LOAD_HALF(1, 0);
    *step++ = STEP(BPF_ALU | BPF_AND | BPF_K, FUTEX_CMD_MASK);
    *step++ = SKIP_IF(BPF_JEQ, FUTEX_WAKE, 1, 0);
    *step++ = SKIP_IF(BPF_JEQ, FUTEX_WAKE_BITSET, 0, 1);
    *step++ = ALLOW;
    *step++ = LOAD(nr);
    for (const struct timed_call *call = timed_calls; call < timed_calls + timed_call_count;
         call++) {
        *step++ = SKIP_IF(BPF_JEQ, call->number, 0, call->unit == MILLISECONDS ? 5 : 6);
        *step++ = LOAD_HALF(call->timeout, 0);
        if (call->unit == MILLISECONDS) {
            *step++ = SKIP_IF(BPF_JEQ, 0, 1, 0);
            *step++ = SKIP_IF(BPF_JSET, 1u << 31, 0, 1);
        } else {
            *step++ = SKIP_IF(BPF_JEQ, 0, 0, 3);
            *step++ = LOAD_HALF(call->timeout, 1);
            *step++ = SKIP_IF(BPF_JEQ, 0, 0, 1);
        }
        *step++ = ALLOW;
        *step++ = STOP;
    }
    *step++ = ALLOW;

    /* Without the flag, older kernels slow a filtered program down to hinder speculation. */
    struct sock_fprog filter = {.len = step - steps, .filter = steps};
    long flags = SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    long result = KERNEL(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &filter);
    if (result == -EACCES && KERNEL(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1) == 0)
        result = KERNEL(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &filter);
    return (int)-result;
}
#endif
