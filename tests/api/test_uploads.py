"""The ways in which people pack a job all run alike, and a bad upload is refused by name."""

import gzip
import io
import json
import stat
import subprocess
import tarfile
import unicodedata
import zipfile

import pytest

from tests.harness import link_to, refusal, tar_of

MAIN = "print(open('données/café au lait.txt').read())"
PROJECT = {"main.py": MAIN, "données/café au lait.txt": "same"}
MB = 1 << 20


def zip_of(files, code_page=None, method=zipfile.ZIP_DEFLATED):
    """With a code page, the names are written in it and not marked as UTF-8."""
    packed, names = io.BytesIO(), {}
    with zipfile.ZipFile(packed, "w", method) as archive:
        for name, content in files.items():
            if code_page:
                raw = name.encode(code_page)
                name = str(len(names)).ljust(len(raw), "~")
                names[name.encode()] = raw
            archive.writestr(name, content)
    data = packed.getvalue()
    for stand_in, raw in names.items():
        data = data.replace(stand_in, raw)
    return data


def renamed(change):
    return {change(name): content for name, content in PROJECT.items()}


def decomposed(name):
    return unicodedata.normalize("NFD", name)


def backslashed(name):
    return name.replace("/", "\\")


MACOS = {"._main.py": b"\0\5", ".DS_Store": b"\0", "__MACOSX/._main.py": b"\0\5"}
FORMS = {
    "tar": tar_of(PROJECT, "w"),
    "gzip": tar_of(PROJECT),
    "bzip2": tar_of(PROJECT, "w:bz2"),
    "xz": tar_of(PROJECT, "w:xz"),
    "gnu tar": tar_of(PROJECT, format=tarfile.GNU_FORMAT),
    "reversed": tar_of(dict(reversed(PROJECT.items()))),
    "dot": tar_of({".": {"type": tarfile.DIRTYPE}} | renamed("./{}".format)),
    "top folder": tar_of(renamed("project/{}".format)),
    "nested top folders": tar_of(renamed("home/someone/project/{}".format)),
    "latin-1 tar": tar_of(PROJECT, format=tarfile.GNU_FORMAT, encoding="latin-1"),
    "macos tar": tar_of(renamed(decomposed) | MACOS),
    "zip": zip_of(PROJECT),
    "macos zip": zip_of(renamed(lambda name: "project/" + decomposed(name)) | MACOS, "utf-8"),
    "windows zip": zip_of(renamed(backslashed), "cp437"),
    "ansi zip": zip_of(PROJECT, "cp1252"),
}


@pytest.fixture(scope="module")
def reference_hash(service):
    return service.run(files=PROJECT)["job_hash"]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_runs_alike_with_one_hash(service, reference_hash, form):
    job = service.upload(FORMS[form], name="misleading.txt").json()
    assert (job["stdout"], job["job_hash"]) == ("same\n", reference_hash)


def test_plain_files_run_alike(service, reference_hash):
    files = [("files", part) for part in PROJECT.items()]
    job = service.http.post("/submit?wait=60", files=files).json()
    assert (job["stdout"], job["job_hash"]) == ("same\n", reference_hash)


@pytest.mark.parametrize(
    "pack", ["tar czf - .", "zip -qry ../z .; cat ../z.zip", "cd ..; tar cf - project"]
)
def test_real_packers_keep_links_and_execute_bits(service, tmp_path, pack):
    make = """
        mkdir -p project/bin project/empty; cd project
        printf '#!/bin/sh\necho tool' > bin/tool; chmod +x bin/tool
        echo data > data; ln data twin; ln -s ../data bin/link
        echo 'bin/tool; cat bin/link twin; test -d empty && test ! -x data' > run.sh
    """
    packed = subprocess.check_output(make + pack, shell=True, cwd=tmp_path)
    job = service.upload(packed).json()
    assert (job["status"], job["stdout"]) == ("completed", "tool\ndata\ndata\n")
    assert (job["output_files"], job["skipped_outputs"]) == ({}, [])


