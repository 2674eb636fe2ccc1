"""What a job leaves behind must not mislead or stall the process that collects it."""

import pytest


@pytest.fixture(autouse=True)
def healthy_afterwards(service):
    yield
    service.assert_healthy()


def skipped(job):
    return {entry["path"]: entry["reason"] for entry in job["skipped_outputs"]}


@pytest.mark.parametrize("outputs", [None, ["file", "folder/", "folder/passwd", "kept"]])
def test_links_are_never_followed(service, outputs):
    script = "ln -s /etc/passwd file; ln -s /etc folder; echo x > kept"
    job = service.run(script, interpreter="sh", outputs=outputs)
    assert job["termination"] == "exited"
    assert list(job["output_files"]) == ["kept"]
    assert skipped(job) == {"file": "it is a link", "folder": "it is a link"}
    for path in ("file", "folder/passwd", "../../../etc/passwd", "%2e%2e%2f%2e%2e%2fetc/passwd"):
        assert service.http.get(f"/download/{job['job_id']}/{path}").status_code == 404


def test_fifos_and_sockets_are_not_opened(service):
    job = service.run("import os, socket\nos.mkfifo('a')\nsocket.socket(socket.AF_UNIX).bind('b')")
    assert job["status"] == "completed"
    assert skipped(job) == dict.fromkeys("ab", "it is not a regular file")


def test_huge_sparse_file_is_left_behind(service):
    job = service.run("truncate -s 1T huge; echo x > small", interpreter="sh")
    assert job["status"] == "completed"
    assert list(job["output_files"]) == ["small"]
    assert "storage_mb" in skipped(job)["huge"]


def test_hard_links_do_not_multiply_the_storage(service):
    script = "head -c 2000000 /dev/zero > 0; for n in 1 2 3 4 5; do ln 0 $n; done"
    job = service.run(script, interpreter="sh", storage_mb=5)
    assert list(job["output_files"]) == ["0", "1"]
    assert list(skipped(job)) == ["2", "3", "4", "5"]


def test_very_deep_tree_is_cut_at_the_limit(service):
    job = service.run(
        """
        import os
        for level in range(3000):
            if level in (63, 64, 2999):
                open("f", "w").close()
            os.mkdir("d")
            os.chdir("d")
        """
    )
    assert job["status"] == "completed"
    assert list(job["output_files"]) == ["d/" * 63 + "f"]
    assert all("64 levels" in reason for reason in skipped(job).values())
    assert "d/" * 64 + "f" in skipped(job)


def test_outputs_beyond_the_count_are_reported(service):
    job = service.run("import os\nfor n in range(10_200): os.mknod(str(n))")
    assert len(job["output_files"]) == 10_000
    assert job["skipped_outputs"][-1]["reason"] == "and 100 more"


def test_locked_files_and_folders_are_still_collected(service):
    script = "mkdir d; echo secret > d/f; chmod 000 d/f; chmod 444 d; chmod 000 ."
    job = service.run(script, interpreter="sh")
    assert service.http.get(f"/download/{job['job_id']}/d/f").text == "secret\n"


def test_odd_names_are_served_or_reported(service):
    job = service.run(
        r"""
        for name in (b"line\nbreak", b'quo"te', b"back\\slash", b"\xff"):
            open(name, "w").write("x")
        """
    )
    assert skipped(job) == {"\\xff": "its name is not valid UTF-8"}
    for quoted in ("line%0Abreak", "quo%22te", "back%5Cslash"):
        response = service.http.get(f"/download/{job['job_id']}/{quoted}")
        assert response.text == "x"
        assert response.headers["Content-Disposition"].endswith(quoted)
