"""`site.json`: what a site remembers between its attempts. The file is never shared.

It is a JSON object with its format's `version`, and the attributes of `SiteRecord` but `folder`.
"""

import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from lightning_vrlm.disk import writing

FILE, VERSION = "site.json", 1


@dataclass
class SiteRecord:
    """The content of `site.json`. A folder without that file gives an empty record.

    Attributes:
        run: The id of the run that the folder belongs to.
        data: A digest of the data that the site has trained on.
        meeting: The number of its last meeting. A later one has a higher number, since any two share a site.
        paid: Under DP, the steps that each of the `sites` had paid for at that meeting, and the meeting's `members`.
    """

    folder: Path
    run: str = ""
    data: str = ""
    meeting: int = 0
    paid: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def load(cls, folder: Path) -> Self:
        if not (path := folder / FILE).exists():
            return cls(folder)
        try:
            saved = json.loads(path.read_text(encoding="utf-8"))
            version = saved.pop("version")
        except (ValueError, KeyError) as error:
            raise ValueError(f"{path} is damaged. Bring it back, or give this site a new `--out`.") from error
        if version > VERSION:
            raise ValueError(f"{path} was written by a later lightning-vrlm. Upgrade it.")
        return cls(folder, **saved)

    def save(self) -> None:
        """Replace the file atomically, with content that has been synced to the disk."""
        content = {key: value for key, value in asdict(self).items() if key != "folder"}
        draft = self.folder / f".{FILE}.partial"
        with writing(self.folder / FILE), draft.open("w", encoding="utf-8") as file:
            json.dump({"version": VERSION, **content}, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.folder / FILE)
