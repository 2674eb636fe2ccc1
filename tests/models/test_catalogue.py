"""Files, categories, and which model answers whom."""

import os
import random
import struct

import gguf as library
import pytest

from sandrun.errors import BadRequestError
from sandrun.models.gguf import read_header
from tests.accounts.people import bearer
from tests.harness import ADMIN, refusal
from tests.models.host import problem


def header_of(path):
    with open(path, "rb") as file:
        return read_header(file, "it")


def test_header_gives_the_size_of_the_attention_cache(tmp_path):
    writer = library.GGUFWriter(tmp_path / "a", "llama")
    writer.add_block_count(32)
    writer.add_embedding_length(4096)
    writer.add_head_count(32)
    writer.add_head_count_kv([8] * 31 + [4])
    writer.add_context_length(8192)
    writer.add_token_list(["a", "b"])
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    header = header_of(tmp_path / "a")
    assert (header.cache_bytes_per_token, header.vocabulary, header.embedding) == (
        128 * 1024,
        2,
        False,
    )


def test_damaged_header_is_refused_or_read_and_nothing_else(gguf, tmp_path):
    with open(gguf, "rb") as file:
        start = file.read(600)
    chance, refused = random.Random(1), 0
    for _ in range(500):
        data = bytearray(start)
        struct.pack_into("<Q", data, chance.randrange(590), chance.choice([0, 9, 2**31, 2**64 - 1]))
        (tmp_path / "a").write_bytes(data)
        try:
            header_of(tmp_path / "a")
        except BadRequestError:
            refused += 1
    assert refused > 450


@pytest.mark.parametrize(
    ("make", "told"),
    [
        (
            lambda path: path.write_text("version https://git-lfs.github.com/spec/v1"),
            "Git LFS pointer",
        ),
        (lambda path: path.touch(), "cut short"),
        (lambda path: path.touch(0o600), "Permission denied"),
        (os.mkdir, "not a file"),
        (os.mkfifo, "not a file"),
        (lambda _: None, "No such file"),
    ],
)
def test_unusable_file_is_named(host, gguf, tmp_path, make, told):
    make(path := gguf.with_name(tmp_path.name))
    assert told in refusal(
        host.service.http.post("/api/admin/models", json={"path": str(path)}, headers=ADMIN)
    )


def test_model_is_the_tokens_else_its_categorys_else_the_named_one(host, gguf):
    category = host.admin("POST", "/api/admin/categories", name="fast")["id"]
    first = host.add("first", gguf, category_id=category, hf_repo="org/first")
    second = host.add("second", gguf, category_id=category)
    host.admin("PUT", f"/api/admin/categories/{category}", preferred_model_id=second)
    session = host.session("router")
    plain, of_category, of_model = (
        bearer(host.token(session, **fields)["token"])
        for fields in (
            {},
            {"category_id": category},
            {"category_id": category, "specific_model_id": first},
        )
    )
    for who, named, answering in [
        *((plain, name, "first") for name in (first, "first", "org/first")),
        (plain, "fast", "second"),
        (of_category, "gpt", "second"),
        (of_model, "gpt", "first"),
    ]:
        assert host.complete(named, who, max_tokens=1).json()["model"] == answering
    assert [
        m["id"] for m in host.service.http.get("/v1/models", headers=of_model).json()["data"]
    ] == ["first"]
    assert "did you mean first" in problem(host.complete("frist", plain), 404)["message"]
    report = host.service.http.get("/api/user/usage", headers=session).json()
    assert {(m["model"], m["category_name"], m["requests"]) for m in report["by_model"]} == {
        ("first", "fast", 4),
        ("second", "fast", 2),
    }
    assert (
        host.service.http.get("/api/user/tokens", headers=session).json()["tokens"][1][
            "category_name"
        ]
        == "fast"
    )
    assert [
        user["usage_summary"]["total_requests"]
        for user in host.admin("GET", "/api/admin/users")["users"]
    ] == [6]

    host.admin("DELETE", f"/api/admin/categories/{category}")
    assert "is gone" in problem(host.complete("gpt", of_category), 404)["message"]
    assert host.models()["first"]["category_id"] is None


def test_mapped_category_is_for_its_groups_alone(host, gguf):
    http, category = (
        host.service.http,
        host.admin("POST", "/api/admin/categories", name="lab")["id"],
    )
    model = host.add("secret", gguf, category_id=category)
    group = {
        "idp_id": host.idp_id,
        "group_claim": "realm.roles",
        "group_value": "lab",
        "category_id": category,
    }
    mapping = host.admin("POST", "/api/admin/access-mappings", **group)["id"]
    assert host.admin("GET", "/api/admin/access-mappings") == {
        "mappings": [{"id": mapping} | group]
    }
    member, other = (
        host.session("in", realm={"roles": ["lab"]}),
        host.session("out", realm={"roles": "laboratory"}),
    )
    assert host.complete("secret", member).status_code == 200
    aimed = bearer(host.token(other, specific_model_id=model)["token"])
    for who, named in [
        (other, "secret"),
        (other, "lab"),
        (aimed, "gpt"),
        (bearer(host.key("llm:completions")["key"]), model),
    ]:
        assert problem(host.complete(named, who), 403)["code"] == "access_denied"
    for path in ("/v1/models", "/api/user/models"):
        assert ["secret" in http.get(path, headers=who).text for who in (member, other)] == [
            True,
            False,
        ]
    assert "open to all" in refusal(
        http.delete(f"/api/admin/categories/{category}", headers=ADMIN), 409
    )
    host.admin("DELETE", f"/api/admin/access-mappings/{mapping}")
    assert host.complete("secret", other).status_code == 200
    host.admin("PUT", f"/api/admin/models/{model}", name="renamed")
    assert host.models()["renamed"]["category_id"] == category
    host.admin("PUT", f"/api/admin/models/{model}", category_id=None)
    assert host.models()["renamed"]["category_id"] is None
