"""No GPU is used. The service runs in a mount namespace that has stand-ins for three.

What discovery reads has the form of nvidia-smi's reports and of the kernel's KFD topology, cut
down to the fields that matter.
"""

from tests.harness import NO_QUOTAS, SANDRUN, Service

NVIDIA_SMI = """#!/bin/sh
case $1 in
--query-gpu=uuid,compute_cap) printf 'GPU-t4, 7.5\\nGPU-a100, 8.0\\n' ;;
--query) cat <<'END'
<?xml version="1.0" ?>
<!DOCTYPE nvidia_smi_log SYSTEM "nvsmi_device_v12.dtd">
<nvidia_smi_log>
    <driver_version>550.54.14</driver_version>
    <cuda_version>12.4</cuda_version>
    <attached_gpus>2</attached_gpus>
    <gpu id="00000000:01:00.0">
        <product_name>Tesla T4</product_name>
        <uuid>GPU-t4</uuid>
        <minor_number>1</minor_number>
        <fb_memory_usage><total>15360 MiB</total><used>0 MiB</used></fb_memory_usage>
        <bar1_memory_usage><total>256 MiB</total></bar1_memory_usage>
    </gpu>
    <gpu id="00000000:02:00.0">
        <product_name>NVIDIA A100-SXM4-40GB</product_name>
        <uuid>GPU-a100</uuid>
        <minor_number>0</minor_number>
        <fb_memory_usage><total>40960 MiB</total><used>0 MiB</used></fb_memory_usage>
    </gpu>
</nvidia_smi_log>
END
esac
"""
# Only the T4's node is a /dev/zero; the others are each a /dev/null.
STAND_INS = """
    mount -t tmpfs -o mode=755 none "$0/dev"
    cd "$0/dev"
    cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom .
    mkdir shm dri
    mount --rbind /dev/shm shm
    mknod -m 660 nvidia1 c 1 5
    for node in nvidia0 nvidiactl nvidia-uvm kfd dri/renderD128; do mknod -m 660 $node c 1 3; done
    mount --rbind . /dev

    mount -t tmpfs -o mode=755 none /sys/devices/virtual
    mkdir -p /sys/devices/virtual/kfd/kfd/topology/nodes && cd "$_"
    mkdir -p 0 1/mem_banks/0
    printf 'cpu_cores_count 20\\nsimd_count 0\\n' >0/properties
    printf 'simd_count 128\\ngfx_target_version 120001\\ndrm_render_minor 128\\n' >1/properties
    printf 'heap_type 2\\nsize_in_bytes 34208743424\\nflags 0\\n' >1/mem_banks/0/properties
    cd /
    PATH="$0:$PATH" exec "$@"
"""


def with_gpus(folder, **settings):
    (folder / "dev").mkdir()
    (folder / "nvidia-smi").write_text(NVIDIA_SMI)
    (folder / "nvidia-smi").chmod(0o755)
    command = ["unshare", "--mount", "bash", "-ec", STAND_INS, str(folder), *SANDRUN, "serve"]
    return Service(command, **NO_QUOTAS, **settings)
