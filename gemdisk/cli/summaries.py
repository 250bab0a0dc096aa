"""A summary as text."""

from gemdisk.cli.output import print_json, print_table, say, warn
from gemdisk.core.summary import LIMITS, Delivery, Figures, Summary
from gemdisk.core.units import format_duration, format_number, format_size
from gemdisk.core.wording import counted, process_labels

_HEADERS = ("application", "weight", "requests", "moved", "MB/s", "IOPS", "mean", "p50", "p99")
_MOST_ROWS = 20
_LEAST_SHARE = 0.01


def print_summary(summary: Summary, as_json: bool, *, stderr: bool = False) -> None:
    if as_json:
        print_json(summary.to_dict())
    else:
        for name, part in (summary.mounts or {"": summary}).items():
            say(f"{name}, {headline(part)}" if name else headline(part), stderr=stderr)
            if part.applications:
                print_table(_HEADERS, _application_rows(part), stderr=stderr)
            for line in _closing_lines(part):
                say(line, stderr=stderr)
        for line in _delivery_lines(summary.delivery) if summary.delivery else ():
            say(line, stderr=stderr)
    for warning in summary.warnings:
        warn(warning)


def headline(summary: Summary) -> str:
    elapsed = summary.delivery.virtual_ns if summary.delivery else summary.duration_ns
    return (
        f"{summary.settings['disk']} under {summary.settings['scheduler']}: "
        f"{counted(summary.total.requests, 'request')} in {format_duration(elapsed)}"
    )


def _application_rows(summary: Summary) -> list[list[str]]:
    labels = process_labels([(one.name, one.pid) for one in summary.applications])
    shown = list(zip(labels, summary.applications, strict=True))
    if len(shown) > _MOST_ROWS:
        shown = sorted(shown, key=lambda pair: -pair[1].requests)[:_MOST_ROWS]
    rows = [_row(label, f"{one.weight:g}", one) for label, one in shown]
    if hidden := len(summary.applications) - len(shown):
        rows.append([f"({hidden:,} more in --json)"])
    if len(summary.applications) > 1:
        rows.append(_row("total", "", summary.total))
    return rows


def _closing_lines(summary: Summary) -> list[str]:
    total, lines = summary.total, []
    if total.requests:
        lines.append(
            f"A mean request: queue {format_duration(total.queue_mean_ns)}, "
            f"seek {format_duration(total.seek_mean_ns)}, "
            f"rotation {format_duration(total.rotation_mean_ns)}, "
            f"transfer {format_duration(total.transfer_mean_ns)}."
        )
    if total.faults:
        lines.append(f"Faults met {counted(total.faults, 'request')}, and {total.errors:,} failed.")
    return [*lines, *limit_lines(summary), *credit_lines(summary)]


def limit_lines(summary: Summary) -> list[str]:
    return [
        f"Requests waited on {LIMITS[name]} for {share:.0%} of the time."
        for name, share in summary.limits_met.items()
        if share >= _LEAST_SHARE
    ]


def credit_lines(summary: Summary) -> list[str]:
    if summary.credits_ran_out_ns is None:
        return []
    return [f"The burst credits ran out at {format_duration(summary.credits_ran_out_ns)}."]


def _delivery_lines(delivery: Delivery) -> list[str]:
    lines = [
        f"Delivered late by: median {format_duration(delivery.late_p50_ns)}, "
        f"p99 {format_duration(delivery.late_p99_ns)}, "
        f"worst {format_duration(delivery.late_max_ns)} "
        f"(path delay {format_duration(delivery.path_delay_ns)})."
    ]
    if delivery.time_mode != "real":
        lines.append(
            f"Virtual time {format_duration(delivery.virtual_ns)}, "
            f"wall time {format_duration(delivery.wall_ns)}: "
            f"{format_duration(delivery.hidden_ns)} hidden, "
            f"{format_duration(delivery.skipped_ns)} skipped."
        )
    return lines


def _row(label: str, weight: str, figures: Figures) -> list[str]:
    return [
        label,
        weight,
        f"{figures.requests:,}",
        format_size(figures.bytes),
        format_number(figures.bytes_per_second / 1e6),
        format_number(figures.iops),
        format_duration(figures.latency_mean_ns),
        format_duration(figures.latency_p50_ns),
        format_duration(figures.latency_p99_ns),
    ]
