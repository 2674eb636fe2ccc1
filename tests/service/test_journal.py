import subprocess
import sys

PROGRAM = """
import logging
from sandrun.service.journal import start_journal
start_journal()
data = "a caller's data"
try:
    raise ExceptionGroup(data, [KeyError(data), FileNotFoundError(2, "No such file", data)])
except Exception:
    logging.getLogger("sandrun").exception("it failed")
"""


def test_logged_exception_keeps_its_type_but_not_its_data():
    logged = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True).stderr
    assert "KeyError\nFileNotFoundError (No such file)" in logged
    assert "a caller's data" not in logged
