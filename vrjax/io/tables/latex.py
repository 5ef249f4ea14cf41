"""A LaTeX table as tab-separated text, line for line."""

import re

from vrjax.errors import warn_of_data

_BRACES = r"\{(?:[^{}]|\{[^{}]*\})*\}"
_LAYOUT = re.compile(
    rf"\\begin\{{(?:tabular[x*]|tabulary)\}}{_BRACES}{_BRACES}|\\begin\{{(?:tabular|longtable|array)\}}(?:\[\w\])?{_BRACES}"
    rf"|\\(?:begin|end|label|cline|cmidrule(?:\(\w*\))?){_BRACES}(?:\[[\w!]*\])?|\\multicolumn\{{1\}}{_BRACES}"
    r"|\\(?:hline|toprule|midrule|bottomrule|colrule|centering|small|footnotesize)\b"
)
_ASYMMETRIC = re.compile(r"\^\{\+([\d.]+)\}_\{-([\d.]+)\}|_\{-([\d.]+)\}\^\{\+([\d.]+)\}")


def is_latex(text: str) -> bool:
    return bool(re.search(r"\\begin\{(tabular|longtable)|&.*\\\\\s*(\\hline\s*)?$", text[:20_000], re.M))


def latex_to_text(lines: list[str], source: str) -> str:
    def mean_of_sides(match: re.Match[str]) -> str:
        warn_of_data(f"{source}: asymmetric errors are replaced by the mean of their two sides")
        sides = [each for each in match.groups() if each]
        return (
            f"±{sum(map(float, sides)) / 2:g}" if all(re.fullmatch(r"\d+\.?\d*", each) for each in sides) else match[0]
        )

    def cell(text: str) -> str:
        text = _ASYMMETRIC.sub(mean_of_sides, text).replace(r"\pm", "±").replace(r"\%", "%").replace("{,}", ",")
        text = re.sub(
            r"\s*\\times\s*10\^\{?([-+]?\d+)\}?", r"e\1", re.sub(r"\\(?:num|mathbf|textbf)\{([^{}]*)\}", r"\1", text)
        )
        text = re.sub(r"\\[,;! ]|[~\s]+", " ", text.replace("$", "")).strip()
        return re.sub(r"^\{(.*)\}$", r"\1", re.sub(r"^-- ?(?=\d)", "-", text))

    rows = []
    pending = ""
    for line in lines:
        pending += " " + _LAYOUT.sub("", re.sub(r"(?<!\\)%.*", "", line))
        # A row may run over several lines, and stands at its last.
        if (
            "&" in pending
            and r"\\" not in pending
            and not re.search(r"\\end|rule|\\hline", line)
            and len(pending) < 5000
        ):
            rows.append("")
            continue
        whole = (part for part in re.split(r"\\\\(?:\[[^\]]*\])?", pending) if "&" in part)
        rows.append("\n".join("\t".join(map(cell, part.split("&"))) for part in whole))
        pending = ""
    return "\n".join([*rows, "\t".join(map(cell, pending.split("&")))])
