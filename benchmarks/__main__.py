import argparse
import dataclasses
import json
import os
import platform
import re
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import (
    cephfs,
    contention,
    control,
    copies,
    database,
    encryption,
    finding,
    fleet,
    full,
    incremental,
    instant,
    keeping_up,
    kills,
    kvm_pause,
    large_stores,
    outside_parties,
    pause,
    plots,
    restoring,
    slowdown,
    soak,
    timeline,
    unpatched,
)
from benchmarks.measuring import stolen_seconds
from benchmarks.results import Effort, Figure, Row
from tests.guest import vm

PARTS = {
    "pause": pause.run,
    "sizes": pause.run_sizes,
    "kvm": kvm_pause.run,
    "ioctls": kvm_pause.run_ioctls,
    "busy": keeping_up.run_busy,
    "scattered": keeping_up.run_scattered,
    "restart": keeping_up.run_restart,
    "full": full.run,
    "incremental": incremental.run,
    "stored": incremental.run_stored,
    "slowdown": slowdown.run,
    "contention": contention.run,
    "database": database.run,
    "throttled": outside_parties.run_throttled,
    "mirror": outside_parties.run_mirror,
    "tpm": outside_parties.run_tpm,
    "restoring": restoring.run,
    "instant": instant.run,
    "instant-sizes": instant.run_sizes,
    "instant-rewind": instant.run_rewinds,
    "files": finding.run_files,
    "bisect": finding.run_bisect,
    "encryption": encryption.run,
    "copies": copies.run,
    "unpatched": unpatched.run,
    "fleet": fleet.run,
    "control": control.run,
    "cephfs": cephfs.run,
    "timeline": timeline.run,
    "scale": large_stores.run_scale,
    "chain": large_stores.run_chain,
    "kills": kills.run,
    "soak": soak.run,
}
QUICK_PARTS = ("pause", "incremental", "slowdown", "restoring", "scale")
_KVM_TRIAL_SECONDS = 8


def _choose_accelerator() -> None:
    """/dev/kvm can be there and yet not boot Linux, so try it."""
    if "CONSNAP_ACCEL" in os.environ or not os.access("/dev/kvm", os.W_OK):
        return
    vm.ACCEL = "kvm"
    with tempfile.TemporaryDirectory() as folder, vm.Vm(folder) as trial:
        try:
            trial.boot(_KVM_TRIAL_SECONDS)
        except (AssertionError, RuntimeError):
            vm.ACCEL = "tcg"


def _host() -> dict[str, object]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "accelerator": vm.ACCEL,
        "qemu": vm.version_of(vm.patched_qemu()),
        "kernel": platform.release(),
        "cpu": model and model[1],
        "cores": os.cpu_count(),
    }


def main() -> int:
    parser = argparse.ArgumentParser(prog="benchmarks/run.sh")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="fewer parts, workloads and repeats")
    parser.add_argument(
        "--output", type=Path, default="benchmark-results", help="a folder for JSON and plots"
    )
    parser.add_argument("--work-dir", default="/var/tmp", help="where the stores go; needs 40 GB")
    args = parser.parse_args()
    if unknown := set(args.parts) - PARTS.keys():
        parser.error(f"there is no part {min(unknown)!r}")
    args.output.mkdir(parents=True, exist_ok=True)
    _choose_accelerator()

    missed = False
    for name in args.parts or (QUICK_PARTS if args.quick else PARTS):
        started, stolen = time.monotonic(), stolen_seconds()
        with tempfile.TemporaryDirectory(prefix="consnap-", dir=args.work_dir) as folder:
            results = PARTS[name](Effort(Path(folder), args.quick))
        seconds = time.monotonic() - started
        stolen_share = (stolen_seconds() - stolen) / seconds
        rows = [result for result in results if isinstance(result, Row)]
        figures = [result for result in results if isinstance(result, Figure)]
        print(f"\n{name} ({vm.ACCEL}, {seconds:.0f} s, {stolen_share:.1%} of the CPU stolen)\n")
        print("| Measure | Result | Target |", "|---|---|---|", *rows, sep="\n", flush=True)
        missed |= any(row.is_missed for row in rows)

        record = _host() | {"quick": args.quick, "stolen_share": stolen_share}
        record |= {"rows": rows, "figures": figures}
        text = json.dumps(record, indent=1, default=dataclasses.asdict)
        (args.output / f"{name}.json").write_text(text + "\n")
        for figure in figures:
            plots.save(figure, args.output, vm.ACCEL)
    return int(missed)


sys.exit(main())
