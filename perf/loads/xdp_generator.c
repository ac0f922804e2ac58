/* Sends queries through AF_XDP, and checks each answer. It spins, and so needs a core of its own.
 *
 * Usage: xdp_generator INTERFACE FILE SECONDS RATE
 *
 * With a RATE of 0 it keeps IN_FLIGHT queries in flight. Otherwise it sends that many a second whatever comes back, and
 * times them. It prints: sent, right, wrong, seconds, and the median and 99th percentile of latency in microseconds.
 *
 * FILE has, for each question: the frame's size, the size of the RDATA of the right answer's first record, the size of
 * the question section, the frame, and the RDATA. Each size is a byte. Without RDATA, the query must be echoed. The
 * frames are IPv4 without options. A question's number is in its ID, and the rest of it in its source port's low byte.
 */
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>

#include "../peers/xdp_socket.h"

enum { IN_FLIGHT = 200, MESSAGE = 42, MAX_QUESTIONS = 1 << 20, BUCKETS = 1000000, BUCKET_NS = 100 };
static const uint64_t SILENCE_NS = 200000000; /* after which all that is in flight counts as lost */
/* The server's core fills our RX ring. Reading it without a rest would cost that core a cache miss for each reply. */
static const uint64_t REST_NS = 40000;

struct question {
    unsigned char frame_size, rdata_size, section_size, frame[];
};

static const struct question *questions[MAX_QUESTIONS];
static uint64_t sent_at[MAX_QUESTIONS]; /* 0 unless it is in flight */
static uint32_t count, latencies[BUCKETS];
static uint64_t sent, right, wrong;

static uint64_t now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000ULL + time.tv_nsec;
}

static void read_questions(const char *path)
{
    struct stat status;
    int file = must(open(path, O_RDONLY), path);
    fstat(file, &status);
    unsigned char *at = mmap(NULL, status.st_size, PROT_READ, MAP_PRIVATE | MAP_POPULATE, file, 0);
    for (unsigned char *end = at + status.st_size; at < end && count < MAX_QUESTIONS; at += 3 + at[0] + at[1])
        questions[count++] = (struct question *)at;
    memset(sent_at, 0, count * sizeof *sent_at); /* so that the run has no page faults */
}

static int is_right(const struct question *asked, const unsigned char *reply, const unsigned char *end)
{
    const unsigned char *at = reply + 12 + asked->section_size;
    if (at > end || (reply[2] & 0x82) != 0x80 || reply[3] & 0xF)
        return 0;
    if (memcmp(reply + 12, asked->frame + MESSAGE + 12, asked->section_size))
        return 0;
    if (!asked->rdata_size)
        return end - reply == asked->frame_size - MESSAGE;
    while (at < end && *at && *at < 0xC0)
        at += 1 + *at;
    at += (at < end && *at ? 2 : 1) + 10;
    return reply[7] && at + asked->rdata_size <= end && at[-1] == asked->rdata_size &&
           !memcmp(at, asked->frame + asked->frame_size, asked->rdata_size);
}

/* Returns how many replies there were. */
static uint32_t take_replies(struct xdp_socket *sock, int timed)
{
    uint32_t frames = received(sock), replies = 0;
    uint64_t time = frames && timed ? now() : 0;
    for (uint32_t i = 0; i < frames; i++)
        __builtin_prefetch(sock->frames + DESCRIPTOR(sock->rx, *sock->rx.consumer + i).addr + 64);
    for (uint32_t i = 0; i < frames; i++) {
        struct xdp_desc reply = DESCRIPTOR(sock->rx, *sock->rx.consumer + i);
        const unsigned char *frame = sock->frames + reply.addr;
        ADDRESS(sock->fill, *sock->fill.producer + i) = reply.addr;
        if (reply.len < MESSAGE + 12 || frame[12] != 8 || frame[13] || frame[23] != 17)
            continue;
        uint32_t number = frame[37] << 16 | frame[MESSAGE] << 8 | frame[MESSAGE + 1];
        if (number >= count || !sent_at[number]) {
            wrong++;
            continue;
        }
        if (timed)
            latencies[time - sent_at[number] < BUCKETS * BUCKET_NS ? (time - sent_at[number]) / BUCKET_NS : BUCKETS - 1]++;
        sent_at[number] = 0, replies++;
        *(is_right(questions[number], frame + MESSAGE, frame + reply.len) ? &right : &wrong) += 1;
    }
    ADVANCE(sock->rx.consumer, frames);
    ADVANCE(sock->fill.producer, frames);
    return replies;
}

static uint32_t send_queries(struct xdp_socket *sock, uint64_t wanted, uint64_t time)
{
    static uint32_t next;
    uint32_t completed = LOAD(sock->completion.producer), room = completed + RING - *sock->tx.producer;
    uint32_t batch = wanted < BATCH ? wanted : BATCH;
    __atomic_store_n(sock->completion.consumer, completed, __ATOMIC_RELEASE);
    batch = batch < room ? batch : room;
    for (uint32_t i = 0; i < batch; i++, next = next + 1 < count ? next + 1 : 0) {
        uint64_t address = (RING + (*sock->tx.producer + i) % RING) * FRAME;
        memcpy(sock->frames + address, questions[next]->frame, questions[next]->frame_size);
        DESCRIPTOR(sock->tx, *sock->tx.producer + i) = (struct xdp_desc){address, questions[next]->frame_size};
        sent_at[next] = time;
    }
    transmit(sock, batch);
    sent += batch;
    return batch;
}

static double percentile(double share)
{
    uint64_t below = 0;
    int bucket = 0;
    while (bucket < BUCKETS - 1 && (below += latencies[bucket]) < share * sent) /* a lost query is the slowest */
        bucket++;
    return (bucket + 1) * BUCKET_NS / 1e3;
}

int main(int argc, char **argv)
{
    if (argc != 5)
        return fputs("usage: xdp_generator INTERFACE FILE SECONDS RATE\n", stderr), 2;
    struct xdp_socket sock = open_xdp_socket(argv[1]);
    double rate = atof(argv[4]) / 1e9;
    read_questions(argv[2]);
    memset(latencies, 0, sizeof latencies);
    uint64_t began = now(), end = began + atof(argv[3]) * 1e9, time = began, heard = began;
    int64_t in_flight = 0;

    for (; time < end || (in_flight > 0 && time - heard < SILENCE_NS); time = now()) {
        uint32_t replies = take_replies(&sock, rate > 0);
        in_flight -= replies;
        heard = replies ? time : heard;
        if (time >= end)
            continue;
        if (time - heard >= SILENCE_NS)
            in_flight = 0, heard = time;
        if (rate > 0)
            in_flight += send_queries(&sock, (uint64_t)((time - began) * rate) - sent, now());
        else if (in_flight < IN_FLIGHT)
            in_flight += send_queries(&sock, IN_FLIGHT - in_flight, time);
        while (!rate && replies < BATCH && in_flight == IN_FLIGHT && now() - time < REST_NS)
            ;
    }
    printf("%lu %lu %lu %f %.1f %.1f\n", sent, right, wrong, (heard - began) / 1e9, percentile(0.5), percentile(0.99));
}
