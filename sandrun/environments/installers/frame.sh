# Runs in a build's sandbox, after one of its neighbours has defined `install` and `list`.
# $TARGET is the blank image. Standard output gets the list of what was installed, and no more.
export TMPDIR="$TARGET/.scratch" # /tmp is in memory, and a download can be larger
mkdir "$TMPDIR"
install "$@" >&2
list
chmod -R u+rwX,go+rX "$TARGET" # jobs run as other users
rm -rf "$TMPDIR"
