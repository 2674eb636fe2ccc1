"""Programs that end in some particular way. The first file of several runs."""

PROGRAMS = {
    "daemon thread that reads a file": """
        import os, threading, time
        threading.Thread(target=open(os.pipe()[0], "rb").read, daemon=True).start()
        time.sleep(0.1)
    """,
    "exit code": "import sys; sys.exit(3)",
    "exit with text": "import sys; sys.exit('reason')",
    "exit with none": "exit()",
    "exit out of range": "raise SystemExit(257)",
    "exit negative": "raise SystemExit(-1)",
    "exit true": "raise SystemExit(True)",
    "hard exit": "import os; file = open('lost', 'w'); file.write('x'); os._exit(4)",
    "traceback": """
        def inner(): return {}["key"]
        def outer(): return inner()
        outer()
    """,
    "chained errors": """
        try:
            1 / 0
        except ZeroDivisionError as error:
            raise RuntimeError("wrapped") from error
    """,
    "misspelt name": "value = 1\nprint(valeu)",
    "base exception": "raise GeneratorExit",
    "keyboard interrupt": "import atexit; atexit.register(print, 'bye'); raise KeyboardInterrupt",
    "terminated": "import os; os.kill(os.getpid(), 15)",
    "own exception hook": """
        import sys
        sys.excepthook = lambda kind, *_: print(kind) or sys.exit(9)
        1 / 0
    """,
    "atexit order": """
        import atexit
        atexit.register(print, "last")
        atexit.register(print, "first")
        1 / 0
    """,
    "atexit uses modules": """
        import atexit, sys
        @atexit.register
        def late():
            import json, decimal
            print(json.dumps([1]), "os" in sys.modules, "__file__" in globals())
    """,
    "atexit cleared": "import atexit; atexit._clear(); file = open('f', 'w'); file.write('x')",
    "atexit run by hand": """
        import atexit, sys, json
        atexit._run_exitfuncs()
        print("json" in sys.modules)
        sys.exit(5)
    """,
    "waits for a thread": """
        import atexit, threading, time
        atexit.register(print, "atexit")
        threading.Thread(target=lambda: time.sleep(0.2) or print("thread")).start()
    """,
    "abandons a daemon thread": """
        import threading, time
        threading.Thread(target=time.sleep, args=[100], daemon=True).start()
    """,
    "executor left open": """
        import time
        from concurrent.futures import ThreadPoolExecutor
        ThreadPoolExecutor().submit(lambda: time.sleep(0.1) or print("done"))
    """,
    "waits for a process": """
        import multiprocessing, time
        late = lambda: time.sleep(0.2) or print("child")
        multiprocessing.get_context("fork").Process(target=late).start()
    """,
    "fork falls off the end": """
        import os, sys
        if pid := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        else:
            sys.exit(7)
    """,
    "unclosed file": "file = open('out.txt', 'w'); file.write('kept')",
    "unclosed file after an error": "def f():\n o = open('out', 'w'); o.write('kept'); 1 / 0\nf()",
    "unclosed file in a class": "class Log:\n file = open('out', 'w')\nLog.file.write('kept')",
    "unclosed file in a module": {
        "main.py": "import journal; journal.file.write('kept')",
        "journal.py": "file = open('out', 'w')",
    },
    "unclosed file in a preloaded module": """
        import json
        json.file = open("out", "w")
        json.file.write("kept")
    """,
    "unclosed file in sys": "import sys; sys.file = open('out', 'w'); sys.file.write('kept')",
    "unclosed gzip": """
        import gzip
        file = gzip.GzipFile("out.gz", "wb", mtime=0)
        file.write(b"kept")
    """,
    "unclosed csv": "import csv; writer = csv.writer(open('o.csv', 'w')); writer.writerow([1, 2])",
    "unclosed C file": """
        import ctypes
        libc = ctypes.CDLL(None)
        libc.fopen.restype = ctypes.c_void_p
        libc.fputs(b"kept", ctypes.c_void_p(libc.fopen(b"out", b"w")))
    """,
    "log file": "import logging; logging.basicConfig(filename='log'); logging.error('kept')",
    "stdout redirected": "import sys; sys.stdout = open('out', 'w'); print('kept')",
    "stdout wrapped": """
        import io, sys
        sys.stdout = io.TextIOWrapper(sys.stdout.buffer, "ascii", "replace")
        print("é")
    """,
    "stdout closed": "import sys; print('x'); sys.stdout.close()",
    "stdout cannot be flushed": "import sys; sys.stdout = open('/dev/full', 'w'); print('x')",
    "finalisers": """
        class Loud:
            def __init__(self, name): self.name = name
            def __del__(self): print("del", self.name)
        first, _second, third = Loud(1), Loud(2), Loud(3)
        third.me = third
    """,
    "finaliser imports": """
        class Late:
            def __del__(self):
                try:
                    import json
                except ImportError:
                    print("too late")
        late = Late()
    """,
    "finaliser held by a cache": """
        import typing
        class Loud:
            def __del__(self): print("del")
        loud = Loud()
        typing.List[Loud]
    """,
    "weakref finalize": """
        import tempfile, weakref
        folder = tempfile.TemporaryDirectory(dir=".")
        open(folder.name + "/gone", "w").close()
        weakref.finalize(folder, print, "finalised")
    """,
    "generator left open": """
        def numbers():
            try:
                yield 1
            finally:
                print("cleanup")
        pending = numbers()
        next(pending)
    """,
    "coroutine never awaited": "async def work(): pass\nwork()",
    "changes and removes inputs": {
        "main.py": "import os; open('a', 'w').write('y'); os.remove('b'); os.rename('c', 'd')",
        "a": "x",
        "b": "x",
        "c": "x",
    },
}
