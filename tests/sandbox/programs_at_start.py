"""Programs that look at the interpreter which they start in. The first file of several runs."""

PROGRAMS = {
    "empty": "",
    "hello": "print('hello')",
    "main module": """
        import sys
        print(__name__, __file__, __spec__, __package__, __doc__, __cached__)
        print(list(globals()), type(__loader__).__name__, type(__builtins__))
        print(sys.modules["__main__"].__dict__ is globals())
    """,
    "arguments": "import sys; print(sys.argv, getattr(sys, 'orig_argv', None))",
    "argparse": "import argparse; argparse.ArgumentParser().parse_args()",
    "search path": "import sys; print(sys.path, sys.executable, sys.prefix)",
    "flags": "import sys; print(sys.flags, sys.warnoptions, sys._xoptions, __debug__)",
    "variables": "import os; print(sorted(os.environ.items())); os.system('echo $GREETING')",
    "stdin": "import sys; print(input(), sys.stdin.read(), sys.stdin.isatty()); input()",
    "binary stdin": "import sys; print(sys.stdin.buffer.read())",
    "stdin of a child": "import subprocess; subprocess.run(['cat'])",
    "streams": """
        import sys
        for s in (sys.stdin, sys.stdout, sys.stderr):
            print(s.name, s.encoding, s.errors, s.line_buffering, s.write_through, s.fileno())
        print(sys.stdout.seekable(), type(sys.stdout.buffer))
    """,
    "no frame beneath": """
        import inspect, sys, traceback
        print(len(inspect.stack()), sys._getframe().f_back, sys.exc_info())
        traceback.print_stack()
    """,
    "recursion depth": """
        def dive(depth):
            try:
                return dive(depth + 1)
            except RecursionError:
                return depth
        print(dive(0))
    """,
    "no earlier error": """
        import sys
        print(hasattr(sys, "last_value"), sys.excepthook is sys.__excepthook__)
        raise ValueError("without a context")
    """,
    "signals": """
        import signal
        print([signal.getsignal(n) for n in (2, 13, 15, 17, 25)], signal.pthread_sigmask(0, []))
    """,
    "alarm": """
        import signal, time
        signal.signal(signal.SIGALRM, lambda *_: 1 / 0)
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        time.sleep(60)
    """,
    "main thread": """
        import os, threading
        main = threading.main_thread()
        print(main.name, main is threading.current_thread(), threading.active_count())
        print(main.native_id == os.getpid())
    """,
    "garbage collector": """
        import gc, weakref
        class Node: pass
        node = Node(); node.me = node; watcher = weakref.ref(node); del node
        gc.collect()
        print(watcher(), gc.isenabled(), gc.get_threshold())
    """,
    "seeded random": "import random; random.seed(7); print(random.random())",
    "hooks": """
        import sys
        print(sys.gettrace(), sys.getprofile(), len(sys.meta_path), len(sys.path_hooks))
    """,
    "warning": "import warnings; warnings.warn('old', DeprecationWarning); 1 is 1",
    "logging": "import logging; logging.warning('careful'); logging.info('unseen')",
    "pickle": """
        import pickle
        class Point: pass
        print(type(pickle.loads(pickle.dumps(Point()))))
    """,
    "dataclass": """
        from __future__ import annotations
        import dataclasses, typing
        @dataclasses.dataclass
        class Point:
            x: int = 1
        size: int = 2
        print(Point(), typing.get_type_hints(Point), __annotations__)
    """,
    "own source": "import inspect, sys; print(inspect.getsource(sys.modules[__name__]))",
    "doctest": '''
        """
        >>> 1 + 1
        3
        """
        import doctest
        print(doctest.testmod(verbose=False))
    ''',
    "unittest": """
        import io, unittest
        class Case(unittest.TestCase):
            def test_it(self): self.assertTrue(False)
        unittest.main(argv=["x"], testRunner=unittest.TextTestRunner(io.StringIO()))
    """,
    "coding line": "# coding: latin-1\nprint(len('é'))",
    "byte order mark": "\ufeffprint('é')",
    "windows line ends": "print('a')\r\nprint('b')\r\n",
    "syntax error": "print('never')\nprint(",
    "indentation error": "if True:\nprint(1)",
    "null byte": "print(1)\0",
    "sibling module": {"main.py": "import helper; print(helper.__file__)", "helper.py": ""},
    "package": {
        "main.py": "from tools import part; print(part.NAME)",
        "tools/__init__.py": "",
        "tools/part.py": "NAME = __name__",
    },
    "script in a folder": {
        "src/app.py": "import os, sys, near; print(sys.path[0], sys.argv[0], os.getcwd())",
        "src/near.py": "",
    },
    "own json module": {"main.py": "import json; print(json.MINE)", "json.py": "MINE = 1"},
    "own random package": {"main.py": "import random", "random/__init__.py": "print('mine')"},
    "own module named guest": {"main.py": "import guest", "guest.py": "print('mine')"},
    "script named like a module": {"random.py": "import random; print(__name__)"},
    "imports itself": "import main; print(__name__)",
    "writes a module, then imports it": """
        import pathlib
        pathlib.Path("fresh.py").write_text("print('fresh')")
        import fresh
    """,
    "spawn": """
        import multiprocessing, sys
        def child():
            print(__name__, sys.argv)
        if __name__ == "__main__":
            process = multiprocessing.get_context("spawn").Process(target=child)
            process.start()
            process.join()
    """,
    "exec": "import os, sys; os.execv(sys.executable, [sys.executable, '-c', 'print(1)'])",
}
