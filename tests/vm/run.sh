#!/bin/bash
# Runs the containment tests in a virtual machine that is like most hosts: cgroup v2 alone,
# systemd, and swap. The guest is of the host's own release, so that .venv works in it unchanged.
set -euo pipefail
cd "$(dirname "$0")/../.."
PATH=$PATH:/usr/sbin:/sbin
umask 022

# shellcheck disable=SC1091
. /etc/os-release
cache=.cache/vm
root=$cache/$VERSION_CODENAME
work=$cache/run
tests=$(echo tests/vm/{checks,unit}.py tests/service/test_recovery.py \
    tests/sandbox/test_{containment,isolation,hostile_outputs,launcher}.py \
    tests/environments/test_templates.py::test_requirements_go_on_top_and_leave_the_template_as_it_was \
    tests/network/test_proxy.py::test_granted_host_is_reached_and_is_in_the_receipt)

bootstrap() {
    local mirror kernel=linux-image-cloud-amd64
    [ "$ID" = debian ] || kernel=linux-image-virtual
    apt-get update -qq || true
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --format '$(REPO_URI)' "Release: $VERSION_CODENAME" | sed -n 1p)
    eval "$(apt-config shell http_proxy Acquire::http::Proxy)"
    [ -z "${http_proxy:-}" ] || export http_proxy
    echo "Making the guest's root filesystem, once"
    rm -rf --one-file-system "$root"
    # In namespaces of its own, so that none of its mounts can stay behind.
    unshare --mount --pid --fork debootstrap --variant=minbase \
        --include="$kernel,initramfs-tools,systemd-sysv,dbus,udev,python3,libseccomp2,e2fsprogs" \
        "$VERSION_CODENAME" "$root" "$mirror" >"$cache/debootstrap.log" 2>&1 ||
        { tail "$cache/debootstrap.log" >&2 && exit 1; }
    touch "$root.done"
}

[ "$(uname -m)" = x86_64 ] || { echo "make test-vm needs an x86-64 host" >&2 && exit 1; }
mkdir -p "$cache"
[ -e "$root.done" ] || bootstrap

rm -rf --one-file-system "$work"
mkdir "$work"
trap 'rm -rf --one-file-system "$work"' EXIT
cp -al "$root" "$work/root"
python_home=$(.venv/bin/python -c 'import sys; print(sys.base_prefix)')
copies=("$PWD"/{.venv,environments,sandrun,tests,pyproject.toml,README.md})
[ "$python_home" = /usr ] || copies+=("$python_home")
# The guest's tests need no browser and no models.
tar -C / -c --exclude={playwright/driver,xllamacpp} "${copies[@]#/}" | tar -C "$work/root" -x
# Compiling is slow under emulation.
.venv/bin/python -m compileall -q -s "$work/root" -p / "$work/root$PWD"/{sandrun,tests}
# The checkout may lie in /tmp, which the guest would empty or cover as it boots.
ln -s /dev/null "$work/root/etc/tmpfiles.d/tmp.conf"
ln -s /dev/null "$work/root/etc/systemd/system/tmp.mount"

cat >"$work/root/etc/systemd/system/tests.service" <<UNIT
[Unit]
Wants=dbus.service
After=dbus.service
SuccessAction=poweroff-force
FailureAction=poweroff-force

[Service]
Type=oneshot
WorkingDirectory=$PWD
ExecStartPre=/sbin/swapon /dev/vdb
ExecStart=$PWD/.venv/bin/pytest --color=no --timeout=900 --tb=short ${*:-$tests}
ExecStartPost=/bin/echo all tests passed in the guest
StandardOutput=file:/dev/ttyS0
UNIT
mkfs.ext4 -q -d "$work/root" "$work/root.img" 4G
truncate -s 1G "$work/swap.img"
mkswap -q "$work/swap.img" 2>/dev/null

# Emulated, because KVM inside another virtual machine can open and then hang.
timeout --foreground 3600 qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m 3G -nic none \
    -display none -monitor none -serial stdio -no-reboot \
    -kernel "$(echo "$root"/boot/vmlinuz-*)" -initrd "$(echo "$root"/boot/initrd.img-*)" \
    -drive "file=$work/root.img,format=raw,if=virtio,cache=unsafe" \
    -drive "file=$work/swap.img,format=raw,if=virtio,cache=unsafe" \
    -append "root=/dev/vda rw console=ttyS0 loglevel=2 panic=-1 cgroup_no_v1=all \
        systemd.show_status=0 systemd.unit=tests.service" </dev/null | tee "$cache/console.log"
grep -q "all tests passed in the guest" "$cache/console.log"
