"""A peak as JSON, with the bins around it so that it can be drawn again."""

import math
from typing import Any

from vrjax.io.files import PathLike, protect_inputs, write_json
from vrjax.io.records import load_record, versioned
from vrjax.measured.histogram import Histogram
from vrjax.measured.peak import Peak

SHOWN_SIGMAS = 6
_SELECTION = ("histogram", "window", "unit", "bin_width", "flip", "goniometer_zero", "torsion")


def peak_record(peak: Peak) -> dict[str, Any]:
    values = peak._asdict()
    if data := peak.histogram:
        near = data.within((peak.angle - SHOWN_SIGMAS * peak.sigma, peak.angle + SHOWN_SIGMAS * peak.sigma))
        values |= {"entries": data.counts.sum(), "source": data.source, "sha256": data.sha256} | data.selection
        values |= {
            "setting": data.setting,
            "bins": {name: getattr(near, name) for name in ("edges", "counts", "variances")},
        }
    return versioned("peak", values)


def save_peak(peak: Peak, path: PathLike) -> None:
    protect_inputs([path], [peak.histogram.source] if peak.histogram else [])
    write_json(path, peak_record(peak))


def load_peak(path: PathLike) -> Peak:
    def build(record: dict[str, Any]) -> Peak:
        record["span"] = tuple(record["span"])
        peak = Peak._make(math.nan if record[name] is None else record[name] for name in Peak._fields)
        if "bins" in record:
            about = {name: record[name] for name in ("source", "sha256", "setting")}
            peak.histogram = Histogram(
                **record["bins"], selection={name: record.get(name) for name in _SELECTION}, **about
            )
        return peak

    return load_record(path, "peak", build)
