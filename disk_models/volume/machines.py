"""The limits that Amazon's machines put on all their volumes together.

The figures are from the Amazon EC2 User Guide, "Amazon EBS-optimized instances", as of 2023.
"""

from typing import Final

from disk_models.base import DiskError
from disk_models.schema import hint, shown

BURST_S: Final = 1800

Rates = tuple[float, float]  # megabits and requests a second

_SMALL_GRAVITON = {"medium": (315, 2500), "large": (630, 3600)}
_SIXTH = {
    "xlarge": (1250, 6000),
    "2xlarge": (2500, 12_000),
    "4xlarge": (5000, 20_000),
    "8xlarge": (10_000, 40_000),
    "12xlarge": (15_000, 60_000),
    "16xlarge": (20_000, 80_000),
}
_SIXTH_X86 = {
    "large": (650, 3600),
    **_SIXTH,
    "24xlarge": (30_000, 120_000),
    "32xlarge": (40_000, 160_000),
}

# Each entry has families, the rates to which their smaller sizes burst, and each size's baseline.
# Every family but the t's also has a size "metal", which equals its largest.
_FAMILIES: Final[tuple[tuple[str, Rates, dict[str, tuple[int, int]]], ...]] = (
    (
        "t3 t4g",
        (2085, 11_800),
        {"nano": (43, 250), "micro": (87, 500), "small": (174, 1000), "medium": (347, 2000)},
    ),
    ("t3 t4g", (2780, 15_700), dict.fromkeys(("large", "xlarge", "2xlarge"), (695, 4000))),
    (
        "m5 r5",
        (4750, 18_750),
        {
            "large": (650, 3600),
            "xlarge": (1150, 6000),
            "2xlarge": (2300, 12_000),
            "4xlarge": (4750, 18_750),
            "8xlarge": (6800, 30_000),
            "12xlarge": (9500, 40_000),
            "16xlarge": (13_600, 60_000),
            "24xlarge": (19_000, 80_000),
        },
    ),
    (
        "c5",
        (4750, 20_000),
        {
            "large": (650, 4000),
            "xlarge": (1150, 6000),
            "2xlarge": (2300, 10_000),
            "4xlarge": (4750, 20_000),
            **dict.fromkeys(("9xlarge", "12xlarge"), (9500, 40_000)),
            **dict.fromkeys(("18xlarge", "24xlarge"), (19_000, 80_000)),
        },
    ),
    ("m6i c6i r6i", (10_000, 40_000), _SIXTH_X86),
    ("m6a c6a", (10_000, 40_000), {**_SIXTH_X86, "48xlarge": (40_000, 240_000)}),
    (
        "r6a",
        (6666, 26_667),
        {
            "large": (531, 3600),
            "xlarge": (1061, 6000),
            "2xlarge": (2122, 8333),
            "4xlarge": (4245, 16_000),
            "8xlarge": (6666, 26_667),
            "12xlarge": (10_000, 40_000),
            "16xlarge": (13_300, 53_333),
            "24xlarge": (20_000, 80_000),
            "32xlarge": (26_666, 100_000),
            "48xlarge": (40_000, 160_000),
        },
    ),
    (
        "m6g c6g r6g",
        (4750, 20_000),
        {
            **_SMALL_GRAVITON,
            "xlarge": (1188, 6000),
            "2xlarge": (2375, 12_000),
            "4xlarge": (4750, 20_000),
            "8xlarge": (9500, 40_000),
            "12xlarge": (14_250, 50_000),
            "16xlarge": (19_000, 80_000),
        },
    ),
    ("m7g c7g r7g", (10_000, 40_000), {**_SMALL_GRAVITON, **_SIXTH}),
)


def machine_rates(name: str) -> tuple[Rates, Rates]:
    """A machine's baseline and its burst, which is no higher if it does not burst."""
    known: dict[str, dict[str, tuple[Rates, Rates]]] = {}
    for families, burst, baselines in _FAMILIES:
        for family in families.split():
            sizes = known.setdefault(family, {})
            sizes |= {size: (baseline, burst) for size, baseline in baselines.items()}
            if not family.startswith("t"):
                sizes["metal"] = max(sizes.values())
    family, _, size = name.partition(".")
    if family not in known:
        raise DiskError(
            f"machine cannot be {shown(name)}; name one such as m5.large, of the families "
            f"{', '.join(sorted(known))}, or give machine_iops and machine_throughput"
        )
    if size not in known[family]:
        names = [f"{family}.{size}" for size in known[family]]
        raise DiskError(f"machine cannot be {shown(name)}; {hint(name, names)}")
    return known[family][size]
