"""The process that works out a long run's estimates so far, from its folder, so that the driver need not.

It prints a line of JSON, an `Interim`, each time that the stored results have changed. It rests for many times as long
as it has worked, so a large run is summarised more rarely. It ends when its input closes.
"""

import json
import os
import sys
import threading
import time
from contextlib import suppress

from orchestrator.store.folder import Folder
from orchestrator.summary.blocks import summary_blocks
from orchestrator.summary.estimates import summarise, summary_stamp
from orchestrator.tracking.headline import blocks_text, headline
from orchestrator.tracking.metrics import Keys
from orchestrator.tracking.protocol import Interim

LEAST_REST_SECONDS, REST_FACTOR = 2.0, 30


def estimates_so_far(folder: Folder) -> Interim:
    """The headline and the table of what the folder holds now."""
    summary = summarise(folder)
    labels = [key for key in folder.labels if key in summary.column_names]
    found = headline(folder, summary, labels, Keys())
    tables = blocks_text(summary_blocks(folder, summary, labels))
    return Interim(metrics=found.metrics, answer=found.answer, columns=found.columns, tables=tables)


def _end_with_input() -> None:
    sys.stdin.buffer.read()
    os._exit(0)


def main() -> None:
    """Follows the folder that the one argument names."""
    threading.Thread(target=_end_with_input, daemon=True).start()
    stamp = None
    while True:
        began = time.process_time()
        with suppress(Exception):  # The run may discard a part as it is read. The final summary reports real faults.
            folder = Folder(sys.argv[1])
            if (latest := summary_stamp(folder)) != stamp:
                print(json.dumps(estimates_so_far(folder)), flush=True)
                stamp = latest
        time.sleep(max(LEAST_REST_SECONDS, REST_FACTOR * (time.process_time() - began)))


if __name__ == "__main__":
    main()