def test_top_folder_is_not_entered_when_the_entrypoint_names_it(service):
    packed = tar_of({"app/main.py": "import os; print(os.listdir())"})
    assert service.upload(packed, {"entrypoint": "app/main.py"}).json()["stdout"] == "['app']\n"


def test_entrypoint_may_be_a_link(service):
    packed = tar_of({"main.py": link_to("src/real.py"), "src/real.py": "print(1)"})
    assert service.upload(packed).json()["stdout"] == "1\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_manifest_as_editors_save_it(service, encoding):
    manifest = '{\r\n"entrypoint": "é.py"\r\n}\r\n'.encode(encoding)
    inside = service.upload(tar_of({"p/é.py": "print(1)", "p/job.json": manifest}))
    files = {"files": ("é.py", "print(1)"), "manifest": ("m.json", manifest)}
    beside = service.http.post("/submit?wait=60", files=files)
    assert inside.json()["stdout"] == beside.json()["stdout"] == "1\n"


def test_form_manifest_beats_job_json(service):
    packed = tar_of({"a.py": "print('a')", "b.py": "print('b')", "job.json": "broken"})
    assert service.upload(packed, {"entrypoint": "b.py"}).json()["stdout"] == "b\n"


@pytest.mark.parametrize(
    ("script", "cause"), [("echo 1\r\necho 2\r\n", "CRLF"), ("\ufeffecho 1\n", "byte order mark")]
)
def test_shell_script_from_windows_names_the_cause(service, script, cause):
    assert cause in refusal(service.upload(tar_of({"run.sh": script})))


@pytest.mark.parametrize(
    ("name", "member"),
    [
        ("../evil", "x"),
        ("a/../../evil", "x"),
        ("..\\evil", "x"),
        ("/etc/evil", "x"),
        ("C:\\evil", "x"),
        ("absolute", link_to("/etc/passwd")),
        ("climbing", link_to("../outside")),
        ("loop", link_to("loop")),
        ("hard", {"type": tarfile.LNKTYPE, "linkname": "/etc/passwd"}),
        ("dangling", {"type": tarfile.LNKTYPE, "linkname": "nothing"}),
        ("disk", {"type": tarfile.BLKTYPE}),
        ("terminal", {"type": tarfile.CHRTYPE}),
        ("pipe", {"type": tarfile.FIFOTYPE}),
        ("main.py/below", "x"),
        ("d/" * 64 + "deep", "x"),
    ],
)
def test_bad_member_is_refused_by_name(service, name, member):
    assert name in refusal(service.upload(tar_of({"main.py": "", name: member})))


def test_links_cannot_be_chained_to_leave(service):
    through = {"main.py": "", "a/here": link_to(".."), "out": link_to("a/here/..")}
    assert "out" in refusal(service.upload(tar_of(through)))
    beneath = {"main.py": "", "link": link_to("."), "link/file": "x"}
    assert "link/file" in refusal(service.upload(tar_of(beneath)))
    sibling = {"top/main.py": "", "top/up": link_to("../x")}
    assert "up" in refusal(service.upload(tar_of(sibling)))


def test_bad_zip_members_are_refused_by_name(service):
    assert "../evil" in refusal(service.upload(zip_of({"main.py": "", "../evil": ""})))
    link = zipfile.ZipInfo("link")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    assert "link" in refusal(service.upload(zip_of({"main.py": "", link: "/etc"})))
    assert "Deflate" in refusal(service.upload(zip_of(PROJECT, method=zipfile.ZIP_LZMA)))


