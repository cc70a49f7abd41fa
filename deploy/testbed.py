"""Run the testbed without Docker: Redis, two replicas and nginx on loopback, then a simulator run.

From the repository's root: python -m deploy.testbed
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from deploy.processes import topology


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--port", type=int, help="nginx's port (default: a free one)")
    parser.add_argument("--dir", type=Path, help="keeps Redis's data and the logs (default: a temporary one)")
    parser.add_argument(
        "--stay",
        action=argparse.BooleanOptionalAction,
        default=sys.stdin.isatty(),
        help="go on serving until Ctrl-C (default: on a terminal)",
    )
    parser.add_argument("simulator", nargs="*", default=["run"], help="after --, arguments of blindbeam-sim")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    print("Starting Redis, two replicas and nginx. A first start compiles the kernels.", flush=True)
    try:
        with tempfile.TemporaryDirectory(prefix="blindbeam-testbed-") as scratch:
            directory = (arguments.dir or Path(scratch)).resolve()
            with topology(directory, arguments.port, api_key=os.environ.get("BLINDBEAM_API_KEY")) as bed:
                print(f"service   {bed.nginx.url}  (API docs at /docs)")
                print(f"replicas  {bed.replicas[0].url}  {bed.replicas[1].url}")
                print(f"store     {bed.redis.url}")
                print(f"logs      {directory}/*/log\n", flush=True)
                command = [sys.executable, "-m", "blindbeam_client", *arguments.simulator]
                status = subprocess.call([*command, "--url", bed.nginx.url])
                if arguments.stay:
                    print(f"\nServing on {bed.nginx.url} until Ctrl-C.", flush=True)
                    signal.pause()
                return status
    except KeyboardInterrupt:
        return 0
    except (RuntimeError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
