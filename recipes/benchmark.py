"""Measure step time and memory as ratios. `python recipes/benchmark.py --help` lists the options."""

from benchmarks.command import main

if __name__ == "__main__":
    main()