def test_encrypted_zip_names_the_cause(service, tmp_path):
    command = "echo 1 > main.py; zip -q -P secret - main.py"
    packed = subprocess.check_output(command, shell=True, cwd=tmp_path)
    assert "encrypted" in refusal(service.upload(packed))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (FORMS["gzip"][:-30], "damaged"),
        (FORMS["gzip"][:-8] + bytes(8), "damaged"),
        (FORMS["tar"][:1024], "damaged"),
        (FORMS["tar"][:1024] + b"x" * 2048, "damaged"),
        (FORMS["zip"][:-10], "damaged"),
        (gzip.compress(b"print(1)"), "no tar"),
        (b"\x28\xb5\x2f\xfd....", "zstd"),
        (tar_of({}), "name an entrypoint"),
        (b"", "name an entrypoint"),
    ],
    ids=range(9),
)
def test_unreadable_upload_names_the_cause(service, content, cause):
    assert cause in refusal(service.upload(content))


def test_limits_refuse_by_name(service):
    many = tar_of({str(n): "" for n in range(10_001)})
    assert "10,000 files" in refusal(service.upload(many), 413)
    bomb = tar_of({"main.py": "", "zeros": bytes(101 * MB)}, compresslevel=1)
    assert "storage_mb limit of 100" in refusal(service.upload(bomb), 413)
    assert "storage_mb" in refusal(service.upload(zip_of({"zeros": bytes(101 * MB)})), 413)
    small = tar_of({"main.py": "", "job.json": '{"storage_mb": 1}', "data": bytes(2 * MB)})
    assert "storage_mb limit of 1 MB" in refusal(service.upload(small), 413)
    assert "100 MB" in refusal(service.upload(bytes(100 * MB + 1)), 413)
    assert "100 MB" in refusal(service.upload(bytes(120 * MB)), 413)
    assert "1 MB" in refusal(service.upload(b"", {"nonce": "x" * MB}), 413)
    assert "1 MB" in refusal(service.upload(tar_of({"job.json": " " * (MB + 1)})), 413)
    stdin = tar_of({"main.py": "", "in": bytes(10 * MB + 1)})
    assert "stdin" in refusal(service.upload(stdin, {"stdin_file": "in"}), 413)
    header = tar_of({"main.py": {"pax_headers": {"comment": "x" * 50 * MB}}}, compresslevel=1)
    assert "header" in refusal(service.upload(header), 413)


def test_upload_at_the_limits_runs(service):
    files = {f"d/{n}": "" for n in range(9_998)} | {"e/" * 63 + "deep": ""}
    packed = tar_of(files | {"main.py": "import os; print(len(os.listdir('d')))"})
    assert service.upload(packed).json()["stdout"] == "9998\n"


def test_form_in_single_bytes_arrives_whole(service):
    request = service.http.build_request(
        "POST",
        "/submit?wait=60",
        files=[("files", ("e", "")), ("files", ("main.py", "print(1)\r"))],
    )
    trickle = (bytes([byte]) for byte in request.read())
    headers = {"Content-Type": request.headers["Content-Type"]}
    job = service.http.post("/submit?wait=60", content=trickle, headers=headers).json()
    assert job["job_hash"] == service.run(files={"e": "", "main.py": "print(1)\r"})["job_hash"]


def test_bad_forms_name_the_cause(service):
    post = service.http.post
    assert "/run" in refusal(post("/submit", json={"code": ""}))
    assert "did you mean files" in refusal(post("/submit", files={"file": ("main.py", "")}))
    assert "no files" in refusal(post("/submit", files={"manifest": ("m", json.dumps({}))}))
    assert "files=@" in refusal(post("/submit", files={"files": (None, "job.tar.gz")}))
    assert "two files" in refusal(post("/submit", files=[("files", ("main.py", "1"))] * 2))
    headers = {"Content-Type": "multipart/form-data; boundary=x"}
    assert "malformed" in refusal(post("/submit", content=b"--x\r\nnonsense", headers=headers))


def test_refused_upload_leaves_nothing(start_service):
    own = start_service()
    refusal(own.upload(tar_of({"big": bytes(MB), "../evil": ""})))
    assert list((own.runtime / "jobs/spool").iterdir()) == []
