"""The `/status` document, which the metrics and the dashboard are also made from."""

from collections.abc import Callable, Sequence
from time import time
from typing import Any, NamedTuple

from paceline_dispatcher import outputs
from paceline_dispatcher.admin.overview import history, overview
from paceline_dispatcher.build import COMPILED
from paceline_dispatcher.overview.canaries import Side
from paceline_dispatcher.overview.problems import queued_at
from paceline_dispatcher.overview.results import Span
from paceline_dispatcher.planning.decider import Mode
from paceline_dispatcher.planning.live import LivePlanner
from paceline_dispatcher.planning.questions import Answer
from paceline_dispatcher.routing.admission.admission import Admission
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.job import Level
from paceline_dispatcher.routing.traffic.classes import Classes
from paceline_dispatcher.routing.traffic.measurements import FEWEST
from paceline_dispatcher.sharing.contact import Contact, State
from paceline_planner import Prediction
from paceline_workers.version import VERSION

Models = Callable[[], list[dict[str, Any]]]  # a row for each model at each backend


class Reported(NamedTuple):
    """A pool."""

    live: LivePlanner
    models: Models = list
    name: str | None = None  # None if the configuration has no pools
    hosts: Sequence[str] = ()
    paths: Sequence[str] = ()
    sharing: Contact | None = None


def _reason(live: LivePlanner) -> str:
    router, decider = live.router, live.decider
    plan, fleet = router.plan, router.pool.fleet
    if fleet is None:
        return "There is no backend to route to."
    if decider.settings.goal().rule:
        why = f"The policy is set to {plan.policy}"
    elif decider.mode is Mode.ALONE:
        why = "Its peers and this dispatcher keep one queue" if router.peers.in_step else "No other sender is seen"
        why += "" if router.holding else ", but sending at once is predicted to beat holding requests here"
    elif router.traffic.shared:
        why = "Others are sending to these backends too"
    elif decider.mode is Mode.PROBING:
        why = "Probing was asked for" if decider.settings.load_source == "probe" else "Others may be sending too"
    else:
        why = "No load reports arrive"
    guessed = router.holding and not router.pool.limited
    unlimited = " A backend with no known limit gets requests at once, unless clients begin to leave." * guessed
    return f"{why}, so {plan.rule.explain(plan, fleet)}.{unlimited}"


def _capacity_per_s(live: LivePlanner) -> float | None:
    """The least that it can be, where some backend's limit is not known."""
    return sum(backend.capacity_per_s or 0.0 for backend in live.router.pool.members) or None


def _cannot_see_others(live: LivePlanner, sharing: Contact | None) -> bool:
    """If so, and there are other senders, the capacity is only this dispatcher's part of the fleet."""
    hears_peers = sharing is not None and sharing.state in (State.ALONE, State.IN_STEP)
    return not (hears_peers or all(backend.reporting.reports for backend in live.router.pool.members))


def _sharing(sharing: Contact | None, now: float) -> dict[str, Any]:
    if sharing is None:
        return {"sharing": None, "peers": []}
    peers = [
        {
            "name": peer.name,
            "arrival_rate": peer.rate_per_s,
            "in_flight": sum(peer.counts.values()),
            "waiting": sum(lane.requests for lane in peer.waiting),
            "silent_s": now - peer.heard_at,
        }
        for peer in sharing.peers
    ]
    shown = {
        "store": sharing.store,
        "state": sharing.state,
        "connected": sharing.state is not State.LOST,
        "reason": sharing.reason,
        "share": sharing.share,
        "round_trip_s": sharing.trip_s,
        "messages": {"sent": sharing.sent, "received": sharing.received, "ignored": sharing.ignored},
    }
    return {"sharing": shown, "peers": peers}


def _load(live: LivePlanner, capacity_per_s: float | None) -> float | None:
    """Clients that wait for each reply send no more than is served, so there only the queue shows a full fleet."""
    overloaded = live.router.admission.overload.since is not None
    return capacity_per_s and max(live.router.traffic.rate_per_s / capacity_per_s, float(overloaded))


def _admission(admission: Admission, now: float) -> dict[str, Any]:
    overload = admission.overload
    lasted_s = None if overload.since is None else now - overload.since
    return {
        "overloaded": lasted_s is not None,
        "overloaded_since": lasted_s and round(time() - lasted_s, 1),
        "waiting": len(admission.queue),
        "longest_wait_s": admission.longest_wait_s(now),
        "mean_wait_s": overload.mean_wait_s,
        "clients_left": overload.clients_left,
        "refused": overload.refused,
        "levels": {
            level.name.lower(): {
                "waiting": len(jobs),
                "longest_wait_s": now - next(iter(jobs.values()), now),
                "mean_wait_s": waits.mean_wait_s,
                "waited": waits.sent,
                "waited_s": waits.waited_s,
                "refused": waits.refused,
            }
            for level, jobs, waits in zip(Level, admission.queue.by_level, admission.levels, strict=True)
        },
    }


