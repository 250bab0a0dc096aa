"""Three etcd members on the disks a, b and c of a run. The leader's disk is stalled.

Prints what became of the cluster, as JSON. The argument is how many seconds to idle afterwards.
"""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from http.client import HTTPConnection, HTTPException
from typing import Any

NAMES = ("a", "b", "c")
HOST = "127.0.0.1"
STALL_S = 10
ENTRY = {"key": "aw==", "value": "dg=="}


def free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        servers = [held.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def ask(port: int, what: str, request: dict[str, str], patience_s: float = 2) -> dict[str, Any]:
    """The answer, or nothing if the member fails or is too slow."""
    try:
        with closing(HTTPConnection(HOST, port, timeout=patience_s)) as connection:
            connection.request("POST", f"/v3/{what}", json.dumps(request))
            answer = connection.getresponse()
            return dict(json.load(answer)) if answer.status == 200 else {}
    except (OSError, HTTPException):
        return {}


def start_member(name: str, client_port: int, peers: dict[str, str]) -> "subprocess.Popen[bytes]":
    clients = f"http://{HOST}:{client_port}"
    options = {
        "name": name,
        "data-dir": os.environ[f"GEMDISK_MOUNT_{name.upper()}"] + "/data",
        "listen-client-urls": clients,
        "advertise-client-urls": clients,
        "listen-peer-urls": peers[name],
        "initial-advertise-peer-urls": peers[name],
        "initial-cluster": ",".join(f"{member}={url}" for member, url in peers.items()),
    }
    words = [f"--{option}={value}" for option, value in options.items()]
    return subprocess.Popen(["etcd", *words], stderr=subprocess.DEVNULL)


def leader_and_term(clients: dict[str, int]) -> tuple[str, int]:
    """The leader and its term, once every member takes a write."""
    for _ in range(100):
        if all(ask(port, "kv/put", ENTRY) for port in clients.values()):
            for name, port in clients.items():
                status = ask(port, "maintenance/status", {})
                if status and status.get("leader") == status["header"]["member_id"]:
                    return name, int(status["raftTerm"])
        time.sleep(0.2)
    sys.exit("the cluster has no leader")


def wall_s() -> float:
    with open("/proc/uptime") as uptime:  # which keeps real time
        return float(uptime.read().split()[0])


def observe(clients: dict[str, int], idle_s: float) -> dict[str, float]:
    leader, _ = leader_and_term(clients)
    follower = next(port for name, port in clients.items() if name != leader)
    stall = f"--fault=stall:time={STALL_S}s"
    subprocess.run([sys.executable, "-m", "gemdisk", "set", leader, stall], check=True)
    start = time.monotonic()
    while not ask(follower, "kv/put", ENTRY, 0.25) and time.monotonic() < start + 2 * STALL_S:
        time.sleep(0.01)
    without_writes_s = time.monotonic() - start
    stalled_answers = bool(ask(clients[leader], "kv/put", ENTRY))
    time.sleep(STALL_S)
    successor, term = leader_and_term(clients)
    start = wall_s()
    time.sleep(idle_s)
    return {
        "idle_wall_s": wall_s() - start,
        "without_writes_s": without_writes_s,
        "stalled_answers": stalled_answers,
        "new_leader": successor != leader,
        "idle_elections": leader_and_term(clients)[1] - term,
    }


def main() -> None:
    ports = free_ports(2 * len(NAMES))
    clients = dict(zip(NAMES, ports[::2], strict=True))
    peers = {name: f"http://{HOST}:{port}" for name, port in zip(NAMES, ports[1::2], strict=True)}
    with ExitStack() as members:
        for name, port in clients.items():
            members.callback(members.enter_context(start_member(name, port, peers)).kill)
        print(json.dumps(observe(clients, float(sys.argv[1]))))


if __name__ == "__main__":
    main()
