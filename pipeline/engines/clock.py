"""The clock by which an optimizer's own time is measured."""

import sys
import time

# On Windows a thread's clock ticks only every 15.6 ms, so short runs would take no time at all.
own_seconds = time.perf_counter if sys.platform == "win32" else time.thread_time
