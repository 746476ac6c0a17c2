"""`/metrics`, computed when scraped so that requests pay nothing for it. A figure that is not known is NaN."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from paceline_dispatcher import outputs
from paceline_dispatcher.admin.status import Reported, pool_status
from paceline_dispatcher.overview.incidents import KINDS, Incidents
from paceline_dispatcher.overview.whole import Whole
from paceline_dispatcher.routing.traffic.measurements import BUCKETS_S
from paceline_workers.version import VERSION

# Key in /status: metric name, help.
_OVERALL = {
    "predicted_mean_s": ("predicted_response_seconds", "Predicted mean response time."),
    "predicted_p50_s": ("predicted_p50_response_seconds", "Predicted median response time."),
    "predicted_p99_s": ("predicted_p99_response_seconds", "Predicted 99th percentile of response time."),
    "measured_mean_s": ("measured_response_seconds", "Mean response time over the recent window."),
    "measured_over_predicted": ("measured_over_predicted_ratio", "Measured over predicted mean response time."),
    "prediction_trusted": ("prediction_trusted", "1 when the prediction has lately been right, and should still be."),
    "prediction_error": ("prediction_error_ratio", "By how much the predicted mean has lately been off."),
    "target_s": ("target_seconds", "The target for the objective."),
    "backends_needed_at_most": ("backends_needed_at_most", "1 when some limit is not known, so fewer may do."),
    "arrival_rate": ("arrival_rate", "Requests a second reaching the fleet, from all senders."),
    "load": ("load_ratio", "Arrival rate over the fleet's capacity."),
    "capacity_per_s": ("capacity_rate", "Requests a second that the fleet can carry."),
    "capacity_at_least": ("capacity_at_least", "1 when some limit is not known, so the capacity may be higher."),
    "capacity_if_alone": ("capacity_if_alone", "1 when other senders could not be seen, and would falsify that."),
    "waiting": ("waiting_requests", "Requests held in the dispatcher."),
    "waiting_at_backends": ("waiting_at_backends", "Requests beyond what their backends are known to run at once."),
    "errors": ("errors_total", "Requests that ended in a 5xx, a 429 or a reply cut short."),
    "overloaded": ("overloaded", "1 while more is asked of the fleet than it can do."),
    "overloaded_since": ("overloaded_since_timestamp_seconds", "When the present overload began."),
    "longest_wait_s": ("longest_wait_seconds", "For how long the oldest request in the dispatcher has waited."),
    "clients_left": ("clients_left_total", "Requests whose clients hung up before the reply began."),
    "refused": ("refusals_total", "Requests that the queue refused."),
}
_BY_LEVEL = {
    "waiting": ("level_waiting_requests", "Requests held in the dispatcher."),
    "longest_wait_s": ("level_longest_wait_seconds", "For how long the oldest of them has waited."),
    "waited": ("level_waited_total", "Requests that went to a backend by way of the queue."),
    "waited_s": ("level_waited_seconds_total", "Their time in the queue."),
    "refused": ("level_refusals_total", "Requests that the queue refused."),
}
_BY_CLASS = {
    "service_s": ("class_service_seconds", "Estimated mean service time."),
    "measured_mean_s": ("class_measured_response_seconds", "Mean response time over the recent window."),
    "predicted_mean_s": ("class_predicted_response_seconds", "Predicted mean response time."),
    "measured_utilisation": ("class_measured_utilisation_ratio", "Share of capacity in use."),
    "predicted_utilisation": ("class_predicted_utilisation_ratio", "Predicted share of capacity in use."),
}
_BY_BACKEND = {
    "healthy": ("backend_healthy", "1 when the backend is in service."),
    "in_flight": ("backend_in_flight", "This dispatcher's requests at the backend."),
    "open_sockets": ("backend_open_sockets", "Open WebSockets, event streams and long-lived gRPC streams."),
    "traffic": ("backend_traffic_share", "The share of new requests and sessions that a canary is set to get."),
    "leftovers": ("backend_leftovers", "Requests that the backend works on for clients that have left."),
    "suspect": ("backend_suspect", "1 when the backend's replies are bad or too quick more often than the others'."),
    "service_s": ("backend_service_seconds", "Estimated mean service time."),
    "concurrency": ("backend_concurrency", "Requests that the backend runs before they queue or share."),
    "capacity_per_s": ("backend_capacity_rate", "Requests a second that the backend can carry."),
    "at_least": ("backend_at_least", "1 when its limit has not been reached, so those two may be higher."),
    "waiting": ("backend_waiting", "Requests beyond what the backend is known to run at once."),
    "failures": ("backend_failures_total", "Requests that failed at the backend, even if another then served them."),
    "probed": ("backend_probed", "1 when the backend answers probes."),
    "requests": ("backend_requests_total", "Requests sent to the backend."),
}
_RANGES = {
    "concurrency_range": ("backend_concurrency_range", "Nine chances in ten that its concurrency is within these."),
    "capacity_range_per_s": ("backend_capacity_range_rate", "The same for its capacity."),
}
_BY_MODEL = {
    "loaded": ("model_loaded", "0 when the backend says that it would have to load the model."),
    "tokens_per_s": ("tokens_per_second", "Tokens a second within one stream, over recent streams."),
    "tokens": ("tokens_total", "Tokens in streamed replies."),
}
_NO_NEED = {"all": None}
_COUNTS = {
    "policy_errors": "Requests for which a policy of the user's own failed.",
    "retries": "Requests sent on to another backend.",
    "ejections": "Times a backend was taken out of service.",
    "planner_restarts": "Times a planning process failed.",
}


def _family(name: str, text: str, labels: list[str], rows: Iterable[tuple[list[str], float | None]]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"paceline_{name}", text, labels=labels)
    for values, value in rows:
        family.add_metric(values, math.nan if value is None else float(value))
    return family


def _labelled(backends: list[dict[str, Any]]) -> list[tuple[list[str], dict[str, Any]]]:
    """Each with its url and address. Servers of an HAProxy can share both, and are then told apart by name."""
    sharing = Counter((b["url"], b["address"]) for b in backends)
    urls = [b["url"] if sharing[b["url"], b["address"]] == 1 else f"{b['url']}#{b['name']}" for b in backends]
    return [([url, b["address"]], b) for url, b in zip(urls, backends, strict=True)]


def _of_models(rows: list[dict[str, Any]]) -> Iterator[Metric]:
    labels = ["url", "address", "model"]
    labelled = [([row[label] for label in labels], row) for row in rows]
    text = "From a request's headers to the first content of its streamed reply."
    first = SummaryMetricFamily("paceline_time_to_first_token_seconds", text, labels=labels)
    for values, row in labelled:
        first.add_metric(values, row["streams"], row["first_token_total_s"])
    yield first
    for key, (name, text) in _BY_MODEL.items():
        yield _family(name, text, labels, ((values, row[key]) for values, row in labelled))


def _of_sharing(sharing: dict[str, Any], peers: int) -> Iterator[Metric]:
    figures = {
        "peers": ("Other dispatchers that this one knows of.", peers),
        "store_up": ("1 while the store passes messages on.", sharing["connected"]),
        "store_round_trip_seconds": ("For a message to come back from the store.", sharing["round_trip_s"]),
        "in_step": ("1 while this dispatcher and its peers act as one.", sharing["state"] == "in_step"),
    }
    for name, (text, value) in figures.items():
        yield _family(name, text, [], [([], value)])
    counts = (([key], count) for key, count in sharing["messages"].items())
    yield _family("store_messages_total", "Messages between dispatchers.", ["fate"], counts)


def _problems(journals: Iterable[tuple[Incidents, str | None]]) -> Metric:
    """The dashboard's own verdicts, so that alerts agree with it."""
    levels: dict[tuple[str | None, str], int] = {}
    for journal, pool in journals:
        for kind in KINDS:
            found = (1 + each.latest.emergency for each in journal.standing.values() if each.latest.kind == kind)
            levels[pool, kind] = max([levels.get((pool, kind), 0), *found])
    family = GaugeMetricFamily("paceline_problem", "As on the dashboard: 0 for none, 1 for a warning, 2 if urgent.")
    for (pool, kind), level in levels.items():
        family.add_sample(family.name, {"kind": kind, "pool": pool} if pool else {"kind": kind}, level)
    return family


