"""The interface through which a workflow reports its progress."""


class Progress:
    """A progress display that shows nothing, and the base class of one that does.

    Its methods are called from many threads.
    """

    successful_runs = 0  # computed so far without failing, which shows whether a command has got any further

    def say(self, message: str) -> None:
        """Show a message. Many studies may send the same one, which needs to be shown only once."""

    def advise(self, advice: str) -> None:
        """Offer advice on shortening the work, to be shown if much time is left.

        Only the first call counts, so an empty string turns the advice off.
        """

    def expect(self, runs: int, kinds: int = 0) -> None:
        """Add planned runs to the total, before any of them starts.

        `kinds` is the number of groups among them whose runs may differ in length, such as one for each optimizer.
        """

    def skip_runs(self, runs: int) -> None:
        """Count planned runs as done without computing them, as they are in the store or are not needed."""

    def advance(self, runs: int, is_unplanned: bool = False, failed: int = 0) -> None:
        """Count `runs` more runs as computed, of which `failed` ended in a failure.

        `is_unplanned` says that the total does not include them yet, as with confirmation rounds after the first.
        """
        self.successful_runs += runs - failed

    def compiling(self, is_compiling: bool) -> None:
        """Note that the compiling of kernels has begun or ended."""

    def restart(self) -> int:
        """Begin a new count, and return the number of runs that were computed in the old one."""
        return 0

    def close(self) -> None:
        """End the display, after which it shows nothing more."""
