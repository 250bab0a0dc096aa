import re
from itertools import combinations

import pytest

from gemdisk.errors import GemdiskError
from gemdisk.options.live import live_settings

VALUES = {"fs": "xfs", "like": "ext4", "cache": "64MiB", "strict": True, "placement": "spread"}
VALUES |= {"power_cuts": True, "time": "steal", "size": "1GiB", "allow_other": True}


def settings_of(names):
    unset = {"weights": None, "apps": None, "faults": ()}
    return live_settings(unset | {name: VALUES[name] for name in names})


def test_every_way_out_of_a_clash_of_options_leads_to_settings_that_are_accepted():
    clashes = 0
    for names in (set(it) for count in range(2, 6) for it in combinations(VALUES, count)):
        try:
            settings_of(names)
        except GemdiskError as error:
            if names & {"fs", "like", "cache", "strict", "placement"} == {"cache"}:
                continue  # no clash, and tested below
            clashes += 1
            fixes = re.findall(r"leave out (.*?)(?: and add --(\w+) ext4)?(?:, or |$)", str(error))
            assert len(fixes) >= 2, error
            for dropped, added in fixes:
                settings_of((names | {added}) - {"", *re.findall(r"--(\w+)", dropped)})
    assert clashes > 100


def test_cache_alone_asks_for_like():
    with pytest.raises(GemdiskError, match="--like ext4; leave it out, or add"):
        settings_of(["cache"])
