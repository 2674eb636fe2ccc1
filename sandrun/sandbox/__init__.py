"""Sandboxes, and the three processes that make them.

In the launcher (root):
    launcher    answers the API process's requests, as defined in `protocol`
    cgroups     the instance's groups and each job's, v1 or v2; `hierarchy` finds their place
    slot        the block of host uids that this instance holds
    servers     each a `forkserver`, in the root filesystem that `rootfs` builds
    images      the filesystems that hold installed packages; `attachments` are a job's own
    seccomp     the allowlist
    kernel      the C helper's calls, raising OSError

In the API process (unprivileged):
    client      sends requests to the launcher
    supply      lends sandboxes, from a `stock` of ready ones for each fork server
    sandbox     runs one `plan` in one sandbox; `meter` reads its cgroup, `walk` its files

In a fork server and its children:
    guest       with native/, which holds the steps of entering a sandbox
"""
