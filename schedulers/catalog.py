"""The built-in schedulers by name. Each is imported when first used."""

from schedulers.base import Device, Scheduler

_FAMILIES = {
    "Linux today": {
        "none": "linux.none.NoScheduler",
        "noop": "linux.none.Noop",
        "mq-deadline": "linux.mq_deadline.MqDeadline",
        "kyber": "linux.kyber.Kyber",
        "linux-bfq": "linux.bfq.scheduler.LinuxBfq",
    },
    "Linux in the past": {
        "deadline": "linux.deadline.Deadline",
        "anticipatory": "linux.anticipatory.Anticipatory",
        "cfq": "linux.cfq.Cfq",
    },
    "Budgets and elevators": {
        "bfq": "budgets.bfq.Bfq",
        "fifo": "elevators.fifo.Fifo",
        "clook": "elevators.clook.Clook",
        "sstf": "elevators.sstf.Sstf",
        "scan-edf": "elevators.scan_edf.ScanEdf",
        "yfq": "elevators.yfq.Yfq",
    },
    "Fair queueing": {
        "wf2q+": "fair_queueing.wf2q_plus.Wf2qPlus",
        "wf2q": "fair_queueing.wf2q.Wf2q",
        "wfq": "fair_queueing.wfq.Wfq",
        "sfq": "fair_queueing.sfq.Sfq",
        "drr": "fair_queueing.drr.Drr",
        "qfq": "fair_queueing.qfq.Qfq",
    },
    "Deadlines": {
        "edf": "deadlines.edf.Edf",
        "nested-qos": "deadlines.nested_qos.NestedQos",
        "pclock": "deadlines.pclock.Pclock",
    },
    "Shared servers": {
        "sfq-d": "shared_servers.sfq_d.SfqD",
        "min-sfq-d": "shared_servers.min_sfq_d.MinSfqD",
        "fsfq-d": "shared_servers.fsfq_d.FsfqD",
        "rw": "shared_servers.request_windows.RequestWindows",
        "lexas": "shared_servers.lexas.Lexas",
        "msf2q": "shared_servers.msf2q.Msf2q",
        "2dfq": "shared_servers.two_dfq.TwoDfq",
        "2dfq-e": "shared_servers.two_dfq_e.TwoDfqE",
        "wfq-e": "shared_servers.two_dfq_e.WfqE",
        "wf2q-e": "shared_servers.two_dfq_e.Wf2qE",
    },
}
_CLASSES = {name: path for family in _FAMILIES.values() for name, path in family.items()}

NAMES = tuple(_CLASSES)
FAMILIES = {title: tuple(family) for title, family in _FAMILIES.items()}
LINUX = ("none", "mq-deadline", "kyber", "linux-bfq")
AUTO = "auto"
_DEEPEST_SINGLE_QUEUE = 32  # SATA's


def linux_default(device: Device) -> str:
    """The kernel gives mq-deadline to a drive with one hardware queue, and none to the rest.

    Hard disks, SATA drives and memory cards have one. NVMe drives and cloud volumes have several.
    """
    is_shallow = device.queue_depth <= _DEEPEST_SINGLE_QUEUE * device.members
    return "mq-deadline" if device.rotational or is_shallow else "none"


def scheduler_class(name: str) -> type[Scheduler]:
    """The class of a built-in scheduler. Any other name raises KeyError."""
    module, _, attribute = _CLASSES[name].rpartition(".")
    found: type[Scheduler] = getattr(__import__(f"schedulers.{module}", fromlist=["*"]), attribute)
    return found


def create(policy: str | type[Scheduler], device: Device, **values: object) -> Scheduler:
    """Build a scheduler, with defaults for the parameters that are not given."""
    cls = scheduler_class(policy) if isinstance(policy, str) else policy
    defaults = {parameter.name: parameter.default for parameter in cls.parameters}
    return cls(device, **(defaults | values))
