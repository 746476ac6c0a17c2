"""The `/status` document, which the metrics and the dashboard are also made from."""

from time import monotonic
from typing import Any

from paceline_dispatcher.planning.decider import Mode
from paceline_dispatcher.planning.live import LivePlanner
from paceline_dispatcher.planning.questions import Answer
from paceline_dispatcher.routing.backend import Backend
from paceline_planner import Prediction


def _reason(live: LivePlanner) -> str:
    router, decider = live.router, live.decider
    plan, fleet = router.plan, router.pool.fleet
    if fleet is None:
        return "There is no backend to route to."
    if plan.rule.holds and not router.holding:
        return "Not every backend's slots are known, so each request goes where it should finish first."
    if decider.settings.goal().rule:
        why = f"The policy is set to {plan.policy}"
    elif decider.mode is Mode.ALONE:
        why = "No other sender is seen and every backend's slots are known"
        why += "" if router.holding else ", but sending at once is predicted to beat holding requests here"
    elif router.traffic.shared:
        why = "Others are sending to these backends too"
    elif decider.mode is Mode.PROBING:
        why = "Probing was asked for" if decider.settings.load_source == "probe" else "Others may be sending too"
    else:
        why = "No load reports arrive" if router.pool.slots_known else "Not every backend's slots are known"
    return f"{why}, so {plan.rule.explain(plan, fleet)}."


def _caveats(live: LivePlanner, requests: int, prediction: Prediction | None) -> dict[str, str]:
    """Why the prediction may not hold."""
    traffic, system, found = live.router.traffic, live.decider.system, {}
    if requests < 200:
        found["few_requests"] = f"Only {requests} recent requests were measured, which is too few to compare."
    elif not live.router.speeds.known:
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
    elif prediction and live.decider.answer and not live.decider.answer.finite:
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
    router, recent, system = live.router, live.estimator.recent(), live.decider.system
    answer = live.decider.answer or Answer(router.plan)
    prediction = answer.prediction
    predicted = prediction or Prediction(stable=False)
    solved, classes = answer.mean_field and live.router.speeds.known, {}
    for name, members in (("fast", router.pool.fast), ("slow", router.pool.slow)):
        if members:
            slots, known = sum(b.place.slots for b in members), live.router.speeds.known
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
        "configured_policy": live.decider.settings.policy,
        "objective": live.decider.settings.objective,
        "plan": router.plan.describe(router.pool.fleet),
        "plan_source": "refined" if answer.refined else "analytic" if solved else "safe",
        "reason": _reason(live),
        "arrival_rate": router.traffic.rate_per_s,
        "capacity_per_s": system and system.fleet.capacity_per_s,
        "load": system and router.traffic.rate_per_s / system.fleet.capacity_per_s,
        "size_cv2": live.router.speeds.cv2,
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
        "planner_pid": live.solver.pid,
        "backends": [_backend(backend, live.router.speeds.measured > 0) for backend in router.backends],
        "history": [[round(at - now, 1), measured, expected] for at, measured, expected in live.history],
    }
