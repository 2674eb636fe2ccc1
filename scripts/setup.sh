#!/bin/sh
# Installs what a make target needs, and does nothing where that is already there.
# PYTHON chooses the interpreter of a new .venv.
set -eu
target=$1
cd "$(dirname "$0")/.."
umask 022 # the API process and the jobs run as other users
PATH=$PATH:/usr/sbin:/sbin

fail() {
    echo "make $target: $*" >&2
    exit 1
}

[ "$(uname -s)" = Linux ] || fail "sandrun runs on Linux only; use a virtual machine"
[ "$target" = lint ] || [ "$(id -u)" = 0 ] ||
    fail "making sandboxes takes root; run \`sudo make $target\`"

missing=
want() { # PACKAGE COMMAND...: installs the package unless the command succeeds
    package=$1
    shift
    "$@" >/dev/null 2>&1 || missing="$missing $package"
}

jobs_have() {
    PATH=/usr/local/bin:/usr/bin command -v "$1"
}

install_missing() {
    [ -n "$missing" ] || return 0
    command -v apt-get >/dev/null ||
        fail "install your distribution's equivalents of these Debian packages:$missing"
    [ "$(id -u)" = 0 ] || fail "run \`sudo apt-get install$missing\` first"
    echo "Installing$missing"
    apt-get update -qq || true # one broken source needn't stop the others
    # shellcheck disable=SC2086
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing \
        >/dev/null || fail "apt-get could not install$missing; its message is above"
    missing=
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

find_python() {
    for python in .venv/bin/python ${PYTHON:-/usr/bin/python3 python3 python3.13 python3.12 python3.11}; do
        is_recent "$python" && return
    done
    return 1
}

if ! find_python; then
    [ -z "${PYTHON:-}" ] || fail "$PYTHON is not Python 3.11 or later"
    want python3 test -x /usr/bin/python3
    install_missing
    find_python ||
        fail "sandrun needs Python 3.11 or later; install one, and add PYTHON=/its/path to the command"
fi
series=$("$python" -c 'import sys; print("python%d.%d" % sys.version_info[:2])')
headers=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')

want "$series-venv" "$python" -c 'import ensurepip'
want "$series-dev" test -e "$headers/Python.h"
want gcc command -v gcc
want libc6-dev test -e /usr/include/stdio.h
want libcap-dev test -e /usr/include/sys/capability.h
want libseccomp2 sh -c 'ldconfig -p | grep libseccomp.so.2'
want ca-certificates test -d /etc/ssl/certs
want curl command -v curl
want e2fsprogs command -v mkfs.ext4
case $target in
test | test-layers)
    for pair in nodejs:node npm:npm ruby:ruby ruby-bundler:bundle r-base-core:Rscript perl:perl \
        g++:g++ rustc:rustc golang-go:go default-jdk-headless:javac; do
        want "${pair%:*}" jobs_have "${pair#*:}"
    done
    want chromium sh -c 'command -v chromium || command -v chromium-browser'
    want git command -v git
    want jq command -v jq
    want openssl command -v openssl
    want zip command -v zip
    ;;
test-packages)
    want git command -v git
    ;;
test-vm)
    want qemu-system-x86 command -v qemu-system-x86_64
    want debootstrap command -v debootstrap
    want debian-archive-keyring test -e /usr/share/keyrings/debian-archive-keyring.gpg
    ;;
bench)
    want bubblewrap command -v bwrap
    want g++ jobs_have g++
    ;;
esac
install_missing

unpack() { # PROGRAM FOLDER: installing its package would start a server on this host
    if ! command -v "$1" >/dev/null && [ ! -d ".cache/$2" ]; then
        mkdir -p .cache
        apt-get update -qq || true
        (cd .cache && apt-get download -qq "$1" 2>/dev/null && dpkg -x "$1"_*.deb "$2") ||
            fail "this needs $1, and apt-get could not download it"
    fi
}

[ "$target" != test ] || unpack nginx nginx
if [ "$target" = test ] || [ "$target" = bench ] || [ "$target" = pool ]; then
    unpack nats-server nats
fi

case $target in
run) extra= ;;
pool) extra=pool ;;
fuzz) extra=fuzz ;;
lint) extra=lint ;;
*) extra=test ;;
esac
sources=$(cat pyproject.toml setup.py native/*.* | cksum)" $PWD ${HELPER_CFLAGS:-}"
stamp=.venv/installed-${extra:-base}
if [ "$(cat "$stamp" 2>/dev/null)" != "$sources" ] || [ ! -e sandrun/sandbox/_native.abi3.so ]; then
    echo "Installing sandrun into .venv"
    [ "$python" = .venv/bin/python ] || "$python" -m venv --clear .venv
    [ -x .venv/bin/pip ] || .venv/bin/python -m ensurepip --default-pip >/dev/null
    .venv/bin/python -m pip install --use-pep517 --editable ".${extra:+[$extra]}" \
        >.venv/install.log 2>&1 || {
        tail -n 40 .venv/install.log >&2
        fail "pip could not install sandrun; its whole log is in .venv/install.log"
    }
    echo "$sources" >"$stamp"
fi
