/* An AF_XDP socket that takes every frame on queue 0 of an interface, for the generator and the echo.
 *
 * A second socket sends, as in shardns: see shm/xdp/queue.pyx.
 */
#include <linux/bpf.h>
#include <linux/if_link.h>
#include <linux/if_xdp.h>
#include <net/if.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { BATCH = 64, FRAME = 2048, RING = 512 }; /* the first RING frames receive, and as many follow them */

struct ring {
    uint32_t *producer, *consumer;
    void *entries;
};

struct xdp_socket {
    int descriptor, sender;
    unsigned char *frames;
    struct ring rx, tx, fill, completion;
};

#define LOAD(index) __atomic_load_n(index, __ATOMIC_ACQUIRE)
#define ADVANCE(index, count) __atomic_store_n(index, *(index) + (count), __ATOMIC_RELEASE)
#define DESCRIPTOR(ring, index) (((struct xdp_desc *)(ring).entries)[(index) % RING])
#define ADDRESS(ring, index) (((uint64_t *)(ring).entries)[(index) % RING])

static long must(long result, const char *what)
{
    if (result == -1) {
        perror(what);
        exit(1);
    }
    return result;
}

static int bpf(int command, union bpf_attr *attributes)
{
    return must(syscall(SYS_bpf, command, attributes, sizeof *attributes), "bpf");
}

static void redirect_all(int interface, int descriptor)
{
    static union bpf_attr create, update, load, attach;
    create.map_type = BPF_MAP_TYPE_XSKMAP, create.key_size = create.value_size = 4, create.max_entries = 1;
    int queue = 0, map = bpf(BPF_MAP_CREATE, &create);
    struct bpf_insn code[] = {
        {BPF_LD | BPF_DW | BPF_IMM, BPF_REG_1, BPF_PSEUDO_MAP_FD, 0, map},
        {0},
        {BPF_ALU64 | BPF_MOV | BPF_K, BPF_REG_2, 0, 0, queue},
        {BPF_ALU64 | BPF_MOV | BPF_K, BPF_REG_3, 0, 0, XDP_PASS},
        {BPF_JMP | BPF_CALL, 0, 0, 0, BPF_FUNC_redirect_map},
        {BPF_JMP | BPF_EXIT},
    };
    update.map_fd = map, update.key = (uintptr_t)&queue, update.value = (uintptr_t)&descriptor;
    bpf(BPF_MAP_UPDATE_ELEM, &update);
    load.prog_type = BPF_PROG_TYPE_XDP, load.license = (uintptr_t) "MIT";
    load.insns = (uintptr_t)code, load.insn_cnt = sizeof code / sizeof *code;
    attach.link_create.prog_fd = bpf(BPF_PROG_LOAD, &load), attach.link_create.target_ifindex = interface;
    attach.link_create.attach_type = BPF_XDP, attach.link_create.flags = XDP_FLAGS_DRV_MODE;
    bpf(BPF_LINK_CREATE, &attach);
}

static struct ring map_ring(int descriptor, struct xdp_ring_offset offsets, size_t entry, off_t place)
{
    char *ring = mmap(NULL, offsets.desc + RING * entry, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, place);
    must((long)ring, "mmap");
    return (struct ring){(uint32_t *)(ring + offsets.producer), (uint32_t *)(ring + offsets.consumer), ring + offsets.desc};
}

static struct xdp_socket open_xdp_socket(const char *interface)
{
    int descriptor = must(socket(AF_XDP, SOCK_RAW, 0), "socket"), size = RING;
    int sender = must(socket(AF_XDP, SOCK_RAW, 0), "socket");
    void *frames = mmap(NULL, 2 * RING * FRAME, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    struct xdp_umem_reg memory = {.addr = (uintptr_t)frames, .len = 2 * RING * FRAME, .chunk_size = FRAME};
    struct sockaddr_xdp address = {AF_XDP, XDP_USE_NEED_WAKEUP, if_nametoindex(interface)};
    struct xdp_mmap_offsets offsets;
    int rings[] = {XDP_RX_RING, XDP_TX_RING, XDP_UMEM_FILL_RING, XDP_UMEM_COMPLETION_RING};

    must(setsockopt(descriptor, SOL_XDP, XDP_UMEM_REG, &memory, sizeof memory), "registering the frames");
    for (int i = 0; i < 4; i++)
        must(setsockopt(rings[i] == XDP_TX_RING ? sender : descriptor, SOL_XDP, rings[i], &size, sizeof size), "making a ring");
    must(getsockopt(descriptor, SOL_XDP, XDP_MMAP_OFFSETS, &offsets, &(socklen_t){sizeof offsets}), "getsockopt");
    struct xdp_socket sock = {
        descriptor,
        sender,
        frames,
        map_ring(descriptor, offsets.rx, sizeof(struct xdp_desc), XDP_PGOFF_RX_RING),
        map_ring(sender, offsets.tx, sizeof(struct xdp_desc), XDP_PGOFF_TX_RING),
        map_ring(descriptor, offsets.fr, sizeof(uint64_t), XDP_UMEM_PGOFF_FILL_RING),
        map_ring(descriptor, offsets.cr, sizeof(uint64_t), XDP_UMEM_PGOFF_COMPLETION_RING),
    };
    for (int i = 0; i < RING; i++)
        ADDRESS(sock.fill, i) = i * FRAME;
    ADVANCE(sock.fill.producer, RING);
    /* The kernel frees the queue of the last run's socket a little after that has closed. */
    for (int tries = 100; bind(descriptor, (struct sockaddr *)&address, sizeof address); usleep(10000))
        must(--tries ? 0 : -1, "bind");
    address.sxdp_flags = XDP_SHARED_UMEM, address.sxdp_shared_umem_fd = descriptor;
    must(bind(sender, (struct sockaddr *)&address, sizeof address), "bind");
    redirect_all(address.sxdp_ifindex, descriptor);
    return sock;
}

/* Returns how many frames have been received, up to a batch. */
static uint32_t received(struct xdp_socket *sock)
{
    uint32_t count = LOAD(sock->rx.producer) - *sock->rx.consumer;
    return count < BATCH ? count : BATCH;
}

static void transmit(struct xdp_socket *sock, uint32_t count)
{
    ADVANCE(sock->tx.producer, count);
    while (LOAD(sock->tx.consumer) != *sock->tx.producer)
        send(sock->sender, NULL, 0, MSG_DONTWAIT);
}