def _caveats(live: LivePlanner, requests: int, prediction: Prediction | None) -> dict[str, str]:
    """Why the prediction may not hold."""
    traffic, system, found = live.router.traffic, live.decider.system, {}
    if requests < FEWEST:
        found["few_requests"] = f"Too few recent requests were measured to compare: {requests}."
    elif not live.router.estimates.known:
        found["few_requests"] = "Some backends have served too few requests for their speed to be known."
    capacity_per_s = _capacity_per_s(live)
    if not live.router.pool.limited and (live.decider.too_thin or traffic.rate_per_s > (capacity_per_s or 0)):
        found["unknown_concurrency"] = "Too little is known yet of how some backends slow down under load."
    elif system and system.overloaded and live.router.pool.limited:
        found["overload"] = (
            f"Overload: {system.rate_per_s:.4g} requests a second arrive, "
            f"and the fleet can carry {system.fleet.capacity_per_s:.4g}."
        )
    if live.router.shortfall.found:
        found["slowed"] = "The backends have slowed together, for a cause that their curves do not explain."
    if live.router.admission.overload.since is not None:
        found.setdefault("overload", "Overload: the fleet is full, and requests wait for their turn.")
    if prediction and not prediction.stable:
        found["unstable"] = "Queues grow without limit under this plan at this load."
    elif prediction and live.decider.answer and not live.decider.answer.finite:
        found["mean_field_only"] = "This is the limit for very large fleets; small ones are slower at high load."
    if prediction and not found and not live.accuracy.good:
        error = live.accuracy.error
        missed = f"The prediction has lately been off by {error or 0:.0%}."
        found["inaccurate"] = missed if error else "The prediction has not yet been compared with measurement."
    return found


def _needed(live: LivePlanner, now: float) -> dict[str, Any]:
    needed = live.needs.steady(now) if live.target_s else None
    return {
        "target_s": live.target_s,
        "backends_needed": needed,
        "backends_needed_at_most": needed and not live.router.pool.limited,
    }


def _learned(backend: Backend) -> dict[str, Any]:
    fit, curve = backend.estimate.fit, backend.place.curve
    known = backend.estimate.known
    shape = {"service_s": curve.service_s, "knee": curve.knee if backend.limited else None, "drag": curve.drag}
    return {
        "concurrency": backend.concurrency,
        "capacity_per_s": backend.capacity_per_s,
        "at_least": not backend.limited,
        "concurrency_range": list(fit.concurrency) if known else None,
        "capacity_range_per_s": list(fit.capacity_per_s) if known else None,
        "curve": shape | {"shares": curve.threads > 0, "requests": fit.requests} if known else None,
    }


def _backend(backend: Backend, live: LivePlanner) -> dict[str, Any]:
    sent, failed = live.board.lately(backend)
    return {
        "url": backend.endpoint.url,
        "address": backend.endpoint.address,
        "name": backend.settings.name,
        "class": backend.place.speed_class,
        "healthy": backend.healthy,
        "suspect": backend.standing.suspect,
        "problem": backend.problem or None,
        "draining": backend.settings.draining,
        "backup": backend.settings.backup,
        "traffic": backend.settings.traffic,
        "in_flight": backend.load.in_flight,
        "waiting": queued_at(backend),
        "leftovers": backend.load.leftovers,
        "peers_in_flight": backend.load.peers,
        "others_in_flight": backend.load.others,
        "open_sockets": backend.load.lasting,
        "slots": backend.told_slots,
        **_learned(backend),
        "service_s": backend.estimate.service_s if live.router.estimates.measured else None,
        "guessed": backend.estimate.guessed or not backend.estimate.known,
        "requests": backend.load.sent,
        "failures": backend.replies.failed,
        "recent_requests": sent,
        "recent_failures": failed,
        "probed": backend.reporting.probed,
    }


def _side(side: Side) -> dict[str, Any]:
    canary = side.canary
    return {
        "name": canary and canary.settings.name,
        "address": canary and canary.endpoint.address,
        "traffic": canary and canary.settings.traffic,
        "requests": side.requests,
        "failures": side.failures,
        **{key: getattr(side.times, key) for key in ("mean_s", "p50_s", "p99_s")},
    }


def _times(prediction: Prediction | None) -> dict[str, Any] | None:
    return {key: getattr(prediction, key) for key in ("mean_s", "p50_s", "p99_s", "notes")} if prediction else None


def _class(members: list[Backend], known: bool) -> dict[str, Any]:
    capacity_per_s = sum(b.place.curve.capacity_per_s for b in members)
    service_s = sum(b.place.curve.capacity_per_s * b.estimate.service_s for b in members) / capacity_per_s
    shown_per_s = sum(b.capacity_per_s or 0.0 for b in members)
    used = min(1.0, sum(b.estimate.work_per_s for b in members) / shown_per_s) if known and shown_per_s else None
    return {"backends": len(members), "service_s": service_s if known else None, "measured_utilisation": used}


