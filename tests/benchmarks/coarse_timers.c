/* For LD_PRELOAD: a wait with a timeout ends only at the next tick of 15.6 ms, as on Windows. */
#define _GNU_SOURCE
#include <math.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define TICK 0.0156

static double coarse(double wait)
{
    struct timespec time;

    clock_gettime(CLOCK_MONOTONIC, &time);
    const double now = time.tv_sec + time.tv_nsec * 1e-9;
    return wait > 0 ? ceil((now + wait) / TICK) * TICK - now : wait;
}

int epoll_wait(int set, struct epoll_event *events, int most, int milliseconds)
{
    return epoll_pwait(set, events, most, (int)ceil(coarse(milliseconds / 1e3) * 1e3), NULL);
}

int ppoll(struct pollfd *waits, nfds_t count, const struct timespec *timeout, const sigset_t *mask)
{
    const double wait = timeout ? coarse(timeout->tv_sec + timeout->tv_nsec * 1e-9) : 0;
    struct timespec longer = {(time_t)wait, (long)((wait - (time_t)wait) * 1e9)};

    return (int)syscall(SYS_ppoll, waits, count, timeout ? &longer : NULL, mask, 8);
}
