"""Real processes on loopback, always with a time-out."""

import atexit
import multiprocessing
import os
import runpy
import signal
import sys
import tempfile
import time
import traceback
from contextlib import suppress
from pathlib import Path

import torch

from lightning_vrlm.experiments.runs.launch import enter_group, free_port

ROOT = Path(__file__).parents[2]

# Forks of a server that has done the imports start in a fraction of a second.
CONTEXT = multiprocessing.get_context("forkserver")
_OURS = "consortium.sites.supervisor", "experiments.runs.hydra_job", "commands.train", "finder"
CONTEXT.set_forkserver_preload(
    [
        "pytest",
        "torch._dynamo",
        "sklearn.datasets",
        *(f"lightning_vrlm.{name}" for name in _OURS),
        "tests.support.quick",
    ]
)


def on_processes(count, function, *args, timeout=120):
    """`function(*args)` on each of `count` processes that a Trainer with `devices=count` joins. Returns all results."""
    if count == 1:
        return [function(*args)]
    with tempfile.TemporaryDirectory() as folder:
        shared = free_port(), folder, os.getcwd(), function, args
        workers = [CONTEXT.Process(target=_work, args=(rank, *shared)) for rank in range(count)]
        deadline = time.monotonic() + timeout
        try:
            for worker in workers:
                worker.start()
            for worker in workers:
                worker.join(max(0, deadline - time.monotonic()))
            codes = [worker.exitcode for worker in workers]
        finally:
            for worker in workers:
                worker.kill()
        errors = "\n".join(path.read_text() for path in Path(folder).glob("*.error"))
        assert codes == [0] * count, f"exit codes {codes}, where None is a hang\n{errors}"
        return [torch.load(f"{folder}/{rank}.pt", weights_only=False) for rank in range(count)]


def _work(rank, port, folder, cwd, function, args):
    os.chdir(cwd)
    multiprocessing.set_start_method("fork", force=True)  # for the loaders' workers
    enter_group(rank, port, threads=1)
    torch.manual_seed(0)
    try:
        torch.save(function(*args), f"{folder}/{rank}.pt")
    except BaseException:
        Path(f"{folder}/{rank}.error").write_text(traceback.format_exc())
        raise


def rank():
    return int(os.environ.get("LOCAL_RANK", 0))


class Command:
    """A Python command in a session of its own, all of which is killed on the way out. Its output is in `log`.

    Unless it needs a `prefix` or a `fresh` interpreter, it runs in a fork of the server, which skips the imports.
    """

    def __init__(self, *arguments, env=None, prefix=(), fresh=False):
        self.log = Path(tempfile.mkstemp(".log", dir=".")[1]).absolute()
        environment = {
            **os.environ,
            "PYTHONPATH": str(ROOT),
            "PYTHONUNBUFFERED": "1",
            "OMP_NUM_THREADS": "1",
            **(env or {}),
        }
        program = [*prefix, sys.executable] if prefix or fresh else None
        shared = program, list(map(str, arguments)), environment, os.getcwd(), self.log
        self._process = CONTEXT.Process(target=_execute, args=shared)
        self._process.start()
        self.pid = self._process.pid

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for pid in [self.pid] * self._process.is_alive() + survivors(self):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    def wait(self, timeout):
        self._process.join(timeout)
        assert self._process.exitcode is not None, f"timed out\n{self.log.read_text()}"
        return self._process.exitcode


def _execute(program, arguments, environment, cwd, log):
    os.setsid()
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    with log.open("w") as file:
        os.dup2(file.fileno(), 1), os.dup2(file.fileno(), 2)
    if program:
        os.execvp(program[0], [*program, *arguments])
    multiprocessing.set_start_method("fork", force=True)
    torch.set_num_threads(1)
    sys.stdout.reconfigure(line_buffering=True)
    try:
        if arguments[0] == "-m":
            sys.argv = arguments[1:]
            runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
        else:
            sys.argv = arguments
            runpy.run_path(arguments[0], run_name="__main__")
    except Exception:
        traceback.print_exc()
        sys.exit(1)
    finally:
        atexit._run_exitfuncs()


def run(*arguments, code=0, timeout=200, **options):
    """Run a Python command to its end, and return its output."""
    with Command(*arguments, **options) as process:
        assert process.wait(timeout) == code, process.log.read_text()
        return process.log.read_text()


def survivors(process):
    """The live processes of a command's session."""
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _, _, session = stat.read_text().rpartition(")")[2].split()[:4]
            if int(session) == process.pid and state != "Z":
                found.append(int(stat.parent.name))
    return found


def wait_for(condition, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
