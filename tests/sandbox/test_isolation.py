"""What a job can't see or do. Each layer of the sandbox has a test that fails without it."""

import errno
import json
import os
import platform
import socket
import tempfile
from pathlib import Path

import pyseccomp
import pytest

from tests.harness import ROOT, until

NAMESPACES = ("cgroup", "ipc", "mnt", "net", "pid", "user", "uts")
NEIGHBOUR = """
    import ctypes, socket, time
    for place in ("/work", "/tmp", "/dev/shm", "/home/sandbox"):
        open(f"{place}/neighbour", "w").close()
    ctypes.CDLL(None).shmget(4711, 4096, 0o1666)
    listener = socket.create_server(("127.0.0.1", 4711))
    with open("/proc/self/comm", "w") as name:
        name.write("neighbour")
    time.sleep(100)
"""


@pytest.fixture(params=[True, False], ids=["forked", "executed"])
def inside(service, request):
    """Runs Python code, and returns the value that it leaves in `found`."""

    def run(code):
        prelude = "import ctypes, glob, json, os, socket\nlibc = ctypes.CDLL(None, use_errno=True)"
        main = f"{prelude}\nexec(open('probe').read())\nprint(json.dumps(found))"
        files = {"main.py": main, "probe": f"if True:\n {code}"}
        return json.loads(service.output_of(files=files, warm=request.param))

    return run


@pytest.fixture
def neighbour(service):
    job_id = service.begin(NEIGHBOUR)
    process = until(lambda: service.process_named("neighbour"))
    yield process
    assert service.status(job_id)["status"] == "running"
    service.http.delete(f"/jobs/{job_id}")


@pytest.mark.parametrize("directory", ["/tmp", "/var/tmp", "/dev/shm"])
def test_host_canary_file_is_out_of_sight(inside, directory):
    with tempfile.NamedTemporaryFile(dir=directory) as canary:
        os.chmod(canary.name, 0o644)
        paths = [canary.name, f"/proc/self/root/..{canary.name}", f"/proc/1/root{canary.name}"]
        assert inside(f"found = [p for p in {paths} if os.path.exists(p)]") == []


def test_secrets_of_the_service_and_the_host_are_out_of_sight(service, inside):
    paths = [service.home, service.runtime, ROOT / "README.md", "/etc/shadow", "/sys", "/run"]
    assert inside(f"found = [p for p in {list(map(str, paths))} if os.path.exists(p)]") == []
    assert inside("found = [line.split(':')[0] for line in open('/etc/passwd')]") == [
        "sandbox",
        "nobody",
    ]


def test_host_variables_are_out_of_sight(inside):
    seen = inside("found = repr(os.environ) + open('/proc/self/environ').read()")
    assert "PATH" in seen
    assert "CANARY" not in seen
    assert "SANDRUN" not in seen


def test_job_holds_only_its_three_streams(inside):
    code = "found = [fd for fd in range(4096) if libc.fcntl(fd, 1) >= 0]"
    assert inside(code) == [0, 1, 2]


def test_job_cannot_reach_into_pid_1(inside):
    code = """
        found = [libc.kill(1, 9), libc.open(b"/proc/1/fd/0", 0), libc.open(b"/proc/1/mem", 0)]
    """
    assert inside(code) == [-1, -1, -1]


def test_only_the_jobs_own_directories_are_writable(inside):
    code = """
        mounts = [line.split() for line in open("/proc/self/mounts")]
        found = sorted({m[1] for m in mounts if "rw" in m[3].split(",")})
    """
    assert inside(code) == ["/dev/shm", "/home/sandbox", "/proc", "/tmp", "/work"]


def test_devices_are_few_and_harmless(inside):
    assert inside("found = sorted(os.listdir('/dev'))") == [
        *("fd", "full", "null", "random", "shm", "stderr", "stdin", "stdout", "urandom", "zero")
    ]
    assert inside("found = libc.mknod(b'disk', 0o60666, os.makedev(8, 0))") == -1


def test_listeners_on_the_host_are_out_of_reach(inside):
    name = f"\0sandrun-test-{os.getpid()}"
    with socket.create_server(("127.0.0.1", 0)) as tcp, socket.socket(socket.AF_UNIX) as abstract:
        abstract.bind(name)
        abstract.listen()
        code = f"""
            found = [
                socket.socket().connect_ex({tcp.getsockname()}),
                socket.socket(socket.AF_UNIX).connect_ex({name!r}),
            ]
        """
        assert inside(code) == [errno.ECONNREFUSED, errno.ECONNREFUSED]


def test_no_interface_but_loopback_has_a_route(inside):
    code = "found = [line.split()[0] for line in open('/proc/net/route')][1:]"
    assert inside(code) == []


def test_another_job_is_out_of_sight_and_reach(inside, neighbour):
    code = f"""
        found = {{
            "processes": sorted(int(name) for name in os.listdir("/proc") if name.isdigit()),
            "files": glob.glob("/*/neighbour") + glob.glob("/*/*/neighbour"),
            "memory": libc.shmget(4711, 0, 0),
            "port": socket.socket().connect_ex(("127.0.0.1", 4711)),
            "signal": libc.kill({neighbour.pid}, 0),
        }}
    """
    assert inside(code) == {
        "processes": [1, 2],
        "files": [],
        "memory": -1,
        "port": errno.ECONNREFUSED,
        "signal": -1,
    }


