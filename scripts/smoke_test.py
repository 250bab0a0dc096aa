"""Tries the main jobs of the gemdisk that is installed for the Python that runs this file.

With --compiled, it also fails unless the simulator is compiled.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
BIN = Path(sys.executable).parent
TWO_READERS = ["--strict", "--placement=spread", "--store=none", "--", f"{EXAMPLES}/two-readers.sh"]
NAP = "echo >a; sleep 3600; echo >b"
CUT = """
echo synced > kept; sync kept .; echo unsynced > lost
cd /; gemdisk cut "$GEMDISK_MOUNT" >&2; cd "$GEMDISK_MOUNT"
grep -qx synced kept && ! grep -qs unsynced lost
"""


def gemdisk(command: str, *arguments: str | Path, status: int = 0) -> Any:
    """Returns the command's JSON. It runs in an empty folder, where no checkout can be imported."""
    words = [BIN / "gemdisk", command, "--json", *arguments]
    variables = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            words, cwd=folder, env=variables, capture_output=True, text=True, timeout=120
        )
    if done.returncode != status or "Traceback" in done.stderr:
        sys.exit(f"{' '.join(map(str, words))} ended with {done.returncode}:\n{done.stderr}")
    return json.loads(done.stdout)


def expect(claim: str, holds: bool) -> None:
    if not holds:
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}", flush=True)


def main() -> None:
    if sys.argv[1:] not in ([], ["--compiled"]):
        sys.exit("usage: PYTHON scripts/smoke_test.py [--compiled]")
    print(f"Python {sys.version}")

    summary = gemdisk("run", *TWO_READERS)
    readers = {app["name"] for app in summary["applications"] if app["read_bytes"]}
    expect("two programs read from a mount in real time", readers >= {"dd", "cat"})

    runs = gemdisk("compare", "--schedulers=bfq,fifo", "--time=fast", *TWO_READERS)["runs"]
    bfq, fifo = (run["total"]["bytes_per_second"] for run in runs)
    expect("bfq serves them faster than fifo on the virtual clock", bfq > 2 * fifo)

    summary = gemdisk("run", "--like=ext4", "--time=fast", "--", "sh", "-c", NAP)
    expect("an hour's sleep passes on that clock", summary["duration_ns"] > 3600 * 10**9)

    summary = gemdisk("run", "--like=ext4", "--power-cuts", "--store=store", "--", "sh", "-c", CUT)
    expect("a power cut keeps only what was synced", summary["total"]["flushes"] > 0)

    search = ["--setup=echo old > f", "--check=grep -Eqx 'old|new' f", "--", "sh", "-c"]
    careless = gemdisk("crash", *search, "echo new > t; mv t f", status=1)
    careful = gemdisk("crash", *search, "echo new > t; sync t; mv t f")
    expect("crash finds a missing sync", careless["failing_states"] > careful["failing_states"])

    summary = gemdisk("simulate", EXAMPLES / "workloads/two-readers.toml", "--duration=1s")
    expect("a workload is simulated", summary["total"]["requests"] > 0)

    if sys.argv[1:]:
        problems = {check["feature"]: check["problem"] for check in gemdisk("doctor")["checks"]}
        expect("the simulator is compiled", problems["compiled simulator"] is None)


if __name__ == "__main__":
    main()
