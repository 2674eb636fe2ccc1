/* The steps that turn PID 1's child into a job process. None of the job's data is here yet. */
#include <grp.h>
#include <linux/seccomp.h>
#include <netinet/in.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#include "kernel.h"
#include "sandbox.h"

#define VISIBLE_ID 1000 /* the `sandbox` user of the made-up /etc/passwd */

static int write_file(const char *path, const char *text)
{
    int file = open(path, O_WRONLY);
    if (file < 0 || write(file, text, strlen(text)) < 0)
        return -1;
    return close(file);
}

static void become_job_user(const struct sr_order *order)
{
    uid_t id = order->data.uid;
    char map[32];

    STEP("set the gid", setresgid(id, id, id));
    STEP("set the uid", setresuid(id, id, id));
    /* A change of uid takes /proc/self away from its process; /dev/stdin and /dev/fd need it. */
    STEP("own /proc/self", prctl(PR_SET_DUMPABLE, 1, 0, 0, 0));
    STEP("volunteer for the OOM killer", write_file("/proc/self/oom_score_adj", "1000"));

    /* In a user namespace of its own every job has the same uid, whatever its uid on the host. */
    snprintf(map, sizeof map, "%d %u 1", VISIBLE_ID, id);
    STEP("create the user namespace", unshare(CLONE_NEWUSER));
    STEP("freeze the groups", write_file("/proc/self/setgroups", "deny"));
    STEP("map the gid", write_file("/proc/self/gid_map", map));
    STEP("map the uid", write_file("/proc/self/uid_map", map));
    STEP("drop the capabilities", sr_drop_capabilities(0));
}

/* Sends "ready" and a descriptor to the API process. */
static int announce(int fd)
{
    union {
        struct cmsghdr header;
        char space[CMSG_SPACE(sizeof fd)];
    } control = {.header = {.cmsg_len = CMSG_LEN(sizeof fd),
                            .cmsg_level = SOL_SOCKET,
                            .cmsg_type = SCM_RIGHTS}};
    struct iovec text = {"ready", 5};
    struct msghdr message = {
        .msg_iov = &text, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};

    memcpy(CMSG_DATA(&control.header), &fd, sizeof fd);
    return sendmsg(SR_START_FD, &message, MSG_NOSIGNAL);
}

int sr_open_gate(void)
{
    struct sockaddr_in address = {.sin_family = AF_INET,
                                  .sin_port = htons(SR_GATE_PORT),
                                  .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int gate = socket(AF_INET, SOCK_STREAM, 0);

    if (gate < 0 || bind(gate, (struct sockaddr *)&address, sizeof address) < 0 ||
        listen(gate, 128) < 0 || announce(gate) < 0)
        return -1;
    return close(gate);
}

void sr_confine(const struct sr_order *given, const struct sock_fprog *filter)
{
    struct sr_order own = *given, *order = &own;
    sigset_t none;

    STEP("start a session", setsid());
    become_job_user(order);
    STEP("enter /work", chdir("/work"));

    STEP("connect stdout", dup2(order->fds.out, STDOUT_FILENO));
    STEP("connect stderr", dup2(order->fds.err, STDERR_FILENO));
    order->fds.start = STEP("keep the start socket", dup2(order->fds.start, SR_START_FD));
    STEP("close the other descriptors", syscall(SYS_close_range, SR_START_FD + 1, ~0u, 0));
    int init = STEP("open a pidfd", syscall(SYS_pidfd_open, 1, 0));

    STEP("load the seccomp filter", syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, filter));

    sigemptyset(&none);
    STEP("unblock signals", sigprocmask(SIG_SETMASK, &none, NULL));
    /* By PID 1's pidfd the API process can tell when all is gone. */
    STEP("announce the sandbox", announce(init));
    close(init);
}