def test_signalling_everyone_reaches_no_other_job(service, inside, neighbour):
    assert inside("found = os.getpid()") == 2  # so the signal stays in a namespace
    inside("found = libc.kill(-1, 9)")
    assert neighbour.is_running()


def test_live_jobs_share_no_namespace_uid_or_cgroup(service, neighbour):
    job_id = service.begin(NEIGHBOUR.replace('write("neighbour")', 'write("second")'))
    second = until(lambda: service.process_named("second"))
    processes = (neighbour, second, service.fork_server(), service.api_process())
    for kind in NAMESPACES:
        own = [os.readlink(f"/proc/{process.pid}/ns/{kind}") for process in processes]
        assert own[0] not in own[1:], kind
    uids = [process.uids().real for process in processes]
    assert len(set(uids)) == 4
    assert min(uids) >= 1_900_000_000
    assert len({Path(f"/proc/{process.pid}/cgroup").read_text() for process in processes}) == 4
    service.http.delete(f"/jobs/{job_id}")


def test_job_has_no_privileges(inside):
    status = inside("found = dict(line.split(':', 1) for line in open('/proc/self/status'))")
    for capabilities in ("CapInh", "CapPrm", "CapEff", "CapBnd", "CapAmb"):
        assert int(status[capabilities], 16) == 0
    assert [status[key].strip() for key in ("NoNewPrivs", "Seccomp", "Groups")] == ["1", "2", ""]
    assert inside("found = libc.setuid(0)") == -1


def test_host_names_are_out_of_sight(inside):
    code = """
        paths = {line.strip().rpartition(":")[2] for line in open("/proc/self/cgroup")}
        found = [socket.gethostname(), open("/proc/cmdline").read(), *paths]
    """
    assert inside(code) == ["sandbox", "", "/"]


def test_nothing_of_one_job_is_left_for_the_next(service):
    code = """
        import json, os
        print(os.listdir("/tmp"), hasattr(json, "mark"), "MARK" in os.environ)
        open("/tmp/mark", "w").close()
        json.mark = os.environ["MARK"] = "x"
    """
    assert {service.output_of(code) for _ in range(8)} == {"[] False False\n"}


# Without the filter, most of these would succeed or fail with another error than EPERM.
REFUSED_CALLS = {
    "add_key": (0, 0, 0, 0, 0),
    "bpf": (-1, 0, 0),
    "clone": (0x10000000 | 0x200, 0, 0, 0, 0),  # CLONE_NEWUSER, in a form that can't succeed
    "finit_module": (-1, 0, 0),
    "io_uring_setup": (0, 0),
    "keyctl": (-1, 0, 0),
    "mount": (0, 0, 0, 0, 0),
    "perf_event_open": (0, 0, 0, 0, 0),
    "process_vm_readv": (0, 0, 0, 0, 0, 0),
    "ptrace": (3, 99999, 0, 0),
    "setns": (-1, 0),
    "unshare": (0,),
    "userfaultfd": (1,),
}


def errors_of(inside, calls):
    numbered = {
        name: (
            pyseccomp.resolve_syscall(pyseccomp.Arch.NATIVE, name.split()[0]),
            *map(int, arguments),
        )
        for name, arguments in calls.items()
    }
    return inside(
        f"found = {{name: ctypes.get_errno() if libc.syscall(*map(ctypes.c_long, call)) < 0 else 0"
        f" for name, call in {numbered}.items()}}"
    )


def test_refused_calls_get_eperm(inside):
    assert errors_of(inside, REFUSED_CALLS) == dict.fromkeys(REFUSED_CALLS, errno.EPERM)


def test_unusual_sockets_are_refused(inside):
    calls = {
        "socket packet": (socket.AF_PACKET, socket.SOCK_DGRAM, 0),
        "socket alg": (socket.AF_ALG, socket.SOCK_SEQPACKET, 0),
        "socket vsock": (socket.AF_VSOCK, socket.SOCK_STREAM, 0),
        "socket vsock, with high bits": (1 << 32 | socket.AF_VSOCK, socket.SOCK_STREAM, 0),
    }
    assert errors_of(inside, calls) == dict.fromkeys(calls, errno.EPERM)
    calls = {
        "socket netfilter": (socket.AF_NETLINK, socket.SOCK_RAW, 12),
        "socket sctp": (socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_SCTP),
    }
    assert errors_of(inside, calls) == dict.fromkeys(calls, errno.ENOSYS)


def test_unlisted_calls_get_enosys(inside):
    calls = {"clone3": (0, 0), "name_to_handle_at": (0, 0, 0, 0, 0), "vmsplice": (-1, 0, 0, 0)}
    assert errors_of(inside, calls) == dict.fromkeys(calls, errno.ENOSYS)


# Only x86-64 lets a 64-bit process enter the kernel through another ABI.
FOREIGN_CALLS = {"x86_64": ["b827000040 0f05 c3"]}  # getpid as x32


@pytest.mark.parametrize("machine_code", FOREIGN_CALLS.get(platform.machine(), []))
def test_call_through_a_foreign_abi_is_fatal(service, machine_code):
    job = service.run(
        f"""
        import ctypes, mmap
        page = mmap.mmap(-1, 4096, prot=7)
        page.write(bytes.fromhex("{machine_code}"))
        ctypes.CFUNCTYPE(ctypes.c_long)(ctypes.addressof(ctypes.c_char.from_buffer(page)))()
        """
    )
    assert job["execution_metadata"]["signal"] == "SIGSYS"
