"""The Python code of a fork server, and of each job process until the job's own code takes over.

It is copied into the sandbox's root and run by the job's interpreter, which may be any CPython
from 3.9 on and has nothing installed. So it imports only the standard library, and that sparingly.
"""

import sys

# What a bare interpreter imports before it runs a script. `site` finishes last, and a module
# moves to the end of sys.modules when it finishes.
_LOADED = list(sys.modules)
BARE_MODULES = frozenset(_LOADED[: _LOADED.index("site") + 1])
