"""Runs the workloads beside Numba, QuTiP and Dynamiqs on one CPU, checks the answers, and prints the ratios.

    python bench/compare.py [--rounds N] [WORKLOAD ...]

CQTRAJ_ISA chooses the instruction set. The exit status says whether all the answers agree.
"""

import argparse
import os
import statistics
import sys

# Before any library has counted the CPUs.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import numpy as np

import cqtraj as cq
import peers
import timing
import workloads

#: The least ratio to the best peer, or to a named one.
TARGETS = {
    "stern-gerlach": 20,
    "oscillator": 100,
    "anharmonic": 20,
    "cavity": 30,
    "chain": 15,
    "euler-stern-gerlach": 3,
    "euler-anharmonic": 3,
    "monitored": {"Dynamiqs": 5, "QuTiP": 500},
}


def deviation(ours: cq.Result, answers: list[dict[str, float]], ntraj: int) -> float:
    """Of the peer's mean over all its runs from ours, in standard errors."""
    scale = np.sqrt(1 / (ntraj * len(answers)) + 1 / ours.ntraj)
    return max(
        abs(np.mean([answer[name] for answer in answers]) - ours.mean[name][-1]) / (scale * np.sqrt(ours.var[name][-1]))
        for name in answers[0]
    )


def compare(name: str, rounds: int) -> bool:
    workload, others = workloads.ALL[name](), peers.PEERS[name]()
    counts = {peer: timing.count_for(run) for peer, run in {"cqtraj": workload.run, **others}.items()}
    answers: dict[str, list[dict[str, float]]] = {peer: [] for peer in others}
    noting = {peer: lambda ntraj, peer=peer: answers[peer].append(others[peer](ntraj)) for peer in others}
    speeds = timing.take_turns({"cqtraj": workload.run, **noting}, rounds, counts)
    ours, target = workload.run(counts["cqtraj"]), TARGETS[name]
    targets = (
        target if isinstance(target, dict) else {max(others, key=lambda peer: statistics.median(speeds[peer])): target}
    )
    print(f"{name}: {statistics.median(speeds['cqtraj']):,.0f}/s")
    deviations = {peer: deviation(ours, answers[peer], counts[peer]) for peer in others}
    for peer, sigmas in deviations.items():
        speed, ratio = statistics.median(speeds[peer]), timing.ratio(speeds["cqtraj"], speeds[peer])
        wanted, verdict = f"target {targets[peer]}" if peer in targets else "", "agrees" if sigmas < 5 else "DISAGREES"
        print(
            f"  {peer:12}{speed:>10,.1f}/s   ratio {ratio:22}{wanted:12}{verdict} ({sigmas:.1f} standard errors)",
            flush=True,
        )
    return max(deviations.values()) < 5


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", choices=[[], *TARGETS], metavar="WORKLOAD")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    print(f"cqtraj {cq.__version__} with {cq.build_info()['instruction_set']}; medians of {options.rounds} rounds")
    agreements = [compare(name, options.rounds) for name in options.workloads or TARGETS]
    return 0 if all(agreements) else 1


if __name__ == "__main__":
    sys.exit(main())
