"""Load read from an inference server's own Prometheus page."""

import math

from prometheus_client.parser import text_string_to_metric_families

from paceline_dispatcher.settings.presets import PRESETS
from paceline_workers.report import LoadReport

PATH = "/metrics"
PAGE_BYTES = 16 * 1024 * 1024


def read(preset: str, page: bytes) -> LoadReport:
    """Sums over all labels, such as engines and models. Raises ValueError if the page has neither gauge."""
    names = PRESETS[preset]
    # Only these lines are parsed: the rest of the page can be megabytes of histograms.
    lines = [line for line in page.decode(errors="replace").split("\n") if line.startswith(names)]
    samples = (s for family in text_string_to_metric_families("\n".join(lines)) for s in family.samples)
    values = [sample.value for sample in samples if sample.name in names]
    if not values or not math.isfinite(sum(values)) or min(values) < 0:
        raise ValueError(f"{PATH} has no usable {names[0]} or {names[1]}")
    return LoadReport(round(sum(values)))
