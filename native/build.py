"""Describes the C helper to cffi.

One shared object has two entrances. The service imports it through cffi, for the calls in
host.h. A fork server loads it as a plain extension module (python.c), because the job's
interpreter has no cffi.
"""

import os
from pathlib import Path

from cffi import FFI

HERE = Path("native")
DECLARATIONS = "\n".join(
    line for line in (HERE / "host.h").read_text().splitlines() if not line.startswith("#")
)
CONSTANTS = """
    CLONE_NEWIPC CLONE_NEWNET CLONE_NEWNS CLONE_NEWPID CLONE_NEWUSER CLONE_NEWUTS
    MS_NODEV MS_NOEXEC MS_NOSUID MS_PRIVATE MS_REC MS_SLAVE
    MOUNT_ATTR_NODEV MOUNT_ATTR_NOSUID MOUNT_ATTR_RDONLY
    LOOP_CTL_GET_FREE
""".split()  # noqa: SIM905

builder = FFI()
builder.cdef(
    DECLARATIONS
    + """
    int unshare(int flags);
    int syncfs(int fd);
    int setns(int fd, int type);
    int setdomainname(const char *name, size_t length);
    int mount(const char *source, const char *target, const char *type, unsigned long flags,
              const void *options);
    """
    + "".join(f"#define {name} ...\n" for name in CONSTANTS)
)
builder.set_source(
    "sandrun.sandbox._native",
    '#include "kernel.h"\n#include "host.h"',
    sources=sorted(map(str, HERE.glob("*.c"))),
    depends=sorted(map(str, HERE.glob("*.h"))),
    include_dirs=[str(HERE)],
    define_macros=[("_GNU_SOURCE", "1")],
    extra_compile_args=[
        *("-Wall", "-Wextra", "-fstack-protector-strong", "-fvisibility=hidden"),
        # Unlike CFLAGS, this doesn't reach the dependencies that pip builds alongside.
        *os.environ.get("HELPER_CFLAGS", "").split(),
    ],
    # Binding every symbol now spares each forked child the lookups.
    extra_link_args=["-Wl,-z,relro,-z,now"],
)
