"""Downloading a data set's official files, and checking them.

A file gets its name only once its MD5 is right, so an interrupted download never passes for complete. Processes that
start together share one download. With no network, or with `data.download=false`, the error lists the URLs to fetch and
the folder to put them in. Other data is never used in their place.

Only a download writes to `data.root`, so a complete data set may be read-only.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from lightning_vrlm.experiments.datasets import cache
from lightning_vrlm.experiments.datasets.raw import DataError

CONNECT_SECONDS = 5
STALL_SECONDS = 30


@dataclass(frozen=True)
class Downloader:
    """Fetches files if `enabled`, from `mirror` if there is one, and otherwise tells the user how to."""

    enabled: bool
    mirror: str | None = None

    def fetch(self, title: str, url: str, checksums: Mapping[str, str], folder: Path) -> None:
        """Put the files that `checksums` maps to their MD5 into `folder`. Several processes may call this at once."""
        base = (self.mirror or url).rstrip("/")

        def failure(reason: str) -> DataError:
            wanted = "".join(f"\n  {base}/{name}" for name in checksums if not (folder / name).is_file())
            return DataError(
                f"{title} is missing, and {reason}.\nPut these files in {folder}, "
                f"or set data.root to a folder that holds the data set:{wanted}"
            )

        if not self.enabled:
            raise failure("data.download is false")

        # These are slow to import, and only a download needs them.
        import pooch
        import requests

        http = pooch.HTTPDownloader(timeout=(CONNECT_SECONDS, STALL_SECONDS), chunk_size=2**16)
        with cache.lock(f"download to {folder}"):
            for name, md5 in checksums.items():
                try:
                    folder.mkdir(parents=True, exist_ok=True)
                    # pooch writes under a temporary name, and renames the file once its checksum is right.
                    pooch.retrieve(f"{base}/{name}", f"md5:{md5}", fname=name, path=folder, downloader=http)
                except requests.HTTPError as error:
                    raise failure(f"the server refused {name} ({error})") from error
                except requests.RequestException as error:
                    raise failure(f"the download of {name} failed ({type(error).__name__})") from error
                except ValueError as error:
                    raise failure(f"the downloaded {name} had the wrong checksum, so it was discarded") from error
                except OSError as error:
                    raise failure(f"{name} cannot be saved ({error})") from error
                # Only its owner could read the temporary file, which would lock colleagues out of a shared data folder.
                with suppress(OSError):
                    (folder / name).chmod(folder.stat().st_mode & 0o666)
