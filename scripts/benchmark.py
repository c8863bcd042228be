"""Time szdl and its peers side by side, check that they agree, and print the table of docs/performance.md.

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
from szdl.cli.process import keep_freed_memory

_TURN_SECONDS, _PAIR_SECONDS = 0.3, 6


def megabytes(field: str) -> float:
    """A figure from Linux's account of this process."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def timed(work: Callable[[], Any], on_gpu: bool) -> tuple[Any, float]:
    started, result = clock(), work()
    if on_gpu:
        torch.cuda.synchronize()
    return result, clock() - started


def weighed(work: Callable[[], Any], on_gpu: bool) -> tuple[Any, float]:
    """The result, and the most megabytes that a call adds."""
    timed(work, on_gpu)  # Compiles kernels and fills caches.
    gc.collect()
    if on_gpu:
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated() / 2**20
    else:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        before = megabytes("VmRSS")
    result = timed(work, on_gpu)[0]
    return result, (torch.cuda.max_memory_allocated() / 2**20 if on_gpu else megabytes("VmHWM")) - before


def turn(work: Callable[[], Any], on_gpu: bool) -> float:
    """The median seconds of the calls that fill one turn."""
    calls = [timed(work, on_gpu)[1]]
    while sum(calls) < _TURN_SECONDS:
        calls.append(timed(work, on_gpu)[1])
    return median(calls)


def alternately(ours: Callable[[], Any], theirs: Callable[[], Any], on_gpu: bool) -> tuple[float, float]:
    """Each side's median seconds. They take turns, so that a slow spell of the machine hits both."""
    own, other, started = [turn(ours, on_gpu)], [], clock()
    while clock() - started < _PAIR_SECONDS:
        other.append(turn(theirs, False))
        own.append(turn(ours, on_gpu))
    return median(own), median(other)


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
        ours, memory = weighed(case.ours, options.device == "cuda")
        ours = ours.cpu().numpy() if torch.is_tensor(ours) else np.asarray(ours)
        for peer, work in case.peers.items():
            try:
                theirs, their_memory = weighed(work, False)
            except ImportError as error:
                alone = 1000 * turn(case.ours, options.device == "cuda")
                print(f"| {case.title} | {peer} | {alone:.1f} | not run: {error} | | | {memory:.0f} | | |")
                continue
            seconds, their_seconds = alternately(case.ours, work, options.device == "cuda")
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
