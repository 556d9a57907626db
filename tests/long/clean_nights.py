"""Count the alarms of the quick suite on unchanged code. Every other night, a second process keeps a core busy.

python -m tests.long.clean_nights [NIGHTS [STORE]]
"""

import contextlib
import sys
import tempfile
from pathlib import Path

from tests.support.commands import in_new_process
from tests.support.servers import running


def main(nights="20", store="mlruns"):
    alarms = 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(101, 101 + int(nights)):
            busy = running(sys.executable, "-c", "while True: pass", cwd=folder)
            with busy if seed % 2 else contextlib.nullcontext():
                done = in_new_process(
                    "nightly", f"seed={seed}", f"store={Path(folder, store)}", cwd=folder, expect=None
                )
            alarms += done.code != 0
            slowest = max(case["slowest"] for case in done.result["trend"].values())
            print(f"seed {seed}{', busy' * (seed % 2)}: exit {done.code}, slowest operation {slowest:.2f}", flush=True)
    print(f"{alarms} alarms in {nights} nights.")
    return alarms > 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
