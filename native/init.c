/* PID 1 of a sandbox: furnishes the namespaces, starts the job, reaps, and reports the end.
 *
 * It keeps the fork server's uid, so the job can neither signal it nor open its descriptors. */
#include <errno.h>
#include <linux/capability.h>
#include <net/if.h>
#include <poll.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "host.h"
#include "kernel.h"
#include "sandbox.h"

static void join_cgroups(const struct sr_order *order)
{
    /* Writing to cgroup.procs waits for an RCU grace period; writing 0 to tasks does not. */
    for (int i = 0; !order->data.cgroup_v2 && i < order->cgroup_count; i++)
        STEP("join the cgroup", write(order->fds.rest[i], "0", 1));
    STEP("create the cgroup namespace", unshare(CLONE_NEWCGROUP));
}

static int bind_mount(const char *source, const char *target)
{
    return mount(source, target, NULL, MS_BIND, NULL);
}

/* Hides a file of /proc, if this kernel has it. */
static int mask(const char *path)
{
    return bind_mount("/dev/null", path) < 0 && errno != ENOENT ? -1 : 0;
}

static void mount_filesystems(const struct sr_order *order)
{
    const int *mounts = order->fds.rest + order->cgroup_count;

    /* These come first, because one of them may be another /dev. */
    for (unsigned i = 0; i < order->data.mount_count; i++)
        STEP("mount packages or devices", sr_tree_attach(mounts[i], order->data.targets[i]));
    /* One tmpfs holds all that is writable. The last bind covers its root. */
    STEP("mount the tmpfs", sr_tree_attach(order->fds.tmpfs, "/tmp"));
    STEP("mount /work", bind_mount("/tmp/work", "/work"));
    STEP("mount the home directory", bind_mount("/tmp/home", "/home/sandbox"));
    STEP("mount /dev/shm", bind_mount("/tmp/shm", "/dev/shm"));
    STEP("mount /tmp", bind_mount("/tmp/tmp", "/tmp"));
    STEP("mount /proc", mount("proc", "/proc", "proc", MS_NOSUID | MS_NODEV | MS_NOEXEC, NULL));
    STEP("hide /proc/cmdline", mask("/proc/cmdline"));
    STEP("hide /proc/keys", mask("/proc/keys"));
}

static void raise_loopback(const struct sr_order *order)
{
    struct ifreq request = {.ifr_name = "lo", .ifr_flags = IFF_UP | IFF_LOOPBACK | IFF_RUNNING};
    int handle = STEP("open a socket", socket(AF_INET, SOCK_DGRAM, 0));
    STEP("bring up loopback", ioctl(handle, SIOCSIFFLAGS, &request));
    close(handle);
}

/* Reaps until the job process ends, killing it if the API process shuts its end of `report`. */
static int wait_for_job(pid_t job, int report, int signals)
{
    struct pollfd events[] = {{.fd = signals, .events = POLLIN}, {.fd = report, .events = POLLIN}};
    struct signalfd_siginfo delivered;
    int status;

    for (;;) {
        if (poll(events, 2, -1) < 0 && errno != EINTR)
            _exit(1);
        if (events[1].revents) {
            kill(-1, SIGKILL);
            events[1].fd = -1;
        }
        if (events[0].revents && read(signals, &delivered, sizeof delivered) < 0)
            _exit(1);
        for (pid_t ended; (ended = waitpid(-1, &status, WNOHANG | __WALL)) > 0;)
            if (ended == job)
                return status;
    }
}

/* Returns once this is the namespace's only process: every other one descends from it. */
static void kill_the_rest(void)
{
    if (waitpid(-1, NULL, WNOHANG | __WALL) < 0 && errno == ECHILD)
        return;
    kill(-1, SIGKILL);
    while (waitpid(-1, NULL, __WALL) > 0 || errno != ECHILD)
        continue;
}

static _Noreturn void supervise(pid_t job, int report, int signals)
{
    struct sr_report ending = {.wait_status = wait_for_job(job, report, signals)};
    struct pollfd hang_up = {.fd = report};
    struct rusage usage;

    kill_the_rest();
    getrusage(RUSAGE_CHILDREN, &usage);
    ending.largest_rss_kb = usage.ru_maxrss;
    send(report, &ending, sizeof ending, MSG_NOSIGNAL);
    /* Tearing down namespaces is slow. It can wait until the caller has been answered. */
    poll(&hang_up, 1, -1);
    _exit(0);
}

void sr_init(const struct sr_order *order)
{
    sigset_t child_ended;

    join_cgroups(order);
    mount_filesystems(order);
    raise_loopback(order);

    signal(SIGCHLD, SIG_DFL);
    sigemptyset(&child_ended);
    sigaddset(&child_ended, SIGCHLD);
    int signals = STEP("watch for children", signalfd(-1, &child_ended, 0));

    /* The C library's fork, not a bare clone: the job needs its thread id and locks renewed. */
    pid_t job = STEP("fork the job", fork());
    if (job == 0)
        return;

    STEP("drop PID 1's capabilities", sr_drop_capabilities(1u << CAP_KILL));
    STEP("keep the report socket", dup2(order->fds.report, 0));
    STEP("keep the signal descriptor", dup2(signals, 1));
    STEP("close PID 1's descriptors", syscall(SYS_close_range, 2, ~0u, 0));
    supervise(job, 0, 1);
}
