import inspect
import json
import re
import subprocess

import jax
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import vrjax as vr
from tests.manual import PAGES, shell_commands, users_environment, write_inputs
from tests.support import ROOT, run_json

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.slow
@each_page
def test_examples_run(page):
    names = {}
    try:
        for example in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S):
            exec(example, names)
    finally:  # one example switches JAX's cache on, in a folder that later tests have left
        jax.config.update("jax_compilation_cache_dir", None)
        reset_cache()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_inputs(folder := tmp_path_factory.mktemp("manual"))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(shell_commands, PAGES)), ids=lambda page: page.name)
def test_commands_run_as_a_user_runs_them(page, folder):
    """Through the installed program with default settings. Each kind runs again, from what the cache then kept."""
    environment = users_environment(folder)
    for command in shell_commands(page):
        for _ in range(2 if page.name in ("commands.md", "maps.md") and "devices" not in command else 1):
            done = subprocess.run(command, shell=True, cwd=folder, env=environment, capture_output=True, text=True)
            assert done.returncode == 0 and done.stdout and "Traceback" not in done.stderr, (command, done.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "fit --model parabolic --no-save",
        "predict --model doyle-turner --radius 10m --length 2mm --beyond 5urad",
        "predict --method averaged --radius 5m --length 0.6mm --incidence 0urad --divergence 6urad",
        "predict --method resolved --radius 3m --length 0.2mm --incidence 0urad --divergence 6urad",
        "design --beyond 5urad --divergence 10urad --method averaged --no-save",
    ],
)
def test_the_optimised_programs_give_the_same_numbers(words, folder):
    """The other tests compile without optimisation. A user's commands compile with it, and then come from the cache."""
    expected = {name: value for name, value in run_json(words).items() if isinstance(value, float)}
    for _ in range(2):
        command = f"vrjax {words} --json"
        printed = json.loads(subprocess.check_output(command, shell=True, env=users_environment(folder), text=True))
        assert len(expected) > 1 and {name: printed[name] for name in expected} == pytest.approx(
            expected, rel=1e-4, abs=1e-12
        )


def test_every_public_function_and_class_has_an_example():
    public = {name: getattr(vr, name) for name in vr.__all__}
    documented = {
        name: ">>>" in each.__doc__ for name, each in public.items() if inspect.isclass(each) or callable(each)
    }
    assert len(documented) > 40 and [name for name, has in documented.items() if not has] == []
