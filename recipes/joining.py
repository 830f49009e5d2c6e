"""Does joining help my site? `python recipes/joining.py --help` lists the options."""

from lightning_vrlm.commands.joining import main

if __name__ == "__main__":
    main()
