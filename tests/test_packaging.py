"""gemdisk as users get it: built from the sources and installed away from them."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from schedulers.catalog import NAMES
from tests.live_support import needs, needs_fuse

ROOT = Path(__file__).parents[1]
LEAVES = ("schedulers", "disk_models", "fuse_fs")
PACKAGES = (*LEAVES, "gemdisk")
BUILD_FILES = ("setup.py", "setup.cfg", "pyproject.toml", "README.md")

pytestmark = pytest.mark.timeout(400)


# mypyc refuses a plain subclass of a compiled class only when one is made.
MAKE_EVERY_CLASS = f"""
import importlib, pkgutil
for package in map(importlib.import_module, {PACKAGES}):
    for found in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        if not found.name.endswith(("__main__", "_gemdisk_clock", "__mypyc")):
            module = importlib.import_module(found.name)
            for cls in list(vars(module).values()):
                if isinstance(cls, type) and cls.__module__ == found.name:
                    try:
                        cls.__new__(cls)
                    except TypeError as error:
                        assert "interpreted" not in str(error), cls
"""


def install(folder, **variables):
    """Returns a function that runs the installed command, in another folder."""
    source, site = folder / "source", folder / "site"
    for package in PACKAGES:
        skipped = shutil.ignore_patterns("*.so", "__pycache__")
        shutil.copytree(ROOT / package, source / package, ignore=skipped)
    for name in BUILD_FILES:
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", site, source], env=os.environ | variables, check=True)
    shutil.rmtree(source)

    def run(*arguments, program="gemdisk", cwd=folder):
        path = f"{site}/bin:{os.environ['PATH']}"
        environment = os.environ | {"PYTHONPATH": str(site), "PATH": path}
        command = [program, *map(str, arguments)]
        result = subprocess.run(command, cwd=cwd, env=environment, stdout=subprocess.PIPE)
        assert result.returncode == 0
        return result.stdout

    return run


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    return install(tmp_path_factory.mktemp("installed"))


def problems(gemdisk):
    checks = json.loads(gemdisk("doctor", "--json"))["checks"]
    return {check["feature"].split(" (")[0]: check["problem"] for check in checks}


@needs("cc")
@needs_fuse
def test_an_installed_copy_is_whole_and_runs_the_main_job(installed, tmp_path):
    found = problems(installed)
    assert (found["virtual time"], found["compiled simulator"]) == (None, None)
    options = ["--weight=dd=2", "--strict", "--placement=spread", "--store=none", "--time=fast"]
    options += ["--html", tmp_path / "report.html", "--json"]
    script = ROOT / "examples/two-readers.sh"
    output = installed("compare", "--schedulers=bfq,fifo", *options, "--", script)
    bfq, fifo = (run["total"]["bytes_per_second"] for run in json.loads(output)["runs"])
    assert bfq > 2 * fifo


@needs("cc")
@needs_fuse
def test_the_model_of_ext4_works_with_the_compiled_handlers(installed):
    script = "mkdir d; echo kept >d/f; sync d/f; mv d/f g; sync -f .; grep -q kept g; rm -r d g"
    output = installed("run", "--like=ext4", "--time=fast", "--json", "--", "sh", "-ec", script)
    assert json.loads(output)["total"]["flushes"] >= 4


@needs("cc")
@pytest.mark.parametrize(
    ("disk", "scheduler"),
    [
        ("hdd-7200", "bfq"),
        ("dtla-307030", "cfq"),
        ("ssd-sata", "qfq"),
        ("dtla-307030", "linux-bfq"),
        ("hdd-laptop", "wf2q+"),
        ("stripe:members=hdd-15000,count=3", "lexas"),
        ("constant", ROOT / "examples/plugins/least_served.py"),
    ],
)
def test_compiled_and_plain_give_the_same_trace(installed, cli, tmp_path, disk, scheduler):
    workload = ROOT / "examples/workloads/database-and-backup.toml"
    arguments = ["simulate", workload, "--disk", disk, "--scheduler", scheduler, "--duration=8s"]
    arguments += ["--fault=delay:time=3ms,share=0.1"] * (scheduler == "cfq")
    installed(*arguments, "--trace", tmp_path / "compiled.csv")
    cli(*arguments, "--trace", tmp_path / "plain.csv")
    compiled = (tmp_path / "compiled.csv").read_bytes()
    assert compiled.count(b"\n") > 200
    assert compiled == (tmp_path / "plain.csv").read_bytes()


@needs("cc")
def test_every_class_and_scheduler_works_on_the_compiled_core(installed):
    installed("-c", MAKE_EVERY_CLASS, program=sys.executable)
    workload = ROOT / "examples/workloads/database-and-backup.toml"
    output = installed(
        "compare",
        "--json",
        "--duration=2s",
        "--seeds=1",
        f"--schedulers={','.join(NAMES)}",
        workload,
    )
    assert [run["total"]["requests"] > 0 for run in json.loads(output)["runs"]] == [True] * len(
        NAMES
    )


@needs_fuse
def test_without_a_compiler_the_rest_installs_and_doctor_says_what_is_missing(tmp_path):
    found = problems(install(tmp_path, CC="no-such-compiler"))
    assert found["FUSE mounts"] is None
    assert "C compiler" in found["virtual time"]


def test_the_sdist_holds_every_source_and_all_that_its_tests_need(tmp_path):
    source = tmp_path / "source"
    skipped = shutil.ignore_patterns("*.so", "__pycache__", ".*")
    for folder in (*PACKAGES, "docs", "examples", "scripts", "tests"):
        shutil.copytree(ROOT / folder, source / folder, ignore=skipped)
    for name in (*BUILD_FILES, "MANIFEST.in"):
        shutil.copy(ROOT / name, source)
    wanted = {path.relative_to(source) for path in source.rglob("*") if path.is_file()}
    build = "import setuptools.build_meta as backend; backend.build_sdist('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with tarfile.open(*tmp_path.glob("*.tar.gz")) as sdist:
        shipped = {Path(*Path(name).parts[1:]) for name in sdist.getnames()}
    assert wanted - shipped == set()


USES_THE_API = """
import sys
if sys.argv[1] == "first":
    import schedulers, disk_models, fuse_fs
