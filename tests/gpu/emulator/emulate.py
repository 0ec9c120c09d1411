"""Run a Python program as if there were a CUDA GPU, and report what the GPU would have done."""

import argparse
import json
import runpy
import sys
from pathlib import Path

from cuda_emulator import report
from cuda_emulator.gpus import DEFAULT, GPUS
from cuda_emulator.runtime import emulated_cuda

OUT_OF_BOUNDS_STATUS = 3


def run(command: list[str], is_module: bool) -> str | int | None:
    """Run the program as `python` would, and return its exit status."""
    sys.argv = command
    sys.path[0] = str(Path.cwd() if is_module else Path(command[0]).resolve().parent)
    try:
        if is_module:
            runpy.run_module(command[0], run_name="__main__", alter_sys=True)
        else:
            runpy.run_path(command[0], run_name="__main__")
    except SystemExit as ending:
        return ending.code
    return 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, usage="%(prog)s [OPTIONS] (SCRIPT | -m MODULE) ARGS...")
    parser.add_argument("--gpu", choices=GPUS, default=DEFAULT, help="an A100 or an H100 (default: %(default)s)")
    parser.add_argument("--report", type=lambda name: Path(name).resolve(), help="also write the report here, as JSON")
    parser.add_argument("-m", dest="is_module", action="store_true", help="run a module instead of a script")
    parser.add_argument("command", nargs=argparse.PARSER, metavar="SCRIPT or MODULE", help="and its arguments")
    options = parser.parse_args()
    try:
        with emulated_cuda(GPUS[options.gpu]):
            status = run(options.command, options.is_module)
    finally:
        print(report.as_text(), file=sys.stderr)
        if options.report:
            options.report.write_text(json.dumps(report.summary(), indent=2) + "\n")
    sys.exit(status or (OUT_OF_BOUNDS_STATUS if report.totals["out_of_bounds"] else 0))


if __name__ == "__main__":
    main()
