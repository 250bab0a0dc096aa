import time
from contextlib import suppress
from typing import Any

import click

from gemdisk.cli.options import json_option
from gemdisk.cli.output import print_json, say
from gemdisk.cli.summaries import print_summary
from gemdisk.core.summary import summary_from_dict
from gemdisk.core.wording import counted
from gemdisk.errors import GemdiskError
from gemdisk.link.control import DaemonGoneError
from gemdisk.link.sessions import Session, all_sessions, find_session
from gemdisk.session.release import is_alive

_PATHS_SHOWN = 20


@click.command("status")
@click.argument("target", metavar="[DIR|DEVICE|NAME]", required=False)
@click.option("--watch", is_flag=True, help="Keep showing each application's present rates.")
@click.option(
    "--interval",
    type=click.FloatRange(0.05, 3600),
    default=1.0,
    show_default=True,
    metavar="SECONDS",
    help="Between updates of --watch.",
)
@json_option
def command(target: str | None, watch: bool, interval: float, as_json: bool) -> None:
    """Show your mounts and devices, with each application's figures so far."""
    if watch:
        if as_json:
            raise click.UsageError("--watch is for people; call 'status --json' in a loop instead")
        _watch(find_session(target), interval)
        return
    sessions = [find_session(target)] if target else all_sessions()
    sessions = [one for one in sessions if one.takes_requests or not is_alive(one)]
    reports = [_report(one) | _power(one) for one in sessions]
    if as_json:
        print_json(reports)
        return
    if not reports:
        say("Nothing is mounted or attached.")
    for report in reports:
        say(state_line(report))
        if report["alive"]:
            print_summary(summary_from_dict(report["summary"]), as_json=False)
        if at_risk := report.get("not_durable"):
            say("Not yet durable:")
            for each in at_risk[:_PATHS_SHOWN]:
                say(f"  {each['path']}: {each['what']}")
            if len(at_risk) > _PATHS_SHOWN:
                say(f"  {len(at_risk) - _PATHS_SHOWN:,} more are listed by --json.")


def state_line(report: dict[str, Any]) -> str:
    if not report["alive"]:
        return (
            f"{report['target']}: its daemon has died: it {report['cause']}. "
            "'gemdisk doctor' releases it"
        )
    settings = report["summary"]["settings"]
    parts = [f"daemon {report['pid']}", f"store {settings['store']}", f"{settings['time']} time"]
    parts += [f"faults {settings['faults']}"] if "faults" in settings else []
    parts += [] if report["timing"] else ["timing off"]
    parts += [counted(report["cuts"], "power cut")] if report.get("cuts") else []
    parts += ["power off until 'gemdisk cut'"] * (report.get("power") == "off")
    parts += [f"{report['queued']} queued", f"{report['in_drive']} in the drive"]
    name = f"{report['name']} on " if "name" in report else ""
    return f"{name}{report['target']} ({report['kind']}): {', '.join(parts)}"


def _report(session: Session) -> dict[str, Any]:
    device = session.device()
    report: dict[str, Any] = {
        "target": device or session.mountpoint,
        "kind": "device" if session.is_device else "mount",
        "alive": False,
    }
    if not session.is_main or session.further_disks():
        report["name"] = session.disk_name
    if device:
        from gemdisk.block.loop_device import describe

        report["device"] = describe(device)
    try:
        report |= session.ask("status") | {"alive": True}
    except DaemonGoneError:
        report["cause"] = session.fate()
    return report


def _power(session: Session) -> dict[str, Any]:
    try:
        return session.ask("power")
    except GemdiskError:  # the daemon has died, or is of an earlier release
        return {}


def _watch(session: Session, interval: float) -> None:
    from gemdisk.cli.live.watching import rates_view

    with suppress(KeyboardInterrupt), rates_view() as show:
        while (report := _report(session))["alive"]:
            show(state_line(report), summary_from_dict(report["summary"]))
            time.sleep(interval)
