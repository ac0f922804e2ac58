/* Sends queries to a loopback port from many addresses, which dnsperf cannot do.
 *
 * Usage: many_clients PORT QUERIES CLIENTS SECONDS
 *
 * QUERIES is in dnsperf's binary format, and CLIENTS has 4 bytes for each source address, all in 127.0.0.0/8. Each query
 * goes from the next address. It prints the number of queries that were sent, answered, and answered with a record.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

enum { BATCH = 16, IN_FLIGHT = 192, SIZE = 1500 };

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static unsigned char *read_file(const char *path, size_t *size)
{
    FILE *file = fopen(path, "rb");
    unsigned char *data = file && !fseek(file, 0, SEEK_END) ? malloc(*size = ftell(file)) : NULL;
    if (!data || fseek(file, 0, SEEK_SET) || !fread(data, *size, 1, file)) {
        perror(path);
        exit(1);
    }
    return data;
}

int main(int argc, char **argv)
{
    static unsigned char replies[BATCH][SIZE];
    static _Alignas(struct cmsghdr) char controls[BATCH][CMSG_SPACE(sizeof(struct in_pktinfo))];
    struct iovec query_vectors[BATCH], reply_vectors[BATCH];
    struct mmsghdr queries[BATCH], received[BATCH];
    size_t queries_size, clients_size, query_at = 0, client_at = 0;
    long sent = 0, answered = 0, with_record = 0;

    if (argc != 5)
        return 2;
    unsigned char *wire = read_file(argv[2], &queries_size), *clients = read_file(argv[3], &clients_size);
    struct sockaddr_in server = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_LOOPBACK)}};
    struct timeval patience = {1, 0};
    int sock = socket(AF_INET, SOCK_DGRAM, 0), room = 4 << 20;
    setsockopt(sock, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    setsockopt(sock, SOL_SOCKET, SO_RCVBUF, &room, sizeof room);
    for (int i = 0; i < BATCH; i++) {
        reply_vectors[i] = (struct iovec){replies[i], SIZE};
        received[i].msg_hdr = (struct msghdr){.msg_iov = &reply_vectors[i], .msg_iovlen = 1};
        queries[i].msg_hdr = (struct msghdr){&server, sizeof server, &query_vectors[i], 1, controls[i], sizeof controls[i]};
        *CMSG_FIRSTHDR(&queries[i].msg_hdr) = (struct cmsghdr){CMSG_LEN(sizeof(struct in_pktinfo)), IPPROTO_IP, IP_PKTINFO};
    }
    for (double end = now() + atof(argv[4]);;) {
        int is_sending = now() < end;
        while (is_sending && sent - answered + BATCH <= IN_FLIGHT) {
            for (int i = 0; i < BATCH; i++) {
                struct in_pktinfo source = {0};
                query_vectors[i] = (struct iovec){wire + query_at + 2, wire[query_at] << 8 | wire[query_at + 1]};
                query_at = (query_at + 2 + query_vectors[i].iov_len) % queries_size;
                memcpy(&source.ipi_spec_dst, clients + client_at, 4);
                client_at = (client_at + 4) % clients_size;
                memcpy(CMSG_DATA(CMSG_FIRSTHDR(&queries[i].msg_hdr)), &source, sizeof source);
            }
            int count = sendmmsg(sock, queries, BATCH, 0);
            if (count < 0) {
                perror("sendmmsg");
                return 1;
            }
            sent += count;
        }
        int count = answered < sent ? recvmmsg(sock, received, BATCH, MSG_WAITFORONE, NULL) : 0;
        if (count <= 0)
            break;
        for (int i = 0; i < count; i++)
            with_record += received[i].msg_len > 12 && !(replies[i][3] & 15) && replies[i][7];
        answered += count;
    }
    printf("%ld %ld %ld\n", sent, answered, with_record);
    return 0;
}
