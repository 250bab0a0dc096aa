import json

import pytest

from gemdisk.calibration.sources.reading import read_measurements


@pytest.fixture
def read(tmp_path):
    def read(text, device=None, encoding="utf-8", like=None):
        path = tmp_path / "results"
        path.write_text(text if isinstance(text, str) else json.dumps(text), encoding=encoding)
        return read_measurements([str(path)], device, like)

    return read
