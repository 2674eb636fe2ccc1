"""The system calls that a job may make, compiled to BPF.

A call that is listed nowhere gets ENOSYS, so that a runtime which tries a newer call falls back
on an older one. A name that this architecture lacks is passed over.
"""

import errno
import os
import resource
import socket
from collections.abc import Iterator

import pyseccomp
from pyseccomp import ALLOW, EQ, ERRNO, MASKED_EQ, NE, Arg

ALLOWED = {
    "files": """
        access chdir chmod chown close close_range copy_file_range creat dup dup2 dup3 faccessat
        faccessat2 fadvise64 fallocate fchdir fchmod fchmodat fchmodat2 fchown fchownat fcntl
        fdatasync flock fstat fstatfs fsync ftruncate futimesat getcwd getdents getdents64 ioctl
        lchown link linkat lseek lstat memfd_create mkdir mkdirat mknod mknodat newfstatat open
        openat openat2 pipe pipe2 pread64 preadv preadv2 pwrite64 pwritev pwritev2 read readahead
        readlink readlinkat readv rename renameat renameat2 rmdir sendfile splice stat statfs statx
        symlink symlinkat sync_file_range tee truncate umask unlink unlinkat utime utimensat utimes
        write writev
    """,
    "extended attributes": """
        fgetxattr flistxattr fremovexattr fsetxattr getxattr lgetxattr listxattr llistxattr
        lremovexattr lsetxattr removexattr setxattr
    """,
    "memory": """
        brk get_mempolicy madvise mbind membarrier mincore mlock mlock2 mlockall mmap mprotect
        mremap msync munlock munlockall munmap pkey_alloc pkey_free pkey_mprotect set_mempolicy
    """,
    "processes": """
        arch_prctl execve execveat exit exit_group fork futex futex_waitv get_robust_list getpgid
        getpgrp getpid getppid getrlimit getrusage getsid gettid pidfd_open prctl restart_syscall
        rseq set_robust_list set_tid_address setpgid setsid vfork wait4 waitid
    """,
    "identity": """
        capget capset getegid geteuid getgid getgroups getresgid getresuid getuid setfsgid setfsuid
        setgid setgroups setregid setresgid setresuid setreuid setuid
    """,
    "further confinement": """
        landlock_add_rule landlock_create_ruleset landlock_restrict_self seccomp
    """,
    "scheduling": """
        getcpu getpriority ioprio_get sched_get_priority_max sched_get_priority_min
        sched_getaffinity sched_getattr sched_getparam sched_getscheduler sched_rr_get_interval
        sched_setaffinity sched_setparam sched_setscheduler sched_yield setpriority
    """,
    "signals": """
        kill pause pidfd_send_signal rt_sigaction rt_sigpending rt_sigprocmask rt_sigqueueinfo
        rt_sigreturn rt_sigsuspend rt_sigtimedwait rt_tgsigqueueinfo sigaltstack signalfd signalfd4
        tgkill tkill
    """,
    "time": """
        alarm clock_getres clock_gettime clock_nanosleep getitimer gettimeofday nanosleep setitimer
        time timer_create timer_delete timer_getoverrun timer_gettime timer_settime timerfd_create
        timerfd_gettime timerfd_settime times
    """,
    "waiting": """
        epoll_create epoll_create1 epoll_ctl epoll_pwait epoll_pwait2 epoll_wait eventfd eventfd2
        inotify_add_watch inotify_init inotify_init1 inotify_rm_watch poll ppoll pselect6 select
    """,
    "sockets": """
        accept accept4 bind connect getpeername getsockname getsockopt listen recvfrom recvmmsg
        recvmsg sendmmsg sendmsg sendto setsockopt shutdown
    """,
    "System V IPC": """
        msgctl msgget msgrcv msgsnd semctl semget semop semtimedop shmat shmctl shmdt shmget
    """,
    "the machine": "getrandom sysinfo uname",
}

# These would get ENOSYS anyway. EPERM tells the programmer that the refusal is meant.
REFUSED = """
    acct add_key bpf chroot clock_settime delete_module fanotify_init finit_module fsconfig fsmount
    fsopen fspick init_module io_uring_enter io_uring_register io_uring_setup ioperm iopl kcmp
    kexec_file_load kexec_load keyctl mount mount_setattr move_mount open_by_handle_at open_tree
    perf_event_open pidfd_getfd pivot_root process_vm_readv process_vm_writev ptrace quotactl reboot
    request_key setdomainname sethostname setns settimeofday swapoff swapon syslog umount2 unshare
    userfaultfd
"""

