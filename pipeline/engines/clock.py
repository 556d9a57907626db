"""The clock that times an optimizer: the processor time of the calling thread."""

import sys
import time

# On Windows a thread's clock ticks only every 15.6 ms, so short runs would take no time at all.
# The wall clock is used there.
thread_seconds = time.perf_counter if sys.platform == "win32" else time.thread_time
