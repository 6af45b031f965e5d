"""Runs a command as root on Debian's own kernel, in QEMU, and exits with its status.

The guest has no network card. It reads this machine's files and can write only to its own /run.
Its clock counts instructions, so the agents keep up however slow this machine is.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

KERNEL = Path(__file__).resolve().parents[2] / "build" / "kernel"
LONGEST_RUN = 3600  # seconds
PROGRAMS = ("qemu-system-x86_64", "busybox", "cpio", "modprobe", "apt-get")

INIT = """#!/busybox sh
for module in {modules}; do /busybox insmod /$module; done
/busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=262144 files /files
/busybox mount -t tmpfs run /files/run
/busybox cp /job /modprobe /files/run
exec /busybox switch_root /files /bin/sh /run/job
"""
JOB = """export PATH={path} TMPDIR=/run HOME=/run PQM_TEST_KERNEL=1
export PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 OPENBLAS_NUM_THREADS=1
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
mkdir /dev/pts; mount -t devpts pts /dev/pts
echo /run/modprobe >/proc/sys/kernel/modprobe
ip link set lo up
echo "Linux $(uname -r)"
cd {folder} && {command} </dev/null
echo $? >/dev/ttyS1
echo 0 >/proc/sys/kernel/printk; echo b >/proc/sysrq-trigger
"""


def output(*command, **how):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **how).stdout


def unpack_kernel():
    """Unpacks the package that `linux-image-amd64` stands for, once. Nothing is installed."""
    if not (KERNEL / "ready").exists():
        shutil.rmtree(KERNEL, ignore_errors=True)
        KERNEL.mkdir(parents=True)
        words = output("apt-cache", "depends", "--important", "linux-image-amd64").split()
        package = words[words.index("Depends:") + 1]
        print(f"Unpacking {package} into {KERNEL}", flush=True)
        output("apt-get", "download", "-qq", "-oAPT::Sandbox::User=root", package, cwd=KERNEL)
        (archive,) = KERNEL.glob("*.deb")
        output("dpkg-deb", "--extract", archive, KERNEL)
        archive.unlink()
        if not (KERNEL / "lib").exists():
            (KERNEL / "lib").symlink_to("usr/lib")
        output("depmod", "--basedir", KERNEL, version())
        (KERNEL / "ready").touch()


def version():
    return next((KERNEL / "lib" / "modules").iterdir()).name


def write_initramfs(folder, command):
    modprobe = [shutil.which("modprobe"), "--dirname", str(KERNEL), "--set-version", version()]
    needed = output(*modprobe, "--show-depends", "--all", "virtio_pci", "9pnet_virtio", "9p")
    files = [Path(line.split()[1]) for line in needed.splitlines() if line.startswith("insmod")]
    modules = {file.name: file for file in files}
    scripts = {
        "init": INIT.format(modules=" ".join(modules)),
        "modprobe": f'#!/bin/sh\nexec {shlex.join(modprobe)} "$@"\n',
        "job": JOB.format(
            path=shlex.quote(os.environ["PATH"]),
            folder=shlex.quote(os.getcwd()),
            command=shlex.join(command),
        ),
    }
    for file in (shutil.which("busybox"), *modules.values()):
        shutil.copy(file, folder)
    for name, text in scripts.items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    (folder / "files").mkdir()
    names = "\n".join(each.name for each in folder.iterdir())
    output("cpio", "--quiet", "-o", "-H", "newc", "-O", "initramfs", input=names, cwd=folder)
    return folder / "initramfs"


def boot(initramfs, status):
    options = {
        "-accel": "tcg",
        "-icount": "shift=0",  # a nanosecond for each instruction
        "-cpu": "Nehalem",  # the oldest that NumPy runs on
        "-m": "2G",
        "-display": "none",
        "-kernel": KERNEL / "boot" / f"vmlinuz-{version()}",
        "-initrd": initramfs,
        "-append": "console=ttyS0 loglevel=1 panic=-1 mitigations=off cryptomgr.notests",
        "-virtfs": "local,path=/,mount_tag=files,readonly=on,security_model=none,multidevs=remap",
    }
    serial = ["-serial", "stdio", "-serial", f"file:{status}"]
    qemu = ["qemu-system-x86_64", "-nodefaults", "-no-reboot", "-nic", "none", *serial]
    qemu += [word for option in options.items() for word in option]
    subprocess.run(
        ["nice", "-n", "10", *qemu], stdin=subprocess.DEVNULL, timeout=LONGEST_RUN, check=True
    )


def main(command):
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    if missing := [name for name in PROGRAMS if not shutil.which(name)]:
        return f"This needs Debian on x86-64, with {', '.join(missing)}. Run: sudo make test-kernel"
    try:
        unpack_kernel()
        with tempfile.TemporaryDirectory(prefix="pqm-kernel-") as scratch:
            status = Path(scratch, "status")
            boot(write_initramfs(Path(scratch), command), status)
            told = status.read_text().strip()
    except subprocess.SubprocessError as error:
        return str(error)
    return int(told) if told.isdigit() else "The guest stopped before the command had ended"


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
