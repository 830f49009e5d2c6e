"""Starting a job's processes, so that each job of a sweep runs once and on processes of its own."""

import os
import signal
import socket
import sys
from collections.abc import Callable
from multiprocessing.sharedctypes import Synchronized

import torch
import torch.multiprocessing as mp
from joblib import cpu_count
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, SLURMEnvironment

from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.stopping import gentle_interrupt
from lightning_vrlm.transport import process_group

# A job's outcomes. It is INTERRUPTED by SIGTERM, and CANCELLED by Ctrl-C.
FINISHED, INTERRUPTED, DIVERGED, REFUSED, CANCELLED = range(5)
QUICKEST = "quickest"  # A value of `trainer.precision`: bf16-mixed where the hardware has it, and else 32-true.


def fit_machine(trainer: Settings, agents: int) -> None:
    """Settle `accelerator`, `precision`, `devices` and `num_nodes`: the launcher's, else the GPUs, else the cores.

    It may initialise CUDA, which a later fork of this process could then not use.
    """
    if trainer["accelerator"] == "auto":
        trainer["accelerator"] = "cuda" if torch.cuda.device_count() else "cpu"
    if trainer["precision"] == QUICKEST:
        trainer["precision"] = "bf16-mixed" if _has_bf16(trainer["accelerator"]) else "32-true"
    if "LOCAL_WORLD_SIZE" in os.environ:  # torchrun
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        trainer.update(devices=local, num_nodes=int(os.environ["WORLD_SIZE"]) // local)
    elif _under_srun():
        nodes = int(os.environ["SLURM_NNODES"])
        trainer.update(devices=int(os.environ["SLURM_NTASKS"]) // nodes, num_nodes=nodes)
    elif trainer["num_nodes"] != 1:
        raise ValueError("Start a run on several machines with torchrun or srun, which set `trainer.num_nodes`.")
    elif trainer["devices"] in ("auto", -1):
        available = cpu_count() if trainer["accelerator"] == "cpu" else torch.cuda.device_count()
        trainer["devices"] = max(1, min(available, agents))


def _has_bf16(accelerator: str) -> bool:
    if accelerator == "cpu":
        return torch.cpu._is_avx512_bf16_supported()
    return bool(torch.cuda.device_count()) and torch.cuda.is_bf16_supported(including_emulation=False)


def processes(trainer: Settings) -> int:
    """The number of processes on all machines together."""
    return count(trainer) * trainer["num_nodes"]


def is_launched() -> bool:
    """Whether torchrun or srun has started the processes."""
    return "LOCAL_WORLD_SIZE" in os.environ or _under_srun()


def is_first() -> bool:
    """Whether this process will have rank 0, or will start the others."""
    return os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0")) == "0"


def count(trainer: Settings) -> int:
    """The number of processes on this machine."""
    devices = trainer["devices"]
    return len(devices) if isinstance(devices, list) else int(devices)


def environment(trainer: Settings) -> list[ClusterEnvironment]:
    """The cluster environment to give the Trainer, if Lightning must not detect one by itself.

    In a batch script without `srun`, SLURM's variables would tell each of our processes that it is the only one.
    """
    if not is_launched() and (count(trainer) > 1 or os.environ.get("SLURM_NTASKS", "1") != "1"):
        return [LightningEnvironment()]
    return []


def on_every_process(job: Callable[[], int], rebuilt: Callable[[], int], settings: Settings) -> int:
    """Run `job` on each of the processes that the settings ask for, and return its outcome.

    A process that cannot be forked runs `rebuilt`, which makes its own job, so that no tensor goes to shared memory.
    """
    local = count(settings["trainer"])
    threads = int(os.environ.get("OMP_NUM_THREADS") or max(1, cpu_count() // local))
    if local == 1 or is_launched():
        torch.set_num_threads(threads)
        with gentle_interrupt(lambda: signal.raise_signal(signal.SIGTERM)) as interrupts:
            result = job()
        return CANCELLED if interrupts else result
    # Forking saves the imports and shares the data, but neither CUDA nor OpenMP's thread pool survives it.
    forkable = sys.platform == "linux" and threads == 1 and settings["trainer"]["accelerator"] == "cpu"
    method = "fork" if forkable else "spawn"
    outcome = mp.get_context(method).Value("i", FINISHED)
    context = mp.start_processes(
        _work, (job if forkable else rebuilt, free_port(), threads, outcome), local, join=False, start_method=method
    )
    asked: list[int] = []

    def relay(number: int = signal.SIGTERM, _: object = None) -> None:
        asked.append(number)
        for process in context.processes:
            if process.is_alive():
                os.kill(process.pid, number)

    previous = signal.signal(signal.SIGTERM, relay)
    try:
        with gentle_interrupt(relay) as interrupts:
            while not context.join(grace_period=5):
                pass
    except mp.ProcessExitedException as error:
        # A process dies of our own SIGTERM if it has not set its handler yet. Any other death is an error.
        if not asked or error.signal_name != "SIGTERM":
            raise
        outcome.value = INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, previous)
        for process in context.processes:
            process.kill()
    return CANCELLED if interrupts else int(outcome.value)


def _work(rank: int, job: Callable[[], int], port: int, threads: int, outcome: Synchronized) -> None:
    """The body of one started process. Rank 0 reports the job's outcome to the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # A terminal sends it to every process, and the parent answers it.
    enter_group(rank, port, threads)
    result = job()
    if rank == 0:
        outcome.value = result
    process_group.stop()


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def enter_group(rank: int, port: int, threads: int) -> None:
    """Set the variables by which Lightning takes this process as already launched."""
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    os.environ["OMP_NUM_THREADS"] = str(threads)
    torch.set_num_threads(threads)


def _under_srun() -> bool:
    return SLURMEnvironment.detect() and "SLURM_STEP_ID" in os.environ
