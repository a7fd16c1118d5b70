"""Notes, warnings and errors: one line each, on stderr."""

import sys


def _say(kind: str, text: str) -> None:
    # Text from a file must not reach the terminal as control codes.
    line = "".join(letter if letter.isprintable() else "?" for letter in " ".join(text.split()))
    print(f"{kind}: {line}", file=sys.stderr)


class Messages:
    """Holds notes and warnings back until the input has proved good, so that an error stands alone."""

    def __init__(self) -> None:
        self._held: list[tuple[str, str]] = []

    def add(self, kind: str, text: str) -> None:
        if (kind, text) not in self._held:
            self._held.append((kind, text))

    def note(self, *texts: str) -> None:
        for text in texts:
            self.add("note", text)

    def flush(self) -> None:
        while self._held:
            _say(*self._held.pop(0))

    def fail(self, error: Exception) -> None:
        text = str(error)
        if isinstance(error, OSError) and error.filename is not None:
            text = f"{error.filename}: {error.strerror}"
        elif isinstance(error, MemoryError):
            text = (
                f"out of memory; save X as .npy, which is read in blocks, or ask for fewer features. {text}"
            )
        _say("torch-sdarl: error", text)
