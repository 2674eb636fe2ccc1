"""The C helper's one parser, under ASan and UBSan."""

import subprocess
import tempfile

from tests.harness import ROOT


def fuzz_orders(seed, orders):
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-D_GNU_SOURCE", "-g", "-O1", "-Wall", "-Wextra", "-Werror", f"-I{ROOT}/native"]
        flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        subprocess.run(
            ["gcc", *flags, ROOT / "tests/fuzz/orders.c", "-o", f"{folder}/a"], check=True
        )
        # Older sanitizers crash at their start where addresses are randomised widely.
        command = ["setarch", "-R", f"{folder}/a", str(seed), str(orders)]
        done = subprocess.run(command, input="", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr or f"it ended with {done.returncode}"
    return done.stdout.strip()
