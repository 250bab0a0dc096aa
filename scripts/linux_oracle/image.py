"""Builds the guest from Debian's packages, which are unpacked and never installed."""

import lzma
import re
import shutil
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Final, NamedTuple

from gemdisk import GemdiskError

_KERNEL_PACKAGES: Final = ("linux-image-6.12-amd64", "linux-image-amd64")  # the first that apt has
_MODULES: Final = ("virtio_pci", "virtio_blk", "bfq", "kyber_iosched")
_INIT: Final = Path(__file__).with_name("init.sh")


class Image(NamedTuple):
    kernel: Path
    initramfs: Path

    @property
    def release(self) -> str:
        return self.kernel.name.removeprefix("vmlinuz-")


def build_image(
    folder: Path,
    cache: Path,
    kernel_package: Path | None,
    programs: Iterable[str],
    files: Mapping[str, str],
) -> Image:
    """`programs` come from this machine. `files` go in /job, where `main.sh` is run."""
    unpacked, root = folder / "unpacked", folder / "root"
    for package in (kernel_package or _fetch(_kernel(), cache), _fetch("busybox-static", cache)):
        run(["dpkg-deb", "--extract", package, unpacked])
    kernel = _find(unpacked, "vmlinuz-*")
    busybox = _find(unpacked, "bin/busybox")
    _copy(busybox, root / "bin/busybox")
    _copy(_INIT, root / "init")
    for program in programs:
        _add_program(Path(locate(program)), root)
    _add_modules(unpacked, root / "modules")
    (root / "job").mkdir()
    for name, text in files.items():
        (root / "job" / name).write_text(text)
    initramfs = folder / "initramfs"
    names = "".join(f"{path.relative_to(root)}\n" for path in sorted(root.rglob("*")))
    run([busybox, "cpio", "-o", "-H", "newc", "-F", initramfs], root, names)
    return Image(kernel, initramfs)


def locate(program: str) -> str:
    path = shutil.which(program)
    if path is None:
        raise GemdiskError(f"{program} is not on the PATH; install it")
    return path


def run(
    command: Sequence[str | Path],
    folder: Path | None = None,
    given: str = "",
    timeout: float | None = None,
    title: str = "",
) -> str:
    """The command's output. If it fails, the error names it by `title`, or else in full."""
    located = [locate(str(command[0])), *command[1:]]
    done = subprocess.run(
        located, cwd=folder, input=given, capture_output=True, text=True, timeout=timeout
    )
    if done.returncode:
        raise GemdiskError(f"{title or ' '.join(map(str, command))} failed: {done.stderr.strip()}")
    return done.stdout


def _kernel() -> str:
    known = run(["apt-cache", "pkgnames", "linux-image-"]).split()
    for package in _KERNEL_PACKAGES:
        listing = run(["apt-cache", "depends", package]) if package in known else ""
        if found := re.search(r"Depends: (linux-image-\S+)", listing):
            return found[1]
    raise GemdiskError("apt has no kernel for the guest; run apt-get update, or give --kernel")


def _fetch(package: str, cache: Path) -> Path:
    folder = cache / package
    if not folder.exists():
        partial = cache / f"{package}.partial"
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        run(["apt-get", "download", package], partial)
        partial.rename(folder)
    return _find(folder, "*.deb")


def _find(folder: Path, pattern: str) -> Path:
    found = next(folder.rglob(pattern), None)
    if found is None:
        raise GemdiskError(f"there is no {pattern} in {folder}; check --kernel, or empty --cache")
    return found


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
    target.chmod(0o755)


def _add_program(program: Path, root: Path) -> None:
    _copy(program, root / "bin" / program.name)
    # ldd fails on a static program, which needs nothing.
    listing = subprocess.run(["ldd", program], capture_output=True, text=True).stdout
    for library in re.findall(r"\s/(\S+) \(0x", listing):
        _copy(Path("/", library), root / library)


def _add_modules(unpacked: Path, target: Path) -> None:
    """The modules and those that they need, with their order of loading in the file `order`."""
    available = {
        path.name.partition(".")[0].replace("-", "_"): path for path in unpacked.rglob("*.ko*")
    }
    order: list[str] = []

    def add(name: str) -> None:
        path = available.pop(name.replace("-", "_"), None)
        if path is None:  # built in, or added already
            return
        code = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
        for needs in re.findall(rb"\0depends=([^\0]+)", code):
            for needed in needs.decode().split(","):
                add(needed)
        (target / f"{name}.ko").write_bytes(code)
        order.append(name)

    target.mkdir()
    for name in _MODULES:
        add(name)
    (target / "order").write_text("\n".join(order))
