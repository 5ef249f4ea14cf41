"""An even sample of a stream of events, of a bounded size."""

import numpy as np

from vrjax.io.reading import Chunk


class Sample:
    """Each event is kept with one probability, which halves whenever the sample outgrows `size`."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.share = 1.0
        self._chunks: list[Chunk] = []
        self._random = np.random.default_rng(0)

    def _thinned(self, chunk: Chunk, share: float) -> Chunk:
        keep = self._random.random(chunk["deflection"].size) < share
        return {name: values[keep] for name, values in chunk.items()}

    def add(self, chunk: Chunk) -> None:
        self._chunks.append(self._thinned(chunk, self.share))
        while sum(each["deflection"].size for each in self._chunks) > self.size:
            self._chunks = [self._thinned(each, 0.5) for each in self._chunks]
            self.share /= 2

    def events(self) -> Chunk:
        """The columns that every chunk has."""
        names = [name for name in self._chunks[0] if all(name in each for each in self._chunks)] if self._chunks else []
        return {name: np.concatenate([each[name] for each in self._chunks]) for name in names}
