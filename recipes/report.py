"""Write a finished run's report. `python recipes/report.py --help` lists the options."""

from lightning_vrlm.commands.report import main

if __name__ == "__main__":
    main()
