"""Interleaved measurement. Every contender lives in processes of its own, and they take one step each in turn."""

import contextlib
import importlib.metadata
import multiprocessing
import os
import platform
import resource
import socket
import statistics
import sys
import tempfile
import time
from pathlib import Path

import torch
from transformers import TrainerCallback

from flashdp_kernels import processor
from hf_flashdp.parallel import heap

from .workloads import Records


class Pacer(TrainerCallback):
    """Holds training between steps, and reports each step's seconds and the peak memory so far."""

    def __init__(self, connection, is_crowded):
        self.connection, self.is_crowded, self.started = connection, is_crowded, None

    def wait(self):
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        seconds = self.started and time.perf_counter() - self.started
        if torch.cuda.is_available():
            peak = max(1, torch.cuda.max_memory_allocated())  # a simulated GPU reports none
        else:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        if self.is_crowded:  # hand freed memory back, so that the waiting contenders fit together
            torch.cuda.empty_cache()
            heap.trim(torch.device("cpu"))
        self.connection.send({"seconds": seconds, "peak": peak})
        self.connection.recv()
        Records.warming_up &= self.started is None
        self.started = time.perf_counter()

    def on_step_end(self, args, state, control, **kwargs):
        self.wait()

    def on_epoch_begin(self, args, state, control, **kwargs):
        if self.started is None:
            self.wait()


def _work(name, workload, connection, environment, is_crowded):
    os.environ.update(environment)
    if "OMP_NUM_THREADS" in environment:
        torch.set_num_threads(int(environment["OMP_NUM_THREADS"]))
    from .contenders import CONTENDERS

    try:
        with tempfile.TemporaryDirectory() as folder:
            CONTENDERS[name](workload, folder, Pacer(connection, is_crowded))
    except Exception as error:
        connection.send({"error": f"{type(error).__name__}: {error}"[:300]})


class Contender:
    def __init__(self, name, workload, processes, is_crowded):
        context, self.workers = multiprocessing.get_context("spawn"), []
        self.seconds, self.peak, self.error = [], 0, None
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        for rank in range(processes):
            group = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": processes, "LOCAL_WORLD_SIZE": processes}
            group |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
            group |= {"OMP_NUM_THREADS": max(1, torch.get_num_threads() // processes)}
            environment = {key: str(value) for key, value in group.items()} if processes > 1 else {}
            ours, theirs = context.Pipe()
            worker = context.Process(target=_work, args=(name, workload, theirs, environment, is_crowded), daemon=True)
            worker.start()
            theirs.close()
            self.workers.append((worker, ours))

    def step(self):
        if not self.error:
            for _, connection in self.workers:
                connection.send(True)
            self.listen()

    def listen(self):
        replies = []
        for _, connection in self.workers:
            try:
                replies.append(connection.recv())
            except (EOFError, OSError):
                replies.append({"error": "the process was killed, probably for lack of memory"})
            if error := replies[-1].get("error"):
                self.error = error
                return self.stop()
        self.peak = max(reply["peak"] for reply in replies)
        if replies[0]["seconds"]:
            self.seconds.append(max(reply["seconds"] for reply in replies))

    def stop(self):
        for worker, _ in self.workers:
            worker.kill()
            worker.join()


def measure(workload, names, rounds, processes=1):
    """One warm-up step each, then `rounds` timed ones."""
    contenders = {name: Contender(name, workload, processes, len(names) > 3) for name in names}
    try:
        for contender in contenders.values():
            contender.listen()
        for turn in range(rounds + 1):
            for contender in list(contenders.values())[:: -1 if turn % 2 else 1]:
                contender.step()
    finally:
        for contender in contenders.values():
            contender.stop()
    records, results = workload.micro_batch * workload.accumulation * processes, {}
    for name, contender in contenders.items():
        seconds = contender.seconds[1:]
        results[name] = {"error": contender.error} if contender.error else {
            "seconds": [round(value, 3) for value in seconds],
            "records_per_second": round(records / statistics.median(seconds), 4),
            "peak_bytes": contender.peak,
        }  # fmt: skip
    return results


def speed(result, baseline):
    """The median, least and greatest of the throughput ratios, one from each round."""
    ratios = [theirs / ours for ours, theirs in zip(result["seconds"], baseline["seconds"], strict=True)]
    return statistics.median(ratios), min(ratios), max(ratios)


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    versions = {"python": platform.python_version()}
    for package in ("hf_flashdp", "torch", "transformers", "accelerate", "triton", "opacus", "opake", "peft"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return {
        "processor": next((line.split(": ")[1] for line in lines if "model name" in line), platform.processor()),
        "bf16_units": [name for name, has in processor.capabilities().items() if "bf16" in name and has],
        "threads": torch.get_num_threads(),
        "gpu": torch.cuda.get_device_name() if torch.cuda.is_available() else None,
        "versions": versions,
    }
