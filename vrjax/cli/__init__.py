"""The `vrjax` command. Its modules import JAX only once a command runs."""

from vrjax.interrupts import exit_on_interrupt


def main(arguments: list[str] | None = None) -> None:
    """Without `arguments` it is the process's own command, which Ctrl-C ends at once."""
    if arguments is None:
        exit_on_interrupt()
    from vrjax.cli.application import run

    run(arguments)
