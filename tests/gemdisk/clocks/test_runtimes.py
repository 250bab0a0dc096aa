"""The runtimes and build kinds of the table in docs/reference/virtual-time.md."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gemdisk
from gemdisk.clocks.preload import CAN_TRACE, find_library
from tests.live_support import needs, needs_fuse, needs_root, shell, wait_until

pytestmark = [needs_fuse, needs("cc"), pytest.mark.usefixtures("session_home")]
needs_tracer = pytest.mark.skipif(not CAN_TRACE, reason="programs are traced only on x86-64")

HERE = Path(__file__).parent
HOUR = 3600
COMPILERS = {
    "gcc-address": "gcc -fsanitize=address",
    "gcc-thread": "gcc -fsanitize=thread",
    "clang-address": "clang -fsanitize=address",
    "clang-thread": "clang -fsanitize=thread",
    "musl": "musl-gcc",
}
EMPTY = "int main(void) { return 0; }"
LEAKY = "#include <stdlib.h>\nint main(void) { for (int i = 0; i < 9; i++) malloc(99); }"
# Only the semaphore and the lock, both taken with a timeout, order the two threads.
ORDERED = """
#include <pthread.h>
#include <semaphore.h>
#include <time.h>
sem_t ready;
pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int value;
void *produce(void *unused) { value = 1; sem_post(&ready); return 0; }
int main(void) {
    pthread_t thread;
    struct timespec deadline = {time(0) + 60};
    sem_init(&ready, 0, 0);
    pthread_create(&thread, 0, produce, 0);
    sem_timedwait(&ready, &deadline);
    value++;
    pthread_mutex_timedlock(&lock, &deadline);
    pthread_mutex_unlock(&lock);
    return pthread_join(thread, 0);
}
"""
# A timer file that its maker leaves behind. The output stays open until the child has read it.
ORPHAN = """
#include <stdio.h>
#include <sys/timerfd.h>
#include <unistd.h>
int main(void) {
    long ticks;
    int file = timerfd_create(CLOCK_MONOTONIC, 0);
    timerfd_settime(file, 0, &(struct itimerspec){{3600}, {3600}}, 0);
    if (daemon(1, 1) == 0 && read(file, &ticks, 8) == 8 && read(file, &ticks, 8) == 8)
        puts("ticked");
}
"""
OWN_SLEEP = """
void own_sleep(void) {
    long number = 35, span[2] = {0, 50000000};
    __asm__ volatile("syscall" : "+a"(number) : "D"(span), "S"(0L) : "rcx", "r11", "memory");
}
"""
# Each of these prints how many seconds a sleep lasted, by two clocks.
JAVA = """
public class Nap {
    public static void main(String[] arguments) throws Exception {
        long steady = System.nanoTime(), wall = System.currentTimeMillis();
        Thread.sleep(100_000);
        System.out.println((System.nanoTime() - steady) / 1e9);
        System.out.println((System.currentTimeMillis() - wall) / 1e3);
    }
}
"""
NODE = """
const steady = performance.now(), wall = Date.now();
setTimeout(() => console.log((performance.now() - steady) / 1e3, (Date.now() - wall) / 1e3), 3600e3)
"""
RUST = """
use std::time::{Duration, Instant, SystemTime};
fn main() {
    let (steady, wall) = (Instant::now(), SystemTime::now());
    std::thread::sleep(Duration::from_secs(1800));
    std::thread::park_timeout(Duration::from_secs(1800));
    println!("{} {}", steady.elapsed().as_secs(), wall.elapsed().unwrap().as_secs());
}
"""
CTYPES = """
import ctypes, time
libc, times = ctypes.CDLL("libc.so.6"), (ctypes.c_long * 4)()
wall = libc.time(None)
ctypes.CDLL("librt.so.1").clock_gettime(time.CLOCK_MONOTONIC, times)
libc.sleep(3600)
libc.clock_gettime(time.CLOCK_MONOTONIC, ctypes.byref(times, 16))
print(times[2] - times[0], libc.time(None) - wall)
"""


def build(compiler, source, program):
    """Skips the test unless this compiler makes programs that run here."""
    probe = f"echo '{EMPTY}' | {compiler} -xc - -o {program} && {program}"
    tried = subprocess.run(probe, shell=True, capture_output=True, text=True)
    if tried.returncode:
        pytest.skip(f"needs a working '{compiler}': {tried.stderr.strip()[-200:]}")
    text = source.read_text() if isinstance(source, Path) else source
    shell(f"{compiler} -I{HERE} -xc - -o {program} -pthread -lrt", input=text)
    return program


@pytest.fixture(scope="module")
def fast_disk():
    with gemdisk.mount(time="fast") as disk:
        yield disk
    assert "system calls of its own" not in str(disk.summary().warnings)


def run_on(disk, *command, status=0, **variables):
    """Starts the command from a shell, as a test runner would."""
    words = ["sh", "-c", '"$@"; exit $?', "sh", *map(str, command)]
    environment = disk.environment() | variables
    result = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=60)
    assert result.returncode == status, result.stderr
    return result


def assert_waits_last_an_hour(disk, *command, least=24):
    result = run_on(disk, *command, HOUR * 1000)
    lines = result.stdout.splitlines()
    assert len(lines) >= least and result.stderr == ""
    for timed_out, seconds, call in (line.split(" ", 2) for line in lines):
        assert timed_out == "1" and HOUR <= float(seconds) + 1e-6 < HOUR + 5, call


def assert_both_clocks_show(span, disk, *command):
    seconds = [float(word) for word in run_on(disk, *command).stdout.split()]
    assert seconds == pytest.approx([span, span], abs=5)


@pytest.mark.parametrize("kind", COMPILERS)
def test_a_build_is_on_the_clock(fast_disk, tmp_path, kind):
    assert_waits_last_an_hour(fast_disk, build(COMPILERS[kind], HERE / "waits.c", tmp_path / "p"))


@pytest.mark.parametrize("kind", ["gcc-address", "musl"])
def test_a_build_runs_in_real_time_like_ext4(cli, tmp_path, kind):
    cli("run", "--like=ext4", build(COMPILERS[kind], EMPTY, tmp_path / "p"))


@pytest.mark.parametrize(
    "compiler",
    [
        "cc -O2",
        pytest.param("cc -O2 -static", marks=needs_tracer),
        pytest.param("cc -O2 -DOWN_CALLS", marks=needs_tracer),
        pytest.param("cc -O0 -DOWN_CALLS", marks=needs_tracer),
    ],
)
def test_system_calls_and_duplicated_timer_files_are_on_the_clock(fast_disk, tmp_path, compiler):
    program = build(compiler, HERE / "system_calls.c", tmp_path / "p")
    assert_waits_last_an_hour(fast_disk, program, least=10)


@pytest.mark.parametrize("compiler", ["cc", pytest.param("cc -static", marks=needs_tracer)])
def test_a_timer_file_outlives_the_process_that_set_it(fast_disk, tmp_path, compiler):
    assert run_on(fast_disk, build(compiler, ORPHAN, tmp_path / "p")).stdout == "ticked\n"


@needs_tracer
@needs_root  # Yama keeps others from seeing a process's system call
def test_a_library_that_waits_by_its_own_calls_is_named(tmp_path):
    shell("cc -shared -fPIC -xc - -o libown.so", tmp_path, input=OWN_SLEEP)
    script = f"import ctypes\nwhile True: ctypes.CDLL('{tmp_path}/libown.so').own_sleep()"
    with (
        gemdisk.mount(time="steal") as disk,
        subprocess.Popen([sys.executable, "-c", script], env=disk.environment()) as program,
    ):
        try:
            (warning,) = wait_until(lambda: disk.summary().warnings)
        finally:
            program.kill()
    assert "system calls of its own, in libown.so" in warning


def warnings_about(folder, names, compiler="cc"):
    """Runs real_timers.c under each name at once. Returns the warnings by the names."""
    program = build(compiler, HERE / "real_timers.c", folder / "p")
    with gemdisk.mount(time="steal") as disk:
        commands = [["env", shutil.copy(program, folder / name)] for name in names]
        running = [subprocess.Popen(command, env=disk.environment()) for command in commands]
        statuses = {one.wait(30) for one in running}
    if 77 in statuses:
        pytest.skip("needs io_uring")
    assert statuses == {0}
    return dict(warning.split(" ", 1) for warning in disk.summary().warnings)


def test_a_sockets_timeout_and_a_timer_file_left_behind_are_named(tmp_path):
    said = warnings_about(tmp_path, ["socket", "forks", "execs", "harmless"])
    assert said.keys() == {"socket", "forks", "execs"}
    assert "SO_RCVTIMEO" in said["socket"]
    assert "armed timer file" in said["forks"] and "armed timer file" in said["execs"]


@needs_tracer
@needs_root  # for Yama again
def test_io_urings_timeouts_and_a_static_programs_sockets_are_named(tmp_path):
    said = warnings_about(tmp_path, ["socket", "ring-entry", "ring-call", "harmless"], "cc -static")
    assert said.keys() == {"socket", "ring-entry", "ring-call"}
    assert "io_uring" in said["ring-entry"] and "io_uring" in said["ring-call"]


def test_thread_sanitizer_sees_what_timed_waits_order(fast_disk, tmp_path):
    assert run_on(fast_disk, build(COMPILERS["gcc-thread"], ORDERED, tmp_path / "p")).stderr == ""


def test_leaks_are_found_whoever_sets_the_sanitizers_options(fast_disk, tmp_path):
    own_defaults = '\nconst char *__asan_default_options(void) { return "exitcode=9"; }'
    program = build(COMPILERS["gcc-address"], LEAKY, tmp_path / "p")
    assert "detected memory leaks" in run_on(fast_disk, program, status=1, ASAN_OPTIONS="").stderr
    program = build(COMPILERS["gcc-address"], LEAKY + own_defaults, tmp_path / "p")
    assert "detected memory leaks" in run_on(fast_disk, program, status=9).stderr


@needs_tracer
@needs("strace")
def test_what_needs_ptrace_below_a_traced_program_is_named(cli, tmp_path):
    starter = build("cc -static", HERE / "starter.c", tmp_path / "starter")
    checked = build(COMPILERS["gcc-address"], EMPTY, tmp_path / "checked")
    said = cli("run", "--time=steal", starter, "sh", "-c", f"strace true; {checked}").stderr
    assert "checked was not checked for leaks" in said and "strace cannot trace" in said


@needs_tracer
@needs("gdb")
def test_gdb_stops_a_static_program_at_a_breakpoint(cli, tmp_path):
    program = build("cc -g -static", EMPTY, tmp_path / "p")
    result = cli("run", "--time=steal", "gdb", "-nx", "-batch", "-ex=b main", "-ex=run", program)
    assert "Breakpoint 1, main" in result.stdout
    assert "p is a static program" in result.stderr and "debugger" in result.stderr


@pytest.mark.parametrize("tool", ["valgrind -q --tool=none", "strace -f -o /dev/null"])
def test_a_program_is_on_the_clock_under_a_tool(fast_disk, tmp_path, tool):
    if not shutil.which(tool.split()[0]):
        pytest.skip(f"needs {tool.split()[0]}")
    program = build("cc", HERE / "waits.c", tmp_path / "p")
    assert_waits_last_an_hour(fast_disk, *tool.split(), program)


@needs("node")
def test_node_is_on_the_clock(fast_disk):
    assert_both_clocks_show(HOUR, fast_disk, "node", "-e", NODE)


def test_functions_that_are_looked_up_in_the_c_library_are_on_the_clock(fast_disk):
    assert_both_clocks_show(HOUR, fast_disk, sys.executable, "-c", CTYPES)


@needs("rustc")
def test_rust_is_on_the_clock(fast_disk, tmp_path):
    shell("rustc - -o nap", tmp_path, input=RUST)
    assert_both_clocks_show(HOUR, fast_disk, tmp_path / "nap")


def folders_in(variable, holding):
    """A test for each folder of the variable's, or else one that is skipped."""
    reason = f"set {variable} to folders of {holding}, with colons between"
    folders = [folder for folder in os.environ.get(variable, "").split(":") if folder]
    return folders or [pytest.param("", marks=pytest.mark.skip(reason=reason))]


