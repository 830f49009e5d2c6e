"""A full disk's error names the file."""

from pathlib import Path

import pytest

from lightning_vrlm.experiments.runs.folder import RunFolder


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_run_folder_names_the_file_that_it_could_not_write(tmp_path):
    (tmp_path / ".summary.json.partial").symlink_to("/dev/full")
    with pytest.raises(OSError, match=r"No space left.*summary\.json"):
        RunFolder(tmp_path).summarize({})
