"""The `/status` document, which the metrics and the dashboard are also made from."""

from time import monotonic
from typing import Any

from paceline_dispatcher.planning.live import LivePlanner
from paceline_dispatcher.planning.questions import Answer
from paceline_dispatcher.routing.backend import Backend
from paceline_planner import Prediction
from paceline_planner.plan import PAPER


def _reason(live: LivePlanner) -> str:
    router = live.router
    plan, fleet = router.plan, router.pool.fleet
    if fleet is None:
        return "There is no backend to route to."
    if router.holding:
        waits = [str(threshold + 1) for threshold, _ in plan.gates(fleet) if threshold]
        rule = "requests wait here and go to the fastest free slot"
        rule += f", and slower backends are used once {' and '.join(waits)} are waiting" if waits else ""
    elif plan.policy in PAPER:
        rule = (
            f"a request looks at {plan.d_fast} fast and {plan.d_slow} slow backends and takes an idle fast one; "
            f"failing that it takes an idle slow one {plan.p_slow:.0%} of the time, and with none idle it queues at "
            f"a fast one {plan.p_fast:.0%} of the time"
        )
    elif plan.policy == "sed" and plan.d_fast + plan.d_slow:
        rule = f"each request probes up to {plan.d_fast + plan.d_slow} backends and goes where it should finish first"
    elif plan.policy in ("sed", "hold"):
        rule = "each request goes where it should finish first, by this dispatcher's counts and the measured speeds"
    else:
        return f"The baseline policy {plan.name} was asked for."
    if live.settings.policy != "auto" or plan.policy in PAPER:
        why = f"The policy is set to {plan.policy}"
    elif live.mode == "alone":
        why = "No other sender is seen and every backend's slots are known"
        why += "" if router.holding else ", but sending at once is predicted to beat holding requests here"
    elif router.traffic.shared:
        why = "Others are sending to these backends too"
    elif live.mode == "probing":
        why = "Probing was asked for" if live.settings.load_source == "probe" else "Others may be sending too"
    else:
        why = "No load reports arrive" if router.pool.slots_known else "Not every backend's slots are known"
    return f"{why}, so {rule}."


def _caveats(live: LivePlanner, requests: int, prediction: Prediction | None) -> dict[str, str]:
    """Why the prediction may not hold."""
    traffic, system, found = live.router.traffic, live.system, {}
    if requests < 200:
        found["few_requests"] = f"Only {requests} recent requests were measured, which is too few to compare."
    elif not live.speeds.known:
        found["few_requests"] = "Some backends have served too few requests for their speed to be known."
    if traffic.gap_cv2 > 2:
        found["bursty"] = "Arrivals are burstier than the Poisson process that the model assumes."
    if not live.router.pool.slots_known:
        found["unknown_concurrency"] = (
            "Some backends' slots are unknown, and the model takes them as 1. Set slots, or add the load report."
        )
    elif system and system.overloaded:
        found["overload"] = (
            f"Overload: {system.rate_per_s:.4g} requests a second arrive, "
            f"and the fleet can carry {system.fleet.capacity_per_s:.4g}."
        )
    if prediction and not prediction.stable:
        found["unstable"] = "Queues grow without limit under this plan at this load."
    elif prediction and live.answer and not live.answer.finite:
        found["mean_field_only"] = "This is the limit for very large fleets; small ones are slower at high load."
    return found


def _backend(backend: Backend, measured: bool) -> dict[str, Any]:
    return {
        "url": backend.endpoint.url,
        "address": backend.endpoint.address,
        "name": backend.settings.name,
        "class": backend.place.speed_class,
        "healthy": backend.healthy,
        "suspect": backend.conduct.accused,
        "problem": backend.problem or None,
        "draining": backend.settings.draining,
        "in_flight": backend.load.in_flight,
        "leftovers": backend.load.leftovers,
        "others_in_flight": backend.load.others,
        "open_sockets": backend.load.lasting,
        "slots": backend.place.slots if backend.place.slots_known else None,
        "service_s": backend.estimate.service_s if measured else None,
        "requests": backend.load.sent,
        "probed": backend.reporting.probed,
    }


def _times(prediction: Prediction | None) -> dict[str, Any] | None:
    return {key: getattr(prediction, key) for key in ("mean_s", "p50_s", "p99_s")} if prediction else None


def status(live: LivePlanner) -> dict[str, Any]:
    router, recent, system = live.router, live.recent(), live.system
    answer = live.answer or Answer(router.plan)
    prediction = answer.prediction
    predicted = prediction or Prediction(stable=False)
    solved, classes = answer.mean_field and live.speeds.known, {}
    for name, members in (("fast", router.pool.fast), ("slow", router.pool.slow)):
        if members:
            slots, known = sum(b.place.slots for b in members), live.speeds.known
            classes[name] = {
                "backends": len(members),
                "service_s": slots / sum(b.place.slots / b.estimate.service_s for b in members) if known else None,
                "measured_mean_s": recent.class_mean_s.get(name),
                "predicted_mean_s": predicted.class_mean_s.get(name),
                "measured_utilisation": min(
                    1.0, sum(b.estimate.work_per_s * b.estimate.service_s for b in members) / slots
                )
                if known
                else None,
                "predicted_utilisation": predicted.utilisation.get(name),
            }
    caveats, probing, now = _caveats(live, recent.requests, prediction), live.probing, monotonic()
    return {
        "policy": router.plan.policy,
        "configured_policy": live.settings.policy,
        "objective": live.settings.objective,
        "plan": router.plan.describe(router.pool.fleet),
        "plan_source": "refined" if answer.refined else "analytic" if solved else "safe",
        "reason": _reason(live),
        "arrival_rate": router.traffic.rate_per_s,
        "capacity_per_s": system and system.fleet.capacity_per_s,
        "load": system and router.traffic.rate_per_s / system.fleet.capacity_per_s,
        "size_cv2": live.speeds.cv2,
        "other_senders": router.traffic.shared,
        "waiting": len(router.waiting),
        "measured_requests": recent.requests,
        "measured_mean_s": recent.mean_s,
        "measured_p50_s": recent.p50_s,
        "measured_p99_s": recent.p99_s,
        "predicted_mean_s": predicted.mean_s,
        "predicted_p50_s": predicted.p50_s,
        "predicted_p99_s": predicted.p99_s,
        "measured_over_predicted": recent.mean_s and predicted.mean_s and recent.mean_s / predicted.mean_s,
        "predictions": {"finite": _times(answer.finite), "mean_field": _times(answer.mean_field)},
        "prediction_trusted": predicted.stable and not caveats,
        "caveats": caveats,
        "classes": classes,
        "decisions": dict(router.decisions),
        "probes": {"answered": probing.answers, "round_trip_s": probing.delay_s, "failures": dict(probing.failures)},
        "counts": dict(live.counts),
        "planner_pid": live.process.pid,
        "backends": [_backend(backend, live.speeds.measured > 0) for backend in router.backends],
        "history": [[round(at - now, 1), measured, expected] for at, measured, expected in live.history],
    }
