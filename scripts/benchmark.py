"""Time szdl against other libraries, check that they agree, and print the table of docs/performance.md.

python -m scripts.benchmark [CASE...] [--device cuda]
"""

import argparse
import ctypes
import gc
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch

from scripts.benchmark_cases import CASES
from scripts.timing import clock
from szdl._memory import keep_freed_memory

_TURN_SECONDS, _PAIR_SECONDS = 0.3, 6


def megabytes(field: str) -> float:
    """Read a memory figure of this process, such as ``VmRSS``, from Linux's /proc."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def time_call(work: Callable[[], Any], on_gpu: bool) -> tuple[Any, float]:
    started, result = clock(), work()
    if on_gpu:
        torch.cuda.synchronize()
    return result, clock() - started


def measure_memory(work: Callable[[], Any], on_gpu: bool) -> tuple[Any, float]:
    """Return the result of ``work``, and the peak memory in megabytes that it adds."""
    time_call(work, on_gpu)  # Compiles kernels and fills caches.
    gc.collect()
    if on_gpu:
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated() / 2**20
    else:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        before = megabytes("VmRSS")
    result = time_call(work, on_gpu)[0]
    return result, (torch.cuda.max_memory_allocated() / 2**20 if on_gpu else megabytes("VmHWM")) - before


def time_turn(work: Callable[[], Any], on_gpu: bool) -> float:
    """Call ``work`` repeatedly for one turn, and return the median seconds per call."""
    calls = [time_call(work, on_gpu)[1]]
    while sum(calls) < _TURN_SECONDS:
        calls.append(time_call(work, on_gpu)[1])
    return median(calls)


def time_alternately(ours: Callable[[], Any], theirs: Callable[[], Any], on_gpu: bool) -> tuple[float, float]:
    """Return each side's median seconds. They take turns, so that the machine's drift affects both."""
    our_times, their_times, started = [time_turn(ours, on_gpu)], [], clock()
    while clock() - started < _PAIR_SECONDS:
        their_times.append(time_turn(theirs, False))
        our_times.append(time_turn(ours, on_gpu))
    return median(our_times), median(their_times)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"], help="where szdl runs")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"{unknown.pop()} is not a case. Choose from {', '.join(CASES)}.")
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no GPU. Use --device cpu.")
    keep_freed_memory()
    warnings.simplefilter("ignore")

    print("| Work | Peer | szdl, ms | Peer, ms | Ratio | Target | szdl, MB | Peer, MB | Difference |")
    print("|---" * 9 + "|")
    disagreements = 0
    for name in options.cases or CASES:
        case = CASES[name](options.device)
        ours, memory = measure_memory(case.ours, options.device == "cuda")
        ours = ours.cpu().numpy() if torch.is_tensor(ours) else np.asarray(ours)
        for peer, work in case.peers.items():
            try:
                theirs, their_memory = measure_memory(work, False)
            except ImportError as error:
                alone = 1000 * time_turn(case.ours, options.device == "cuda")
                print(f"| {case.title} | {peer} | {alone:.1f} | not run: {error} | | | {memory:.0f} | | |")
                continue
            seconds, their_seconds = time_alternately(case.ours, work, options.device == "cuda")
            ratio, difference = their_seconds / seconds, case.error(ours, theirs)
            agrees = difference <= case.tolerance
            disagreements += not agrees
            target = f"{case.target:.3g}x, missed" if ratio < case.target else f"{case.target:.3g}x"
            verdict = f"{difference:.0e}" if agrees else f"{difference:.0e}, too large"
            print(
                f"| {case.title} | {peer} | {1000 * seconds:.1f} | {1000 * their_seconds:.1f} | {ratio:.4g}x "
                f"| {target} | {memory:.0f} | {their_memory:.0f} "
                f"| {verdict} |",
                flush=True,
            )
    return int(disagreements > 0)


if __name__ == "__main__":
    sys.exit(main())
