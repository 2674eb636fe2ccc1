/* The making of a sandbox: fork server (forkserver.c) -> PID 1 (init.c) -> job (job.c). */
#pragma once

#include <linux/filter.h>
#include <stdint.h>
#include <sys/types.h>

#define SR_MAX_CGROUPS 4
#define SR_MAX_MOUNTS 6
#define SR_START_FD 3     /* where a ready job process finds its start socket */
#define SR_GATE_PORT 3128 /* its twin is in sandrun/sandbox/runtime.py */

/* The launcher's order for one sandbox. Its twin is in sandrun/sandbox/forkserver.py. */
struct sr_order {
    struct {
        uint32_t uid;       /* of the job, in the fork server's user namespace */
        uint32_t cgroup_v2; /* the cgroup is a v2 directory, not a few v1 `tasks` files */
        uint32_t mount_count;
        char targets[SR_MAX_MOUNTS][64]; /* of the mounts, each ending in a NUL */
    } data;
    struct {
        int report; /* PID 1 tells the API process how the job ended */
        int start;  /* the job process says that it is ready, and is told what to run */
        int out, err;
        int tmpfs;
        int rest[SR_MAX_CGROUPS + SR_MAX_MOUNTS]; /* the cgroups, then the mounts */
    } fds;
    int cgroup_count;
};

/* PID 1's one message. Its twin is in sandrun/sandbox/sandbox.py. */
struct sr_report {
    int64_t wait_status;
    int64_t largest_rss_kb;
};

/* Makes a sandbox for each order on `launcher`. Returns only in a job process, fully confined. */
void sr_serve(int launcher, const struct sock_fprog *filter);

/* Runs as PID 1 of the new namespaces. Returns only in the child that becomes the job. */
void sr_init(const struct sr_order *order);

/* Takes from the calling process all that a job must not have, and announces it as ready. */
void sr_confine(const struct sr_order *order, const struct sock_fprog *filter);

/* Listens on the sandbox's loopback, and gives the listener away through the start socket. */
int sr_open_gate(void);

/* Sends the name of a failed step, with errno's text, on the start socket. */
void sr_complain(const struct sr_order *order, const char *step);

/* Returns `result` unless it is negative; then complains and exits. */
long sr_step(const struct sr_order *order, const char *step, long result);

/* Gives up, for good, every capability outside the mask `keep`. */
int sr_drop_capabilities(uint32_t keep);

/* Inside a function that has `order`: a sandbox is entered wholly or not at all. */
#define STEP(name, call) sr_step(order, name, call)
