/* The fork server's loop. It never touches the interpreter, so every child starts out alike. */
#include <errno.h>
#include <linux/sched.h>
#include <signal.h>
#include <stddef.h>
#include <string.h>
#include <sys/socket.h>

#include "kernel.h"
#include "sandbox.h"

#define FIXED_FDS (offsetof(__typeof__(((struct sr_order *)0)->fds), rest) / sizeof(int))

/* Waits for the next order. Exits when the launcher has gone or makes no sense. */
static void receive_order(int launcher, struct sr_order *order)
{
    union {
        struct cmsghdr header;
        char space[CMSG_SPACE(sizeof order->fds)];
    } control = {0};
    struct iovec data = {&order->data, sizeof order->data};
    struct msghdr message = {.msg_iov = &data,
                             .msg_iovlen = 1,
                             .msg_control = &control,
                             .msg_controllen = CMSG_LEN(sizeof order->fds)};

    if (recvmsg(launcher, &message, MSG_CMSG_CLOEXEC) != sizeof order->data ||
        message.msg_flags & (MSG_TRUNC | MSG_CTRUNC) || control.header.cmsg_type != SCM_RIGHTS)
        _exit(1);
    size_t count = (control.header.cmsg_len - CMSG_LEN(0)) / sizeof(int);
    if (count <= FIXED_FDS + order->data.mount_count || count * sizeof(int) > sizeof order->fds)
        _exit(1);
    if (order->data.mount_count > SR_MAX_MOUNTS ||
        count - FIXED_FDS - order->data.mount_count > SR_MAX_CGROUPS)
        _exit(1);
    for (unsigned i = 0; i < order->data.mount_count; i++)
        if (!memchr(order->data.targets[i], 0, sizeof order->data.targets[i]))
            _exit(1);
    memcpy(&order->fds, CMSG_DATA(&control.header), count * sizeof(int));
    order->cgroup_count = count - FIXED_FDS - order->data.mount_count;
}

static void close_order(const struct sr_order *order)
{
    close(order->fds.report);
    close(order->fds.start);
    close(order->fds.out);
    close(order->fds.err);
    close(order->fds.tmpfs);
    for (unsigned i = 0; i < order->cgroup_count + order->data.mount_count; i++)
        close(order->fds.rest[i]);
}

static pid_t clone_init(const struct sr_order *order)
{
    struct clone_args arguments = {
        .flags = CLONE_NEWNS | CLONE_NEWPID | CLONE_NEWNET | CLONE_NEWIPC | CLONE_NEWUTS,
        .exit_signal = SIGCHLD,
    };
    /* Moving into a v2 group later would wait for an RCU grace period; being born there won't. */
    if (order->data.cgroup_v2) {
        arguments.flags |= CLONE_INTO_CGROUP;
        arguments.cgroup = order->fds.rest[0];
    }
    return syscall(SYS_clone3, &arguments, sizeof arguments);
}

void sr_serve(int launcher, const struct sock_fprog *filter)
{
    struct sr_order order;
    sigset_t all;

    /* No handler of the interpreter may run here or in PID 1. The job process unblocks them. */
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, NULL);
    signal(SIGCHLD, SIG_IGN); /* the kernel reaps */

    for (;;) {
        receive_order(launcher, &order);
        pid_t init = clone_init(&order);
        if (init == 0)
            break;
        if (init < 0)
            sr_complain(&order, "create the namespaces");
        close_order(&order);
    }
    close(launcher);
    sr_init(&order);
    sr_confine(&order, filter);
}