@pytest.mark.parametrize("home", [None, *folders_in("GEMDISK_TEST_JDKS", "further JDKs")])
def test_java_is_on_the_clock(fast_disk, tmp_path, home):
    tools = f"{home}/bin/" if home else ""
    if not shutil.which(f"{tools}javac"):
        pytest.skip("needs javac")
    (tmp_path / "Nap.java").write_text(JAVA)
    shell(f"{tools}javac Nap.java", tmp_path)
    assert_both_clocks_show(100, fast_disk, f"{tools}java", "-cp", tmp_path, "Nap")


@needs_tracer
@pytest.mark.parametrize("root", folders_in("GEMDISK_TEST_SYSROOTS", "older glibcs"))
def test_a_program_with_an_older_glibc_is_on_the_clock(fast_disk, tmp_path, root):
    compiler = (
        f"gcc --sysroot={root} -B{root}/usr/lib64 -L{root}/usr/lib64 -L{root}/lib64 "
        f"-Wl,--dynamic-linker={root}/lib64/ld-linux-x86-64.so.2,-rpath,{root}/lib64"
    )
    assert_waits_last_an_hour(fast_disk, build(compiler, HERE / "waits.c", tmp_path / "p"))


@needs("readelf")
def test_the_library_asks_little_of_a_programs_c_library():
    tables = shell(f"readelf --dynamic --dyn-syms --wide {find_library()}")
    assert all(int(minor) <= 28 for minor in re.findall(r"UND \w+@GLIBC_2\.(\d+)", tables))
    assert set(re.findall(r"NEEDED.*\[(.*)\]", tables)) == {"libc.so.6"}
