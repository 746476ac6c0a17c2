"""Load read from an inference server's own Prometheus page."""

import math
from collections import Counter, defaultdict

from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

from paceline_dispatcher.settings.presets import PRESETS
from paceline_workers.report import LoadReport

PATH = "/metrics"
PAGE_BYTES = 16 * 1024 * 1024


def _each_once(gauges: list[Sample]) -> float:
    """SGLang repeats requests: at each rank that works on them, and by priority beside a total that has none.

    Only its data-parallel ranks have requests of their own.
    """
    totalled = {gauge.name for gauge in gauges if not gauge.labels.get("priority")}
    ranks: defaultdict[tuple[str | None, ...], Counter[str]] = defaultdict(Counter)
    for name, labels, value, *_ in gauges:
        if not (labels.get("priority") and name in totalled):
            engine = name, labels.get("model_name"), labels.get("engine_type"), labels.get("dp_rank")
            rank = str(sorted(item for item in labels.items() if item[0] != "priority"))
            ranks[engine][rank] += round(value)
    return sum(max(counts.values()) for counts in ranks.values())


def read(preset: str, page: bytes) -> LoadReport:
    """Sums over engines and models. Raises ValueError if the page has neither gauge."""
    names = PRESETS[preset]
    # Only these lines are parsed: the rest of the page can be megabytes of histograms.
    lines = [line for line in page.decode(errors="replace").split("\n") if line.startswith(names)]
    samples = (s for family in text_string_to_metric_families("\n".join(lines)) for s in family.samples)
    gauges = [sample for sample in samples if sample.name in names]
    values = [gauge.value for gauge in gauges]
    if not values or not math.isfinite(sum(values)) or min(values) < 0:
        raise ValueError(f"{PATH} has no usable {names[0]} or {names[1]}")
    return LoadReport(round(_each_once(gauges) if preset == "sglang" else sum(values)))
