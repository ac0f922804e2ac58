/* The sanitized forwarder calls these functions in place of the kernel's, so that its runs repeat. See kernel.py. */

#include <netinet/in.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/timerfd.h>

enum { PORTS = 65536, TIMERS = 8 };

extern int64_t fuzz_milliseconds;
int __real_connect(int descriptor, const struct sockaddr *address, socklen_t size);

static uint32_t random_state;
static int trial = 1, timer_count;
static struct { int trial, descriptor; } ports[PORTS]; /* the latest use of each */
static struct { int descriptor; int64_t due; } timers[TIMERS]; /* `due` is in nanoseconds, and 0 while it is not set */

void fuzz_reset(void)
{
    random_state = timer_count = 0;
    trial++;
}

/* Half of the ids are 0 and the others are below 256, so that they collide all the time. */
ssize_t __wrap_getrandom(uint16_t *ids, size_t size, unsigned flags)
{
    for (size_t at = 0; at < size / 2; at++) {
        random_state = random_state * 1664525 + 1013904223;
        ids[at] = random_state >> 31 ? random_state >> 23 & 255 : 0;
    }
    return size;
}

static int port_of(int descriptor)
{
    struct sockaddr_in6 address = {0};
    socklen_t size = sizeof(address);
    return getsockname(descriptor, (struct sockaddr *)&address, &size) ? 0 : ntohs(address.sin6_port);
}

static bool is_loopback(const struct sockaddr *address)
{
    if (address->sa_family == AF_INET)
        return ((const struct sockaddr_in *)address)->sin_addr.s_addr == htonl(INADDR_LOOPBACK);
    return address->sa_family == AF_INET6 && IN6_IS_ADDR_LOOPBACK(&((const struct sockaddr_in6 *)address)->sin6_addr);
}

/* The kernel may give out a port again at once. It is then asked for another, so that a port stands for one use. */
int __wrap_connect(int descriptor, const struct sockaddr *address, socklen_t size)
{
    static const struct sockaddr nobody = {AF_UNSPEC};
    if (address->sa_family == AF_UNSPEC)
        return __real_connect(descriptor, address, size);
    if (!is_loopback(address))
        abort();
    while (__real_connect(descriptor, address, size) == 0) {
        int port = port_of(descriptor);
        if (ports[port].trial != trial) {
            ports[port].trial = trial;
            ports[port].descriptor = descriptor;
            return 0;
        }
        __real_connect(descriptor, &nobody, sizeof(nobody));
    }
    return -1;
}

int fuzz_holds(int port)
{
    return ports[port].trial == trial && port_of(ports[port].descriptor) == port;
}

/* An edge-triggered epoll cannot tell an eventfd that is written from a timer that fires. */
int __wrap_timerfd_create(int clock, int flags)
{
    if (timer_count == TIMERS)
        return -1;
    timers[timer_count].due = 0;
    return timers[timer_count++].descriptor = eventfd(0, EFD_CLOEXEC);
}

int __wrap_timerfd_settime(int descriptor, int flags, const struct itimerspec *new, struct itimerspec *old)
{
    int64_t delay = new->it_value.tv_sec * 1000000000 + new->it_value.tv_nsec;
    for (int at = 0; at < timer_count; at++)
        if (timers[at].descriptor == descriptor)
            timers[at].due = delay ? fuzz_milliseconds * 1000000 + delay : 0;
    return 0;
}

void fuzz_fire_timers(void)
{
    for (int at = 0; at < timer_count; at++)
        if (timers[at].due && timers[at].due <= fuzz_milliseconds * 1000000) {
            timers[at].due = 0;
            eventfd_write(timers[at].descriptor, 1);
        }
}
