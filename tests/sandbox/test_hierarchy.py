import pytest

from sandrun.errors import SetupError
from sandrun.sandbox.hierarchy import find_group

V2 = "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = "".join(
    f"3{n} 24 0:2{n} /box /sys/fs/cgroup/{name} rw - cgroup cgroup rw,{name}\n"
    for n, name in enumerate(["memory", "pids", "cpu,cpuacct"])
)
IN_V1 = "3:memory:/box/inner\n2:pids:/box\n1:cpu,cpuacct:/box\n0::/\n"


def test_v2_group_is_one_directory():
    group = find_group("0::/system.slice/sandrun.service\n", V2)
    assert (group.version, group.distinct) == (2, ["/sys/fs/cgroup/system.slice/sandrun.service"])


def test_hybrid_host_in_a_container_uses_v1_below_each_mounts_root():
    group = find_group(IN_V1, V1 + V2)
    assert group.version == 1
    assert (
        group.file("memory.limit_in_bytes") == "/sys/fs/cgroup/memory/inner/memory.limit_in_bytes"
    )
    assert group.file("cpuacct.usage") == "/sys/fs/cgroup/cpu,cpuacct/cpuacct.usage"
    assert len(group.distinct) == 3


def test_host_without_cgroups_is_told_what_to_mount():
    with pytest.raises(SetupError, match="mount cgroup2"):
        find_group("", "")
