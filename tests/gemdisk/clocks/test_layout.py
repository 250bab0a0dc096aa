"""The daemon takes the layout of the library's structures from the library."""

import pytest

from gemdisk.errors import GemdiskError
from tests.live_support import needs

pytestmark = needs("cc")


def test_a_field_that_the_library_lacks_is_refused_by_name():
    from gemdisk.clocks.layout import structure

    with pytest.raises(GemdiskError, match=r"another version.*slot\.colour; reinstall"):
        structure("slot", colour=1)
