# What template.sh and pip.sh share. $PYTHON is the interpreter to build upon.
export UV_DEFAULT_INDEX="$INDEX/simple/" UV_CACHE_DIR="$TARGET/.scratch/uv" UV_NO_CONFIG=1
export UV_PYTHON_DOWNLOADS=never UV_COMPILE_BYTECODE=1 UV_LINK_MODE=hardlink UV_HTTP_TIMEOUT=300
# uv would go by the host's cores, and run into the task limit.
export UV_CONCURRENT_DOWNLOADS=8 UV_CONCURRENT_BUILDS=2 UV_CONCURRENT_INSTALLS=4

make_venv() {
    "$UV" venv --quiet --no-project --allow-existing --python "$PYTHON" "$TARGET"
    export UV_PYTHON="$TARGET/bin/python3"
}

list() {
    "$UV" pip freeze --quiet
}
