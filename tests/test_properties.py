"""What holds for all inputs. Hypothesis is seeded, so every run tries the same ones."""

import fnmatch
import io
import json
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sandrun.errors import SandrunError
from sandrun.formats import archives, digest
from sandrun.formats.bundle import Bundle
from sandrun.formats.manifest import Manifest, decode_manifest
from sandrun.formats.verify import open_receipt
from sandrun.jobs import receipt
from sandrun.jobs.patterns import Selection
from sandrun.jobs.quota import Window
from sandrun.jobs.record import Output, Record
from sandrun.sandbox.guest.inputs import place_files
from sandrun.sandbox.plan import Ending, Limits
from sandrun.storage.database import Database
from tests.fuzz.targets import KEY
from tests.harness import link_to, tar_of

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)

WORDS = st.text(st.characters(codec="utf-8", exclude_characters="\0="), min_size=1, max_size=8)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["allow", "name", "a"]), inner)
    ),
    max_leaves=6,
)
MANIFESTS = st.fixed_dictionaries(
    {},
    optional={
        "entrypoint": WORDS,
        "args": st.lists(WORDS, max_size=3),
        "env": st.dictionaries(WORDS, WORDS, max_size=3),
        "timeout": st.integers(1, 300),
        "warm": st.booleans(),
        "cases": st.lists(st.fixed_dictionaries({"stdin": WORDS}), min_size=1, max_size=2),
    },
)


def paths_of(*parts, most=4):
    return st.lists(st.sampled_from(parts), min_size=1, max_size=most).map("/".join)


@seeded
@given(st.dictionaries(st.sampled_from(Manifest.__struct_fields__), JSON, max_size=3))
def test_manifest_is_refused_in_words_or_can_be_written_and_read_again(fields):
    with suppress(SandrunError):
        manifest = decode_manifest(json.dumps(fields).encode(), "it")
        assert msgspec.json.decode(msgspec.json.encode(manifest), type=Manifest) == manifest


@seeded
@given(MANIFESTS, st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]))
def test_manifests_digest_does_not_depend_on_how_it_is_written(fields, encoding):
    other = {"environment": "default", "stdin": None} | dict(reversed(fields.items()))
    other |= {"timeout": float(fields["timeout"])} if "timeout" in fields else {}
    saved = json.dumps(other, indent=1, ensure_ascii=False).replace("\n", "\r\n").encode(encoding)
    one, two = (decode_manifest(each, "it") for each in (json.dumps(fields).encode(), saved))
    assert digest.manifest_digest(one) == digest.manifest_digest(two)


NAMES = paths_of("a", "a", "b", "b", ".", "..", "", "a\\..", "C:", most=3)


@seeded
@given(
    st.dictionaries(
        paths_of("a", "b", "c", most=2) | NAMES, st.just("x") | NAMES.map(link_to), max_size=4
    )
)
def test_nothing_of_an_accepted_archive_leads_outside_by_the_kernels_own_account(members):
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile(buffering=0) as content:
        tree = Bundle(content, 1).tree
        try:
            archives.unpack(io.BytesIO(tar_of(members, "w")), "it", tree)
            tree.enter("")
        except SandrunError:
            return
        top = os.path.realpath(folder)
        assert all(os.path.normpath(f"/top/{path}") == f"/top/{path}" for path in tree.entries)
        entries = [
            (f"{top}/{e.path}", *msgspec.structs.astuple(e)[1:6]) for e in tree.entries.values()
        ]
        place_files(content.fileno(), entries)
        assert all(Path(os.path.realpath(entry[0])).is_relative_to(top) for entry in entries)


def plainly_matches(pattern, path):
    if not pattern:
        return True  # a folder that matches brings all that is in it
    if pattern[0] == "**":
        return any(plainly_matches(pattern[1:], path[skipped:]) for skipped in range(len(path) + 1))
    fits = path and (path[0] == pattern[0] or fnmatch.fnmatchcase(path[0], pattern[0]))
    return bool(fits) and plainly_matches(pattern[1:], path[1:])


@seeded
@given(
    st.lists(paths_of("a", "b", "*", "**", "?.c", "[ab]", "*.c"), max_size=3),
    paths_of("a", "b", "a.c", "[ab]"),
)
def test_globs_select_what_a_plain_matcher_does(patterns, path):
    selection = Selection.of(patterns)
    for name in path.split("/"):
        selection = selection.after(name)
    assert selection.matched == any(
        plainly_matches(each.split("/"), path.split("/")) for each in patterns
    )


@seeded
@given(
    st.lists(st.tuples(st.integers(0, 40), st.sampled_from("ab"), st.integers(1, 6), st.booleans()))
)
def test_quota_window_is_the_sum_of_its_last_minute_also_across_restarts(steps):
    now, uses, database = [1000.0], [], Database(":memory:")
    clock = SimpleNamespace(now=lambda: now[0])
    window = Window(database, clock, "meter", 60)

    def total_after(seconds, owner):
        return sum(
            amount for at, who, amount in uses if who == owner and at > now[0] + seconds - 60
        )

    for pause, owner, amount, restarts in steps:
        now[0] += pause
        if restarts:
            window.forget_the_past()
            window = Window(database, clock, "meter", 60)
        window.add(owner, amount)
        uses.append((now[0], owner, amount))
        assert [window.total(each) for each in "ab"] == [total_after(0, each) for each in "ab"]
        if window.total(owner) >= 10:
            wait = window.seconds_until_below(owner, 10)
            assert total_after(wait, owner) < 10 <= total_after(wait - 1, owner)
    database.close()


@seeded
@given(st.dictionaries(WORDS, WORDS, max_size=3), st.none() | WORDS, st.integers(0, 255), st.data())
def test_receipt_says_what_was_signed_and_no_changed_byte_says_otherwise(
    files, nonce, exit_code, data
):
    texts = dict.fromkeys(
        ["id", "owner", "job_hash", "manifest_sha256", "entrypoint", "interpreter", "environment"],
        "a",
    )
    ending = Ending("exited", exit_code)
    record = Record(**texts, nonce=nonce, limits=Limits(1, 8, 1, 1), submitted_at=1, ending=ending)
    outputs = [Output(path, 0, 0, False, sha256) for path, sha256 in files.items()]
    document = msgspec.json.encode(receipt.sign(KEY, record, outputs, {}))
    opened = open_receipt(document, KEY.worker_id)
    assert (opened.outputs, opened.predicate["nonce"], opened.job.exit_code) == (
        list(files),
        nonce,
        exit_code,
    )

    changed = bytearray(document)
    changed[data.draw(st.integers(0, len(document) - 1))] ^= data.draw(st.integers(1, 255))
    with suppress(SandrunError):
        again = open_receipt(bytes(changed), KEY.worker_id)
        assert (again.predicate, again.subjects) == (opened.predicate, opened.subjects)
    with pytest.raises(SandrunError):
        open_receipt(document, "A" * 43 + "=")
