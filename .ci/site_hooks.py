"""For MkDocs: files from outside docs/, the list of public names, and equations as MathML, which needs no script."""

import html
import inspect
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import vrjax

ROOT = Path(__file__).parent.parent
OUTSIDE = [
    "README.md",
    "CONTRIBUTING.md",
    "CHANGELOG.md",
    "LICENSE",
    "data/README.md",
    *(f"fits/{p.name}" for p in ROOT.glob("fits/*.png")),
]


def on_files(files, config):
    for name in OUTSIDE:
        files.append(File.generated(config, f"project/{name}", abs_src_path=str(ROOT / name)))
    return files


def public_names():
    objects = [getattr(vrjax, name) for name in sorted(vrjax.__all__, key=str.lower)]
    sections = {
        "Classes": [f"vrjax.{each.__name__}" for each in objects if inspect.isclass(each)],
        "Functions": [f"vrjax.{each.__name__}" for each in objects if inspect.isfunction(each)],
        "Modules": ["vrjax.asymptotic", *(f"vrjax.plots.{name}" for name in vrjax.plots.__all__), "vrjax.xsuite"],
    }
    return "\n\n".join(
        f"## {title}\n\n" + "\n\n".join(f"::: {name}" for name in names) for title, names in sections.items()
    )


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("project/"):
        return re.sub(r"\]\(((?:\.\./)?)docs/", r"](\1../", markdown)
    return markdown.replace("](../", "](project/").replace("<!-- public names -->", public_names())


def on_page_content(content, **_):
    def render(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', render, content, flags=re.S)
