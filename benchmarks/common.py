"""What all benchmarks share: flags, timers, the hardware record and resumable results."""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

os.environ["MANITORCH_COMPILE"] = "wait"  # so that no reference is timed in place of its kernel

# Idle cores take milliseconds to wake, so work of fewer seconds than this runs once untimed.
_SHORT = 1.0


def parser(description: str | None) -> argparse.ArgumentParser:
    """The flags of every benchmark."""
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--data", type=Path, default=Path("../shared/data"), help="see docs/data.md")
    flags.add_argument("--device", type=torch.device, default="cpu")
    flags.add_argument("--output", type=Path, default=Path("results"), help="a folder")
    flags.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    return flags


def options_from(flags: argparse.ArgumentParser) -> argparse.Namespace:
    """Parse the flags, make the output folder and print the hardware."""
    options = flags.parse_args()
    if not options.data.is_dir():
        flags.error(f"--data {options.data} is not a folder; docs/data.md says how to fill one")
    # Results of another kind of run must never be resumed from.
    options.output /= options.device.type + "-quick" * options.quick
    options.output.mkdir(parents=True, exist_ok=True)
    print(", ".join(f"{key}: {value}" for key, value in hardware(options.device).items()))
    return options


def hardware(device: torch.device) -> dict[str, Any]:
    """What a figure was measured on."""
    processor = platform.processor() or platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        lines = [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        processor = lines[0].partition(":")[2].strip() if lines else processor
    return {
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else str(device),
        "processor": processor,
        "threads": torch.get_num_threads(),
        "torch": torch.__version__,
    }


def timed(work: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    """The result and the seconds that it took, with the device idle before and after."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    start = time.perf_counter()
    result = work()
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return result, time.perf_counter() - start


def race(
    methods: Mapping[str, Callable[[], Any]], device: torch.device, rounds: int
) -> tuple[dict[str, Any], dict[str, float]]:
    """Each method's result and median seconds. They take turns, so that noise hits all alike."""
    firsts = {name: timed(work, device) for name, work in methods.items()}
    times: dict[str, list[float]] = {name: [] for name in methods}
    for _ in range(rounds):
        for name, work in methods.items():
            time.sleep(0.15)  # lets the last method's worker threads stop spinning
            if min(times[name], default=firsts[name][1]) < _SHORT:
                work()
            times[name].append(timed(work, device)[1])
    results = {name: result for name, (result, _) in firsts.items()}
    return results, {name: statistics.median(values) for name, values in times.items()}


def save(path: Path, results: dict[str, Any], device: torch.device) -> None:
    """Write results beside the hardware, whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}.tmp")
    draft.write_text(json.dumps({"hardware": hardware(device), **results}, indent=1) + "\n")
    draft.replace(path)


def resumed(options: argparse.Namespace, name: str, work: Callable[[], dict[str, Any]]) -> Any:
    """The saved result of a step, which is computed only if it is missing."""
    path = options.output / "steps" / f"{name}.json"
    if not path.exists():
        results, seconds = timed(work, options.device)
        save(path, results, options.device)
        print(f"{name}: {seconds:.0f} s", flush=True)
    return json.loads(path.read_text())


def print_table(title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table."""
    lines = [[str(cell) for cell in line] for line in (header, ["---"] * len(header), *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(f"\n{title}\n")
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |", flush=True)


def mean_and_error(values: Sequence[float], digits: int) -> str:
    """The mean and its standard error."""
    error = statistics.stdev(values) / len(values) ** 0.5 if len(values) > 1 else 0
    return f"{statistics.fmean(values):.{digits}f} ± {error:.{digits}f}"


def run_parts(description: str | None, name: str, parts: Sequence[Callable[..., Any]]) -> None:
    """A benchmark whose parts each yield the rows of a table."""
    named, flags = {part.__name__: part for part in parts}, parser(description)
    flags.add_argument("--parts", nargs="+", choices=named, default=list(named))
    options = options_from(flags)
    for part in options.parts:
        if rows := list(named[part](options)):
            print_table(str(named[part].__doc__), list(rows[0]), [list(r.values()) for r in rows])
            save(options.output / f"{name}-{part}.json", {"rows": rows}, options.device)


def with_peak_memory(work: Callable[[Any], Any], argument: Any) -> tuple[Any, float]:
    """Run work in a fresh process; give its result and that process's peak gigabytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, argument).result(), pool.submit(_peak_gigabytes).result()


def _peak_gigabytes() -> float:
    # On Linux, getrusage would count what the parent held when it forked.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
