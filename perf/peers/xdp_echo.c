/* The least that a server on AF_XDP can do: send each IPv4 frame back in place. Usage: xdp_echo INTERFACE */
#include <poll.h>
#include <string.h>

#include "xdp_socket.h"

static void swap(unsigned char *first, size_t size)
{
    unsigned char kept[6];
    memcpy(kept, first, size);
    memcpy(first, first + size, size);
    memcpy(first + size, kept, size);
}

int main(int argc, char **argv)
{
    struct xdp_socket sock = open_xdp_socket(argv[argc - 1]);

    puts("ready");
    fflush(stdout);
    for (;;) {
        uint32_t count = received(&sock);
        if (!count)
            poll(&(struct pollfd){sock.descriptor, POLLIN}, 1, -1);
        for (uint32_t i = 0; i < count; i++) {
            struct xdp_desc query = DESCRIPTOR(sock.rx, *sock.rx.consumer + i);
            unsigned char *frame = sock.frames + query.addr;
            swap(frame, 6), swap(frame + 26, 4), swap(frame + 34, 2);
            frame[40] = frame[41] = 0; /* no checksum */
            frame[44] |= 0x80;
            DESCRIPTOR(sock.tx, *sock.tx.producer + i) = query;
        }
        ADVANCE(sock.rx.consumer, count);
        transmit(&sock, count);
        count = LOAD(sock.completion.producer) - *sock.completion.consumer;
        for (uint32_t i = 0; i < count; i++)
            ADDRESS(sock.fill, *sock.fill.producer + i) = ADDRESS(sock.completion, *sock.completion.consumer + i);
        ADVANCE(sock.completion.consumer, count);
        ADVANCE(sock.fill.producer, count);
    }
}