# They succeed and do nothing: a job has no disk to flush, and mustn't flush the host's.
IGNORED = "sync syncfs"

# CLONE_NEW{NS, CGROUP, UTS, IPC, USER, PID, NET}. clone3 keeps its flags where a filter can't
# read them, so it is left to ENOSYS, on which the C library uses clone.
_NAMESPACE_FLAGS = [1 << 17, *(1 << bit for bit in range(25, 31))]
_PERSONALITIES = (0, 0x0040000, 0xFFFFFFFF)  # Linux; without address randomisation; a query
_SOCKET_FAMILIES = 64
_RESOURCES = 16

Rule = tuple[int, str, list[Arg]]


def _int_is(position: int, value: int) -> Arg:
    # The kernel ignores the upper half of an int's register, so the filter must as well.
    return Arg(position, MASKED_EQ, 0xFFFFFFFF, value)


def _socket_rules() -> Iterator[Rule]:
    internet = (socket.AF_INET, socket.AF_INET6)
    transports = {socket.SOCK_STREAM: socket.IPPROTO_TCP, socket.SOCK_DGRAM: socket.IPPROTO_UDP}
    yield ALLOW, "socket", [_int_is(0, socket.AF_UNIX)]
    yield ALLOW, "socketpair", [_int_is(0, socket.AF_UNIX)]
    # getaddrinfo and getifaddrs ask the routing socket which addresses exist.
    yield ALLOW, "socket", [_int_is(0, socket.AF_NETLINK), _int_is(2, socket.NETLINK_ROUTE)]
    for family in internet:
        for kind, transport in transports.items():
            for protocol in (0, transport):
                of_kind = Arg(1, MASKED_EQ, 0xF, kind)
                yield ALLOW, "socket", [_int_is(0, family), of_kind, _int_is(2, protocol)]
    for other in set(range(_SOCKET_FAMILIES)) - {socket.AF_UNIX, socket.AF_NETLINK, *internet}:
        yield ERRNO(errno.EPERM), "socket", [_int_is(0, other)]


def _limit_rules() -> Iterator[Rule]:
    """Keeps the core limit at 1, the one value at which the kernel starts no dump handler."""
    for kind in range(_RESOURCES):
        if kind != resource.RLIMIT_CORE:
            yield ALLOW, "setrlimit", [_int_is(0, kind)]
            yield ALLOW, "prlimit64", [_int_is(1, kind)]
    core = _int_is(1, resource.RLIMIT_CORE)
    yield ALLOW, "prlimit64", [core, Arg(2, EQ, 0)]
    yield ERRNO(0), "prlimit64", [core, Arg(2, NE, 0)]
    yield ERRNO(0), "setrlimit", [_int_is(0, resource.RLIMIT_CORE)]


def _rules() -> Iterator[Rule]:
    plain = {ALLOW: " ".join(ALLOWED.values()), ERRNO(errno.EPERM): REFUSED, ERRNO(0): IGNORED}
    for action, names in plain.items():
        for name in names.split():
            yield action, name, []
    yield ALLOW, "clone", [Arg(0, MASKED_EQ, sum(_NAMESPACE_FLAGS), 0)]
    for flag in _NAMESPACE_FLAGS:
        yield ERRNO(errno.EPERM), "clone", [Arg(0, MASKED_EQ, flag, flag)]
    for personality in _PERSONALITIES:
        yield ALLOW, "personality", [_int_is(0, personality)]
    yield from _socket_rules()
    yield from _limit_rules()


def compile_filter() -> bytes:
    """Returns the allowlist as a BPF program. A call through a foreign ABI kills its process."""
    program = pyseccomp.SyscallFilter(ERRNO(errno.ENOSYS))
    program.set_attr(pyseccomp.Attr.ACT_BADARCH, pyseccomp.KILL_PROCESS)
    program.set_attr(pyseccomp.Attr.CTL_OPTIMIZE, 2)  # a binary tree, not a list
    for action, name, conditions in _rules():
        if pyseccomp.resolve_syscall(pyseccomp.Arch.NATIVE, name) >= 0:
            program.add_rule(action, name, *conditions)
    with open(os.memfd_create("seccomp"), "w+b") as exported:
        program.export_bpf(exported)
        exported.seek(0)
        return exported.read()
