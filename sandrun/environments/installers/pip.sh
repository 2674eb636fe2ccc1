# Makes a virtual environment that holds only what $PYTHON lacks, and falls back on $PYTHON's.
install() {
    "$UV" pip freeze --quiet --python "$PYTHON" | grep -E '^[A-Za-z0-9._-]+==' >present.txt || true
    make_venv
    if grep -q -e --hash= requirements.txt; then
        "$UV" pip install --require-hashes -r options.txt -r requirements.txt -c constraints.txt
    else
        cp present.txt resolved.txt # uv prefers the versions that its output file has already
        "$UV" pip compile options.txt requirements.txt -c constraints.txt -o resolved.txt \
            --no-header --no-annotate >/dev/null
        grep -vxF -f present.txt resolved.txt >missing.txt || true
        [ ! -s missing.txt ] || "$UV" pip install --no-deps -r options.txt -r missing.txt
    fi
    beneath=$("$PYTHON" -c 'import site; print(site.getsitepackages())')
    for folder in "$TARGET"/lib/python*/site-packages; do
        echo "import site; [*map(site.addsitedir, $beneath)]" >"$folder/zz-beneath.pth"
    done
}