import gemdisk

job = {"app": [{"name": "db", "pattern": "random", "size": "4KiB"}]}
for policy in ("bfq", "qfq", "policy.py"):
    assert gemdisk.simulate(job, scheduler=policy, disk="ssd-sata", duration="10ms").total.requests
with gemdisk.mount(trace="trace.csv", force=True, strict=True) as disk:
    (disk.path / "file").write_text("data")
    disk.set(scheduler="policy.py")
assert gemdisk.compare(["trace.csv"]).runs[0].total.requests
import schedulers, disk_models, fuse_fs
assert schedulers.MINE and fuse_fs.MINE
print(gemdisk.core.engine.__file__)
"""
USES_THE_FIXTURE = """
import schedulers

def test_it(slow_disk):
    (slow_disk.path / "file").write_text("data")
    assert schedulers.MINE
"""


@needs("cc")
@needs_fuse
@pytest.mark.parametrize("form", ["wheel", "editable"])
@pytest.mark.parametrize(
    "models", ["disk_models.py", "disk_models/__init__.py", "disk_models/base.py"]
)
def test_the_users_own_modules_may_have_our_names(installed, tmp_path, form, models):
    for name in ("schedulers.py", "fuse_fs.py", models):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("MINE = True\n")
    shutil.copy(ROOT / "examples/plugins/least_served.py", tmp_path / "policy.py")
    (tmp_path / "script.py").write_text(USES_THE_API)
    (tmp_path / "test_mine.py").write_text(USES_THE_FIXTURE)

    def python(*arguments):
        if form == "wheel":
            return installed(*arguments, program=sys.executable, cwd=tmp_path).decode()
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, text=True)

    for order in ("first", "last"):
        assert python("script.py", order).endswith(".so\n" if form == "wheel" else ".py\n")
    assert "1 passed" in python("-m", "pytest", "-q")
    assert "thesis" in python("-m", "gemdisk", "schedulers", "bfq")
    assert python("-m", "gemdisk", "run", "--", "echo", "served") == "served\n"
