"""What a workflow tells whoever is waiting for it."""


class Progress:
    """This one tells nobody. Its methods are called from many threads."""

    def say(self, message: str) -> None:
        """Many studies may have the same to say."""

    def advise(self, advice: str) -> None:
        """To be given if much time is left. The first call decides, and can decide on no advice."""

    def expect(self, runs: int, kinds: int = 0) -> None:
        """These were planned, before any has started. They have so many different costs."""

    def spare(self, runs: int) -> None:
        """They were expected, and are in the store or are not needed."""

    def advance(self, runs: int, is_race: bool = False) -> None:
        """They have been computed. Nobody can plan a race."""

    def compiling(self, is_compiling: bool) -> None: ...

    def restart(self) -> int:
        """Begin a new count, and return the runs that the old one computed."""
        return 0

    def close(self) -> None: ...
