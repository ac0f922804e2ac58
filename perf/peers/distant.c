/* An upstream that seems far away: it answers each query with one address, after a delay.
   Usage: distant ADDRESS PORT MICROSECONDS */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { HELD = 16384, SIZE = 512, HEADER = 12 };

static const unsigned char RECORD[] = {0xC0, HEADER, 0, 1, 0, 1, 0, 1, 0x51, 0x80, 0, 4, 192, 0, 2, 1};

static struct held {
    long long due;
    struct sockaddr_in peer;
    size_t size;
    unsigned char packet[SIZE + sizeof RECORD];
} ring[HELD];

static long long nanoseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

/* Turn a query into its reply, and return the reply's size, or 0 if the query has no question. */
static size_t answer(unsigned char *packet, size_t size)
{
    size_t end = HEADER;
    while (end < size && packet[end])
        end += packet[end] + 1;
    if ((end += 5) > size)
        return 0;
    packet[2] |= 0x80;
    memcpy(packet + 3, "\x80\0\1\0\1\0\0\0\0", 9);
    memcpy(packet + end, RECORD, sizeof RECORD);
    return end + sizeof RECORD;
}

int main(int argc, char **argv)
{
    if (argc != 4)
        return 2;
    struct sockaddr_in own = {AF_INET, htons(atoi(argv[2])), {inet_addr(argv[1])}};
    struct pollfd waiting = {socket(AF_INET, SOCK_DGRAM, 0), POLLIN};
    long long delay = 1000 * atoll(argv[3]);
    unsigned long first = 0, next = 0;
    int room = 16 << 20;

    if (setsockopt(waiting.fd, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room))
        setsockopt(waiting.fd, SOL_SOCKET, SO_RCVBUF, &room, sizeof room);
    if (bind(waiting.fd, (struct sockaddr *)&own, sizeof own)) {
        perror("bind");
        return 1;
    }
    for (;;) {
        while (next - first < HELD) {
            struct held *held = &ring[next % HELD];
            socklen_t peer_size = sizeof held->peer;
            ssize_t size = recvfrom(waiting.fd, held->packet, SIZE, MSG_DONTWAIT, &held->peer, &peer_size);
            if (size < 0)
                break;
            held->due = nanoseconds() + delay;
            next += (held->size = answer(held->packet, size)) != 0;
        }
        long long now = nanoseconds();
        for (; first < next && ring[first % HELD].due <= now; first++) {
            struct held *held = &ring[first % HELD];
            sendto(waiting.fd, held->packet, held->size, 0, &held->peer, sizeof held->peer);
        }
        long long left = ring[first % HELD].due - now;
        ppoll(&waiting, 1, first < next ? &(struct timespec){left / 1000000000, left % 1000000000} : NULL, NULL);
    }
}
