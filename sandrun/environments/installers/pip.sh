# Makes a virtual environment that holds only what $PYTHON lacks, and falls back on $PYTHON's.
install() {
    "$UV" pip freeze --quiet --python "$PYTHON" | grep -E '^[A-Za-z0-9._-]+==' >present.txt || true
    make_venv
    options= constraints= # uv warns of a file that is empty
    [ ! -s options.txt ] || options="-r options.txt"
    [ ! -s constraints.txt ] || constraints="-c constraints.txt"
    if grep -q -e --hash= requirements.txt; then
        "$UV" pip install --require-hashes $options -r requirements.txt $constraints
    else
        cp present.txt resolved.txt # uv prefers the versions that its output file has already
        "$UV" pip compile ${options#-r} requirements.txt $constraints -o resolved.txt \
            --no-header --no-annotate >/dev/null
        grep -vxF -f present.txt resolved.txt >missing.txt || true
        [ ! -s missing.txt ] || "$UV" pip install --no-deps $options -r missing.txt
    fi
    beneath=$("$PYTHON" -c 'import site; print(site.getsitepackages())')
    for folder in "$TARGET"/lib/python*/site-packages; do
        echo "import site; [*map(site.addsitedir, $beneath)]" >"$folder/zz-beneath.pth"
    done
}
