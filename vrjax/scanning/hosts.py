"""How the hosts of one scan wait for each other, and stop together. They talk through JAX's coordination service."""

import contextlib
import itertools
import time
from collections.abc import Iterator
from typing import Any

import jax

from vrjax.errors import InputError
from vrjax.interrupts import on_interrupt

_PAUSE = 0.1  # seconds between two looks
_INTERRUPTED = "was interrupted"
_runs = itertools.count()


class Interrupted(SystemExit):
    """This host or another was told to stop. The status is the shell's for SIGTERM."""

    def __init__(self) -> None:
        super().__init__(143)


class Team:
    def __init__(self) -> None:
        self.index = jax.process_index()
        self.count = jax.process_count()
        self._prefix = f"vrjax/{next(_runs)}"
        self._last_look = 0.0
        self._client: Any = None
        if self.count > 1:
            # JAX has no public name for it, and its public barriers cannot be left early.
            from jax._src.distributed import global_state

            self._client = global_state.client

    @property
    def leads(self) -> bool:
        return self.index == 0

    def check(self) -> None:
        """Stop if another host has."""
        if self._client and time.monotonic() - self._last_look >= _PAUSE:
            self._last_look = time.monotonic()
            for key, reason in self._client.key_value_dir_get(f"{self._prefix}/stop/"):
                raise (
                    Interrupted
                    if reason == _INTERRUPTED
                    else InputError(f"process {key.rpartition('/')[2]} stopped: {reason}")
                )

    def meet(self, place: str) -> None:
        """Wait until every host is here, for as long as that takes."""
        if self._client:
            self._client.key_value_set(f"{self._prefix}/{place}/{self.index}", "here")
            while len(self._client.key_value_dir_get(f"{self._prefix}/{place}/")) < self.count:
                time.sleep(_PAUSE)
                self.check()

    def announce(self, error: BaseException) -> None:
        if self._client:
            reason = str(error) or type(error).__name__ if isinstance(error, Exception) else _INTERRUPTED
            self._client.key_value_set(f"{self._prefix}/stop/{self.index}", reason)


_current: list[Team] = []


@contextlib.contextmanager
def together() -> Iterator[Team]:
    """Whatever stops one host in here stops the others at their next look. An inner use joins the outer one."""
    if _current or jax.process_count() == 1:
        yield _current[0] if _current else Team()
        return
    team = Team()
    _current.append(team)
    try:
        with on_interrupt(lambda: team.announce(Interrupted())):
            yield team
    except BaseException as error:
        team.announce(error)
        raise
    finally:
        _current.clear()
