"""What a name says about an application, and names cut short that still tell things apart."""

import re
from collections.abc import Sequence

from gemdisk.core.wording import LONGEST_NAME

# A trace does not mark kernel threads, so they are known by the names that Linux gives them.
# The file system models use the same names, and "unmount" is the write-back at a run's end.
_KERNEL_THREAD = re.compile(
    r"(kworker|jbd2|kjournald|xfsaild|xfs-(cil|log|buf|sync|conv)|dmcrypt_write|swapper)(/.*)?"
    r"|kswapd\d+|(flush|f2fs_(ckpt|flush|gc|discard))-[\d:]*|md\d+_(raid\d+|resync)"
    r"|btrfs-(transacti(on)?|cleaner)|ext4lazyinit|txg_sync|unmount"
)
_LAST_WORD = re.compile(r"[^\s:,/_-]*$")


def is_kernel_thread(name: str) -> bool:
    return _KERNEL_THREAD.fullmatch(name) is not None


def short_labels(labels: Sequence[str], longest: int = LONGEST_NAME) -> dict[str, str]:
    """Each label in `longest` characters, keeping the part in which it differs from the others."""
    distinct = list(dict.fromkeys(labels))
    short = [_cut(label, distinct, longest) for label in distinct]
    return {
        label: f"{own[: longest - len(str(number)) - 2]}[{number}]"
        if own != label and short.count(own) > 1
        else own
        for number, (label, own) in enumerate(zip(distinct, short, strict=True), start=1)
    }


def _cut(label: str, labels: Sequence[str], longest: int) -> str:
    if len(label) <= longest:
        return label
    shared = max((_shared_start(label, one) for one in labels if one != label), key=len, default="")
    if len(shared) < longest // 2:
        return f"{label[: longest - 6]}…{label[-5:]}"
    room = longest - 5
    word = len(_LAST_WORD.sub("", shared[-room:], count=1)) + max(0, len(shared) - room)
    # The whole word that differs is kept if it fits, and otherwise the place where it does.
    start = word if len(label) - word <= room else min(len(shared) - 2, len(label) - room)
    end = label[start:] if len(label) - start <= room else f"{label[start : start + room - 1]}…"
    return f"{label[: longest - len(end) - 1]}…{end}"


def _shared_start(one: str, other: str) -> str:
    differing = (at for at, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
    return one[: next(differing, len(other))]
