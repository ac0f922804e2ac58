/* The least that a UDP server can do: send each datagram back, marked as a reply. Usage: echo ADDRESS PORT */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

enum { BATCH = 32, SIZE = 1500 };

int main(int argc, char **argv)
{
    static unsigned char packets[BATCH][SIZE];
    static struct sockaddr_in peers[BATCH];
    static struct iovec vectors[BATCH];
    static struct mmsghdr messages[BATCH];
    struct sockaddr_in own = {
        .sin_family = AF_INET,
        .sin_port = htons(argc == 3 ? atoi(argv[2]) : 0),
        .sin_addr.s_addr = inet_addr(argc == 3 ? argv[1] : "127.0.0.1"),
    };
    int room = 4 << 20, sock = socket(AF_INET, SOCK_DGRAM, 0);

    setsockopt(sock, SOL_SOCKET, SO_RCVBUF, &room, sizeof room);
    if (bind(sock, (struct sockaddr *)&own, sizeof own)) {
        perror("bind");
        return 1;
    }
    for (int i = 0; i < BATCH; i++) {
        vectors[i] = (struct iovec){packets[i], SIZE};
        messages[i].msg_hdr = (struct msghdr){
            .msg_name = &peers[i], .msg_namelen = sizeof peers[i], .msg_iov = &vectors[i], .msg_iovlen = 1};
    }
    for (;;) {
        int count = recvmmsg(sock, messages, BATCH, MSG_WAITFORONE, NULL);
        for (int i = 0; i < count; i++) {
            packets[i][2] |= 0x80;
            vectors[i].iov_len = messages[i].msg_len;
        }
        if (count > 0)
            sendmmsg(sock, messages, count, 0);
        for (int i = 0; i < count; i++)
            vectors[i].iov_len = SIZE;
    }
}
