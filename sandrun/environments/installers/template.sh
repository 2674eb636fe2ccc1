# The arguments are the packages. $PRELOAD are the modules that the fork server will import.
install() {
    make_venv
    "$UV" pip install -- "$@"
    echo "Importing" $PRELOAD
    "$UV_PYTHON" - $PRELOAD <<'END'
import os, sys
for name in sys.argv[1:]:
    __import__(name)
    if len(os.listdir("/proc/self/task")) > 1:
        sys.exit(f"{name} can't be preloaded: it starts a thread, which would not survive a fork")
END
}
