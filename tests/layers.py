"""`make test-layers`: shows that the tests would notice the loss of any one layer.

For each layer, a copy of the checkout is built without it, and the test that guards it must then
fail by an assertion. The copy has no trial job, which would otherwise refuse to start at all.
Only tests whose jobs are bounded by themselves are used.

No-new-privs and the mount and PID namespaces aren't listed: without them no sandbox comes up.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from tests.harness import ROOT

SERVER, INIT, JOB = "native/forkserver.c", "native/init.c", "native/job.c"
CGROUPS, LAUNCHER = "sandrun/sandbox/cgroups.py", "sandrun/sandbox/launcher.py"
NO_TRIAL = ("sandrun/service/trial.py", "printed != _EXPECTED", "False")
SHARED = "test_live_jobs_share_no_namespace_uid_or_cgroup"

# The layer: the test, then each change as (file, text, replacement).
LAYERS = {
    "seccomp": (
        "test_refused_calls_get_eperm",
        (JOB, "syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, filter)", "!filter"),
    ),
    "capability drop": ("test_job_has_no_privileges", (JOB, "sr_drop_capabilities(0)", "0")),
    "own uid": (SHARED, ("sandrun/sandbox/slot.py", "self._free.popleft()", "1")),
    "network namespace": (
        "test_another_job_is_out_of_sight_and_reach",
        (SERVER, " | CLONE_NEWNET", ""),
        (INIT, "ioctl(handle, SIOCSIFFLAGS, &request)", "!&request"),
    ),
    "IPC namespace": (
        "test_another_job_is_out_of_sight_and_reach",
        (SERVER, " | CLONE_NEWIPC", ""),
    ),
    "UTS namespace": (SHARED, (SERVER, " | CLONE_NEWUTS", "")),
    "cgroup namespace": (
        "test_host_names_are_out_of_sight",
        (INIT, "unshare(CLONE_NEWCGROUP)", "0"),
    ),
    "own /proc": (
        "test_another_job_is_out_of_sight_and_reach",
        (INIT, 'mount("proc", "/proc", "proc", MS_NOSUID | MS_NODEV | MS_NOEXEC, NULL)', "0"),
    ),
    "made-up root": (
        "test_secrets_of_the_service_and_the_host_are_out_of_sight",
        ("sandrun/sandbox/rootfs.py", '"alternatives",', '"alternatives", "shadow",'),
    ),
    "read-only runtime": (
        "test_only_the_jobs_own_directories_are_writable",
        ("sandrun/sandbox/rootfs.py", "kernel.READ_ONLY", "kernel.WRITABLE"),
    ),
    "clean variables": (
        "test_host_variables_are_out_of_sight",
        ("sandrun/sandbox/forkserver.py", "runtime.variables", "os.environ | runtime.variables"),
    ),
    "closed descriptors": (
        "test_job_holds_only_its_three_streams",
        (JOB, "syscall(SYS_close_range, SR_START_FD + 1, ~0u, 0)", "0"),
    ),
    "memory limit": (
        "test_memory_hog_ends_as_memory_limit",
        (CGROUPS, "memory = memory_mb * MB", "memory = 1024 * MB"),
    ),
    "task limit": ("test_fork_bomb_is_held_to_the_task_limit", (CGROUPS, "tasks + 1", "400")),
    "tmpfs size": (
        "test_disk_filler_is_told_of_the_storage_limit",
        (LAUNCHER, "size.storage_mb * MB", "100 * MB"),
    ),
    "inode limit": (
        "test_inode_filler_is_told_of_the_storage_limit",
        (LAUNCHER, "protocol.INODES", "100_000"),
    ),
    "no link followed": (
        "test_links_are_never_followed",
        ("sandrun/sandbox/walk.py", "os.O_PATH | os.O_NOFOLLOW", "os.O_PATH"),
    ),
}
BUILD = f"""
    {sys.executable} -c "from native.build import builder; builder.emit_c_code('glue.c')"
    gcc -w -O1 -shared -fPIC -D_GNU_SOURCE -Inative -I{sysconfig.get_path("include")} \
        glue.c native/*.c -o sandrun/sandbox/_native.abi3.so
"""


def is_noticed(test, *changes):
    with tempfile.TemporaryDirectory() as copy:
        for name in ("native", "sandrun", "tests"):
            shutil.copytree(ROOT / name, Path(copy, name))
        shutil.copy(ROOT / "pyproject.toml", copy)
        for name, text, replacement in (*changes, NO_TRIAL):
            source = Path(copy, name).read_text()
            assert text in source, f"{name} no longer holds {text}"
            Path(copy, name).write_text(source.replace(text, replacement))
        options = {"cwd": copy, "env": os.environ | {"PYTHONPATH": copy}}
        if any(name.startswith("native") for name, _, _ in changes):
            subprocess.run(["sh", "-ec", BUILD], check=True, stdout=subprocess.DEVNULL, **options)
        pytest = [sys.executable, "-m", "pytest", "-qx", "--tb=short", "tests/sandbox", "-k", test]
        result = subprocess.run(pytest, capture_output=True, text=True, **options)
    # A job that doesn't run at all fails inside the harness, and shows nothing.
    noticed = (
        " 1 failed" in f" {result.stdout.splitlines()[-1]}" and "harness.py" not in result.stdout
    )
    if not noticed:
        print(result.stdout)
    return noticed


def main():
    unnoticed = []
    for layer in sys.argv[1:] or LAYERS:
        if is_noticed(*LAYERS[layer]):
            print(f"without {layer}: {LAYERS[layer][0]} fails", flush=True)
        else:
            unnoticed.append(layer)
    if unnoticed:
        sys.exit(f"no test noticed the loss of: {', '.join(unnoticed)}")


if __name__ == "__main__":
    main()
