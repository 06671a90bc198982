import argparse
import json
import os
import platform
import sys
import tempfile
from pathlib import Path

from benchmarks import capture, kills, soak, synthetic
from tests.guest.vm import ACCEL

PARTS = {
    "capture": capture.run,
    "scale": synthetic.run_scale,
    "chain": synthetic.run_chain,
    "kills": kills.run,
    "soak": soak.run,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="benchmarks/run.sh")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--output", type=Path, help="also write the results as JSON")
    parser.add_argument("--work-dir", default="/var/tmp", help="where the stores go; needs 10 GB")
    args = parser.parse_args()
    if unknown := set(args.parts) - PARTS.keys():
        parser.error(f"there is no part {min(unknown)!r}")

    results = {"accelerator": ACCEL, "kernel": platform.release(), "cores": os.cpu_count()}
    missed = False
    for name in args.parts or PARTS:
        with tempfile.TemporaryDirectory(prefix="consnap-", dir=args.work_dir) as folder:
            rows = PARTS[name](Path(folder))
        print(f"\n{name} ({ACCEL})", *rows, sep="\n", flush=True)
        results[name] = [vars(row) for row in rows]
        missed |= any(row.is_missed for row in rows)
        if args.output:
            args.output.write_text(json.dumps(results, indent=2) + "\n")
    return int(missed)


sys.exit(main())
