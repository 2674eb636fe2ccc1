import hashlib
import io
import sqlite3
import tarfile

import pytest

from tests.harness import refusal

MAKE_FILES = """
    mkdir -p images/small __pycache__
    printf 0123456789 > result.txt; printf png > images/a.png; printf tiny > images/small/é.png
    printf '<script>' > page.html; : > empty; : > __pycache__/x.pyc; chmod +x empty
"""
ALL = ["empty", "images/a.png", "images/small/é.png", "page.html", "result.txt"]


@pytest.fixture(scope="module")
def job(service):
    return service.run(MAKE_FILES, interpreter="sh")


def members(response):
    assert response.headers["Content-Type"] == "application/gzip"
    with tarfile.open(fileobj=io.BytesIO(response.content), mode="r:gz") as tar:
        return {member.name: (tar.extractfile(member).read(), member.mode) for member in tar}


def test_status_and_listing_describe_the_files(service, job):
    result = {
        "path": "result.txt",
        "size_bytes": 10,
        "sha256_hash": hashlib.sha256(b"0123456789").hexdigest(),
        "type": "file",
    }
    assert job["output_files"]["result.txt"] == result
    listing = service.http.get(f"/outputs/{job['job_id']}").json()
    assert listing["files"] == list(job["output_files"]) == ALL
    folder = {"path": "images/", "type": "directory", "files": ["a.png", "small/é.png"]}
    assert [folder, result] == listing["outputs"][1::2]


@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        ([], []),
        (["*.png"], []),
        (["*.txt", "page.???l"], ["page.html", "result.txt"]),
        (["**/*.png"], ["images/a.png", "images/small/é.png"]),
        (["images/*.png"], ["images/a.png"]),
        (["./images/"], ["images/a.png", "images/small/é.png"]),
        (["images/**/small"], ["images/small/é.png"]),
        (["run.sh", "missing"], ["run.sh"]),
        (["**"], [*ALL, "run.sh"]),
        (["__pycache__/"], ["__pycache__/x.pyc"]),
    ],
)
def test_patterns_choose_the_outputs(service, patterns, expected):
    job = service.run(MAKE_FILES, interpreter="sh", outputs=patterns)
    assert list(job["output_files"]) == expected


def test_input_changed_through_a_mapping_is_an_output(service):
    code = "import mmap\nwith open('a', 'r+b') as file: mmap.mmap(file.fileno(), 0)[0] = 33"
    assert list(service.run(code, files={"a": "x", "b": "x"})["output_files"]) == ["a"]


def test_job_that_hit_a_limit_keeps_its_outputs(service):
    job = service.run("echo partial > f; sleep 60", interpreter="sh", timeout=1)
    assert service.http.get(f"/download/{job['job_id']}/f").text == "partial\n"


@pytest.mark.parametrize("route", ["download", "outputs"])
def test_file_comes_as_an_inert_attachment(service, job, route):
    response = service.http.get(f"/{route}/{job['job_id']}/page.html")
    assert response.text == "<script>"
    assert response.headers["Content-Type"] == "text/html"
    assert response.headers["Content-Disposition"] == 'attachment; filename="page.html"'
    assert response.headers["X-Content-Type-Options"] == "nosniff"
    empty = service.http.get(f"/{route}/{job['job_id']}/empty")
    assert (empty.content, empty.headers["Content-Type"]) == (b"", "application/octet-stream")


@pytest.mark.parametrize(
    ("headers", "status", "text", "content_range"),
    [
        ({"Range": "bytes=2-4"}, 206, "234", "bytes 2-4/10"),
        ({"Range": "bytes=7-"}, 206, "789", "bytes 7-9/10"),
        ({"Range": "bytes=-2"}, 206, "89", "bytes 8-9/10"),
        ({"Range": "bytes=-20"}, 206, "0123456789", "bytes 0-9/10"),
        ({"Range": "bytes=8-99"}, 206, "89", "bytes 8-9/10"),
        ({"Range": "bytes=10-"}, 416, None, "bytes */10"),
        ({"Range": "bytes=0-1,4-5"}, 200, "0123456789", None),
        ({"Range": "nonsense"}, 200, "0123456789", None),
        ({"Range": "bytes=2-4", "If-Range": '"other"'}, 200, "0123456789", None),
    ],
)
def test_ranges(service, job, headers, status, text, content_range):
    response = service.http.get(f"/download/{job['job_id']}/result.txt", headers=headers)
    assert (response.status_code, response.headers.get("Content-Range")) == (status, content_range)
    assert text in (None, response.text)


def test_folders_come_as_tar_gz(service, job):
    everything = members(service.http.get(f"/download/{job['job_id']}"))
    assert list(everything) == ALL
    assert (everything["empty"], everything["result.txt"]) == ((b"", 0o755), (b"0123456789", 0o644))
    for folder in ("images", "images/"):
        assert list(members(service.http.get(f"/download/{job['job_id']}/{folder}"))) == ALL[1:3]


def test_large_file_arrives_whole(service):
    job = service.run("head -c 5000000 /dev/urandom > big", interpreter="sh")
    plain = service.http.get(f"/download/{job['job_id']}/big").content
    assert hashlib.sha256(plain).hexdigest() == job["output_files"]["big"]["sha256_hash"]
    assert members(service.http.get(f"/download/{job['job_id']}"))["big"][0] == plain


def test_missing_output_and_unfinished_job_are_told_apart(service, job):
    assert "no output imag" in refusal(service.http.get(f"/download/{job['job_id']}/imag"), 404)
    job_id = service.begin("sleep 60", interpreter="sh")
    assert service.http.get(f"/outputs/{job_id}").json()["outputs"] == []
    for path in (f"/download/{job_id}/x", f"/receipt/{job_id}"):
        assert "the job is still" in refusal(service.http.get(path), 409)
    service.http.delete(f"/jobs/{job_id}")


def test_only_whole_downloads_bring_the_erasure_forward(start_service):
    own = start_service()
    whole, partly = (own.run("echo 12 > a; echo 34 > b", interpreter="sh")["job_id"] for _ in "12")
    own.http.get(f"/download/{whole}/a")
    own.http.get(f"/download/{whole}")
    own.http.get(f"/download/{partly}/a")
    own.http.get(f"/download/{partly}/b", headers={"Range": "bytes=1-"})
    assert own.http.head(f"/download/{partly}/b").headers["Content-Length"] == "3"
    own.stop()
    with sqlite3.connect(own.runtime / "jobs/jobs.sqlite") as database:
        expiry = dict(database.execute("SELECT id, expires_at FROM jobs"))
    assert expiry[partly] - expiry[whole] > 3000
