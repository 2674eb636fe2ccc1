import pytest

from sandrun.errors import SetupError, UnavailableError
from sandrun.storage.database import Database, migrations


def test_store_of_a_newer_release_is_left_alone(tmp_path):
    database = Database(tmp_path / "store")
    assert database.query("PRAGMA user_version") == [(len(migrations()),)]
    database.query("PRAGMA user_version = 9999")
    database.close()
    with pytest.raises(SetupError, match="newer sandrun"):
        Database(tmp_path / "store")


def test_file_that_is_no_store_is_named(tmp_path):
    (tmp_path / "store").write_text("something else" * 100)
    with pytest.raises(SetupError, match="not a database"):
        Database(tmp_path / "store")


def test_full_store_refuses_the_whole_change(tmp_path):
    database = Database(tmp_path / "store")
    database.query("PRAGMA max_page_count = 20")
    with pytest.raises(UnavailableError, match="full"):
        database.change_many("INSERT INTO usage VALUES (0, ?, '', 0)", [["x" * 1000]] * 1000)
    assert database.query("SELECT count(*) FROM usage") == [(0,)]