def _request_classes(classes: Classes, results: Span) -> list[dict[str, Any]]:
    """Those that fail come first, and then the commonest. A time from before a class began to fail is left out."""
    failing = {kind.name: kind.share for kind in results.failing}
    failed = {name: count / results.requests_of[name] for name, count in results.errors_of.items()} | failing
    seen = [kind for kind in classes.by_name.values() if kind.requests]
    seen.sort(key=lambda kind: (kind.name not in failing, -kind.recent))
    recent = sum(kind.recent for kind in seen)
    return [
        {
            "name": kind.name,
            "requests": kind.requests,
            "share": kind.recent / recent if recent else 0.0,
            "cost": 0.0 if kind.free else kind.cost,
            "takes_slot": not kind.free,
            "measured_mean_s": kind.timed_s / kind.timed if kind.timed > 1e-6 and failed.get(kind.name) != 1 else None,
            "failed_share": failed.get(kind.name, 0.0),
        }
        for kind in seen
    ]


def pool_status(pool: Reported) -> dict[str, Any]:
    live, sharing = pool.live, pool.sharing
    router, probing = live.router, live.probing
    results = live.board.review()
    recent = live.estimator.recent()
    answer = live.decider.answer or Answer(router.plan)
    predicted = answer.prediction or Prediction(stable=False)
    solved = answer.mean_field and router.estimates.known
    classes = {
        name: {
            **_class(members, router.estimates.known),
            "measured_mean_s": recent.class_mean_s.get(name),
            "predicted_mean_s": predicted.class_mean_s.get(name),
            "predicted_utilisation": predicted.utilisation.get(name),
        }
        for name, members in zip(router.plan.class_names, router.pool.classes, strict=True)
        if members
    }
    caveats = _caveats(live, recent.requests, answer.prediction)
    if sharing and sharing.peers and not router.peers.in_step:
        caveats["out_of_step"] = sharing.reason
    capacity_per_s = _capacity_per_s(live)
    now = router.clock()
    return {
        **overview(live, results, pool.name),
        "policy": router.plan.policy,
        "configured_policy": live.decider.settings.policy,
        "objective": live.decider.settings.objective,
        "plan": router.plan.describe(router.pool.fleet),
        "plan_source": "refined" if answer.refined else "analytic" if solved else "safe",
        "reason": _reason(live),
        "arrival_rate": router.traffic.rate_per_s,
        "capacity_per_s": capacity_per_s,
        "capacity_at_least": not router.pool.limited,
        "capacity_if_alone": _cannot_see_others(live, sharing),
        "load": _load(live, capacity_per_s),
        "size_cv2": live.router.estimates.sizes.cv2,
        "other_senders": router.traffic.shared,
        **_sharing(sharing, now),
        **_admission(router.admission, now),
        "measured_window_s": live.estimator.span_s,
        "measured_requests": recent.requests,
        "measured_mean_s": recent.mean_s,
        "measured_p50_s": recent.p50_s,
        "measured_p99_s": recent.p99_s,
        "predicted_mean_s": predicted.mean_s,
        "predicted_range_s": answer.range_s and list(answer.range_s),
        "predicted_p50_s": predicted.p50_s,
        "predicted_p99_s": predicted.p99_s,
        "measured_over_predicted": recent.mean_s and predicted.mean_s and recent.mean_s / predicted.mean_s,
        "predictions": {"finite": _times(answer.finite), "mean_field": _times(answer.mean_field)},
        "prediction_trusted": predicted.stable and not caveats,
        "prediction_error": live.accuracy.error if set(caveats) <= {"inaccurate"} else None,
        "caveats": caveats,
        **_needed(live, now),
        "classes": classes,
        "request_classes": _request_classes(router.classes, results),
        "heaviest_clients": [each._asdict() for each in live.board.heaviest.shown(now)],
        "canaries": list(map(_side, live.board.canaries.compared(router.backends, now))),
        "models": pool.models(),
        "decisions": dict(router.decisions),
        "probes": {"answered": probing.answers, "round_trip_s": probing.delay_s, "failures": dict(probing.failures)},
        "counts": {
            **live.counts,
            "policy_errors": router.sender.mistakes,
            "reload_failures": live.board.whole.reload_failures,
            **outputs.counts,
        },
        "planner_pid": live.solver.pid,
        "backends": [_backend(backend, live) for backend in router.backends],
        "history": [[round(at - now, 1), measured, expected] for at, measured, expected in live.history],
    }


def whole_status(pools: Sequence[Reported]) -> dict[str, Any]:
    """The first pool's together with the dispatcher's own, and each pool's under `pools` if there are any."""
    shown = [pool_status(pool) for pool in pools]
    first, board = pools[0], pools[0].live.board
    unmatched = board.whole.review()
    journals = [(board.whole.incidents, None), (board.incidents, first.name)]
    top = {"version": VERSION, "compiled": COMPILED, **shown[0], **history(journals, first.live.router.clock())}
    if first.name is None:
        return top
    named = [{"name": p.name, "hosts": p.hosts, "paths": p.paths, **each} for p, each in zip(pools, shown, strict=True)]
    refused = {"requests": board.whole.unmatched, "recent_requests": unmatched.requests - unmatched.served}
    return top | {"unmatched": refused, "pools": named}