def _of_whole(whole: Whole) -> Iterator[Metric]:
    whole.review()
    refused = ("reload_failed", None) in whole.incidents.standing
    figures = {
        "reload_failed": ("1 from a refused reload until one succeeds.", refused),
        "reload_failures_total": ("Reloads that were refused.", whole.reload_failures),
        "log_lines_lost_total": ("Lines of either log that could not be written.", outputs.counts["log_lines_lost"]),
        "unmatched_total": ("Requests that were refused before they reached a pool.", whole.unmatched),
    }
    for name, (text, value) in figures.items():
        yield _family(name, text, [], [([], value)])
    yield _family("build_info", "The version that is running.", ["version"], [([VERSION], 1)])


def _of_pool(pool: Reported) -> Iterator[Metric]:
    live = pool.live
    now, totals, probing = pool_status(pool), live.measurements, live.probing
    buckets = [*zip(map(str, BUCKETS_S), totals.buckets, strict=True), ("+Inf", totals.count)]
    text = "From a request's headers to the end of its reply, for 2xx and 3xx replies."
    yield HistogramMetricFamily("paceline_response_seconds", text, buckets, totals.total_s)
    yield SummaryMetricFamily(
        "paceline_probe_seconds", "Time to fetch a load report.", probing.answers, probing.total_s
    )
    overload = live.router.admission.overload
    text = "Time in the dispatcher's queue, of the requests that went to a backend."
    yield SummaryMetricFamily("paceline_wait_seconds", text, overload.sent, overload.waited_s)
    for key, (name, text) in _OVERALL.items():
        yield _family(name, text, [], [([], now[key])])
    for key, (name, text) in _BY_LEVEL.items():
        yield _family(name, text, ["level"], (([level], figures[key]) for level, figures in now["levels"].items()))
    for key, (name, text) in _BY_CLASS.items():
        yield _family(name, text, ["class"], (([c], figures[key]) for c, figures in now["classes"].items()))
    backends = _labelled(now["backends"])
    for key, (name, text) in _BY_BACKEND.items():
        yield _family(name, text, ["url", "address"], ((labels, b[key]) for labels, b in backends))
    for key, (name, text) in _RANGES.items():
        ends = (
            ([*labels, end], value)
            for labels, b in backends
            for end, value in zip(("low", "high"), b[key] or (None, None), strict=True)
        )
        yield _family(name, text, ["url", "address", "end"], ends)
    if now["sharing"]:
        yield from _of_sharing(now["sharing"], len(now["peers"]))
    if now["models"]:
        yield from _of_models(now["models"])
    for key, text in _COUNTS.items():
        yield _family(f"{key}_total", text, [], [([], now["counts"][key])])
    settings = {key: value for key, value in now["plan"].items() if isinstance(value, int | float)}
    means = {model: times and times["mean_s"] for model, times in now["predictions"].items()}
    predicted_range = dict(zip(("low", "high"), now["predicted_range_s"] or (None, None), strict=True))
    labelled = {
        "policy_info": ("The policy in use.", "policy", {now["policy"]: 1}),
        "plan": ("The plan's settings.", "setting", settings),
        "model_response_seconds": ("Mean response time by each model.", "model", means),
        "predicted_response_range_seconds": ("Nine chances in ten for the mean.", "end", predicted_range),
        "backends_needed": ("Backends that would meet the target.", "class", now["backends_needed"] or _NO_NEED),
        "decisions_total": ("Routing decisions by branch of the rule.", "branch", now["decisions"]),
        "probe_failures_total": ("Load reports that were late or unusable.", "reason", probing.failures),
        "replies_total": ("Replies by status.", "status", {f"{n}xx": totals.replies[n] for n in range(1, 6)}),
    }
    for name, (text, label, values) in labelled.items():
        yield _family(name, text, [label], (([key], value) for key, value in values.items()))


class Metrics(Collector):
    def __init__(self, pools: Callable[[], Sequence[Reported]]) -> None:
        self._pools = pools

    def collect(self) -> Iterable[Metric]:
        """If the configuration has pools, every series of a pool says which it is of."""
        pools = self._pools()
        whole = pools[0].live.board.whole
        families = {family.name: family for family in _of_whole(whole)}
        for pool in pools:
            for family in _of_pool(pool):
                if pool.name is not None:
                    family.samples = [
                        each._replace(labels=each.labels | {"pool": pool.name}) for each in family.samples
                    ]
                if families.setdefault(family.name, family) is not family:
                    families[family.name].samples += family.samples
        journals = [(whole.incidents, None), *((pool.live.board.incidents, pool.name) for pool in pools)]
        return [*families.values(), _problems(journals)]
