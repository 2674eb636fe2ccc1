"""Jobs that misbehave. Each is bounded by itself too, so that a broken limit harms no host."""

import pytest

from tests.harness import until

FORK_UP_TO_300 = """
    import os, time
    for count in range(300):
        try:
            if os.fork() == 0:
                time.sleep(600)
        except BlockingIOError:
            print(count + 1)
            raise
"""


@pytest.fixture(autouse=True)
def healthy_afterwards(service):
    yield
    service.assert_healthy()


def test_cpu_loop_ends_as_cpu_limit(service):
    job = service.run("print('before')\nwhile True: pass", cpu_seconds=1, timeout=60)
    assert (job["status"], job["termination"]) == ("failed", "cpu_limit")
    assert "cpu_seconds limit of 1 s" in job["error"]
    assert job["execution_metadata"]["cpu_seconds"] >= 1
    assert job["stdout"] == "before\n"


def test_cpu_time_of_children_counts(service):
    script = "(while :; do :; done) & (while :; do :; done) & sleep 60"
    assert service.run(script, interpreter="sh", cpu_seconds=1)["termination"] == "cpu_limit"


def test_sleeper_that_ignores_signals_ends_as_timeout(service):
    job = service.run(
        """
        import signal, time
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        time.sleep(60)
        """,
        timeout=0.5,
    )
    assert job["termination"] == "timeout"
    assert "timeout of 0.5 s" in job["error"]
    assert job["execution_metadata"]["wall_time_ms"] >= 500


def test_stopped_job_ends_as_timeout(service):
    assert service.run("kill -STOP $$", interpreter="sh", timeout=1)["termination"] == "timeout"


def test_memory_hog_ends_as_memory_limit(service):
    job = service.run("hoard = [b'x' * 2**20 for _ in range(300)]", memory_mb=64)
    assert job["termination"] == "memory_limit"
    assert "memory_mb limit of 64 MB" in job["error"]
    assert 60 << 20 < job["execution_metadata"]["memory_peak_bytes"] < 66 << 20


def test_hog_in_a_child_ends_the_whole_job(service):
    script = "python3 -c \"x = b'x' * 300 * 2**20\"; sleep 60"
    assert service.run(script, interpreter="sh", memory_mb=64)["termination"] == "memory_limit"


def test_usual_memory_limit_holds_without_being_asked_for(service):
    assert service.run("x = b'x' * 600 * 2**20", timeout=120)["termination"] == "memory_limit"


def test_files_in_memory_count_as_memory(service):
    job = service.run(
        """
        import os
        file = os.memfd_create("hoard")
        for _ in range(300):
            os.write(file, bytes(2**20))
        """,
        memory_mb=32,
    )
    assert job["termination"] == "memory_limit"


def test_fork_bomb_is_held_to_the_task_limit(service):
    probe = service.run(FORK_UP_TO_300)
    assert probe["stdout"] == "128\n"
    assert probe["termination"] == "exited"
    assert "task limit of 128" in probe["error"]

    # Only now that the limit is known to hold.
    bomb = service.run(
        """
        import os
        while True:
            try:
                os.fork()
            except OSError:
                pass
        """,
        cpu_seconds=6,
    )
    assert bomb["termination"] == "cpu_limit"


@pytest.mark.parametrize("place", ["/work", "/tmp", "/dev/shm", "/home/sandbox"])
def test_disk_filler_is_told_of_the_storage_limit(service, place):
    job = service.run(
        f"open('{place}/fill', 'wb').write(bytes(20 << 20))", storage_mb=5, outputs=[]
    )
    assert job["termination"] == "exited"
    assert "No space left on device" in job["stderr"]
    assert "storage limit of 5 MB" in job["error"]


def test_inode_filler_is_told_of_the_storage_limit(service):
    job = service.run(
        "import os\nfor n in range(40_000): os.mknod(f'/tmp/{n}')", outputs=[], timeout=120
    )
    assert job["termination"] == "exited"
    assert "No space left on device" in job["stderr"]
    assert "25,000 files" in job["error"]


def test_output_flood_is_truncated_and_goes_on(service):
    job = service.run("yes | head -c 30000000; echo finished >&2", interpreter="sh")
    assert (job["status"], job["termination"], job["truncated"]) == ("completed", "exited", True)
    assert job["stdout"] == "y\n" * (5 << 20)
    assert job["stderr"] == "finished\n"


def test_endless_output_ends_as_timeout(service):
    assert service.run("yes >&2", interpreter="sh", timeout=1)["termination"] == "timeout"


@pytest.mark.parametrize(
    ("code", "name", "exit_code"),
    [
        ("import ctypes; ctypes.string_at(0)", "SIGSEGV", 139),
        ("import os; os.abort()", "SIGABRT", 134),
        ("import os; os.kill(os.getpid(), 9)", "SIGKILL", 137),
    ],
)
def test_crash_ends_as_signaled(service, code, name, exit_code):
    job = service.run(code)
    metadata = job["execution_metadata"]
    assert (job["termination"], metadata["signal"]) == ("signaled", name)
    assert metadata["exit_code"] == exit_code
    assert name in job["error"]
    assert job["output_files"] == {}  # no core dump


def test_exit_code_137_is_not_taken_for_a_limit(service):
    job = service.run("raise SystemExit(137)")
    assert (job["termination"], job["execution_metadata"]["signal"]) == ("exited", None)


def test_daemon_left_behind_dies_with_the_job(service):
    job_id = service.begin(
        """
        import os, signal, time
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
        job = os.getpid()
        if os.fork() == 0:
            os.setsid()
            if os.fork() == 0:
                open("/proc/self/comm", "w").write("left-behind")
                time.sleep(100)
            os._exit(0)
        signal.sigwait([signal.SIGUSR1])
        """
    )
    daemon = until(lambda: service.process_named("left-behind"))
    for process in daemon.parent().children():
        process.send_signal(10)
    job = service.end_of(job_id)
    assert (job["status"], job["termination"]) == ("completed", "exited")
    assert not daemon.is_running()


def test_orphans_are_reaped(service):
    script = (
        "for i in $(seq 200); do (true &); done; sleep 1; grep -l zombie /proc/*/status | wc -l"
    )
    assert service.output_of(script, interpreter="sh", cpu_seconds=10) == "0\n"


def test_job_that_closes_its_streams_is_still_waited_for(service):
    job = service.run("exec >&- 2>&-; sleep 0.3; echo late > file; exit 3", interpreter="sh")
    assert job["execution_metadata"]["exit_code"] == 3
    assert list(job["output_files"]) == ["file"]
