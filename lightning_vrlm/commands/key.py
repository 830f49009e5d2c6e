"""Make a site's private key if the file does not exist, and print the public part for the plan."""

import argparse
from collections.abc import Sequence
from pathlib import Path


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="it stays at this site")
    path = parser.parse_args(argv).file.expanduser()

    from lightning_vrlm.consortium.secure.keys import PrivateKey

    try:
        if not path.exists():
            PrivateKey.generate().save(path)
        print(PrivateKey.load(path).public.line)
    except (ValueError, OSError) as error:
        parser.exit(1, f"Error: {error}\n")


if __name__ == "__main__":
    main()
