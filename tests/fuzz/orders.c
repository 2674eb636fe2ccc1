/* Sends the fork server's reader random orders, and uses what it takes as PID 1 would. */
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>

#include "kernel.h"

static jmp_buf refused;
#define _exit(status) longjmp(refused, 1)
#include "forkserver.c"

void sr_init(const struct sr_order *order) { (void)order; }
void sr_confine(const struct sr_order *order, const struct sock_fprog *filter) { (void)order, (void)filter; }
void sr_complain(const struct sr_order *order, const char *step) { (void)order, (void)step; }

static void send_random_order(int line)
{
    struct {
        struct sr_order order;
        char beyond[16];
    } made;
    union {
        struct cmsghdr header;
        char space[CMSG_SPACE(20 * sizeof(int))];
    } control = {0};
    size_t fds = rand() % 20;

    memset(&made, rand() % 2 ? 'x' : 0, sizeof made);
    for (int n = rand() % 8; n; n--)
        ((char *)&made)[rand() % sizeof made] = rand();
    made.order.data.mount_count = rand() % 8 ? rand() % 12 : -(rand() % 8);
    struct iovec data = {&made, rand() % 8 ? sizeof made.order.data : 1 + rand() % sizeof made};
    control.header = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(fds * sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    struct msghdr message = {.msg_iov = &data,
                             .msg_iovlen = 1,
                             .msg_control = fds ? &control : NULL,
                             .msg_controllen = fds ? control.header.cmsg_len : 0};
    if (sendmsg(line, &message, 0) < 0)
        abort();
}

static int is_taken(int line)
{
    static struct sr_order order;

    if (setjmp(refused))
        return 0;
    receive_order(line, &order);
    for (unsigned i = 0; i < order.data.mount_count; i++)
        if (strlen(order.data.targets[i]) >= sizeof order.data.targets[i])
            abort();
    if (order.cgroup_count < 1 || order.cgroup_count > SR_MAX_CGROUPS)
        abort();
    close_order(&order);
    return 1;
}

int main(int count, char **arguments)
{
    int line[2], taken = 0;

    if (count != 3 || socketpair(AF_UNIX, SOCK_SEQPACKET, 0, line) < 0)
        return 2;
    srand(atoi(arguments[1]));
    for (int left = atoi(arguments[2]); left; left--) {
        send_random_order(line[0]);
        taken += is_taken(line[1]);
        syscall(SYS_close_range, line[1] + 1, ~0u, 0);
    }
    printf("%d of %s orders taken\n", taken, arguments[2]);
    return 0;
}
