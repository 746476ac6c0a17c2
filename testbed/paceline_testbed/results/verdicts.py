"""Whether theory held in a run, in plain words. No verdict claims more than the run's own interval allows."""

from paceline_planner.errors import counted
from paceline_planner.units import show
from paceline_testbed.results.figures import Figures

_CLOSE = 0.1  # of the prediction


def _comparison(measured_s: float, predicted_s: float) -> str:
    gap = measured_s / predicted_s - 1
    side = "within 1% of" if abs(gap) < 0.01 else f"{abs(gap):.0%} {'above' if gap > 0 else 'below'}"
    return f"the measured mean of {show(measured_s)} is {side} the predicted {show(predicted_s)}"


def on_theory(figures: Figures, growing: bool, slow_machine: bool) -> str:
    measured_s, predicted_s, simulated_s = figures.mean_response_s, figures.predicted_mean_s, figures.simulated_mean_s
    if measured_s is None:
        return "No request succeeded after the warm-up, so there is nothing to compare."
    if predicted_s is None:
        if simulated_s is None:
            return "Queues kept growing through the run." if growing else "There is no prediction for this run."
        seen = "as they did" if growing else "which this run was too short or too varied to show"
        return f"Theory says that queues grow without limit at this load, {seen}. The mean depends on the run's length."
    found = _comparison(measured_s, predicted_s)
    if figures.failures:
        return f"Theory cannot be judged, as {counted(figures.failures, 'request')} failed. For the rest, {found}."
    if abs(measured_s / predicted_s - 1) <= _CLOSE:
        return f"Theory held: {found}."
    if figures.interval_s is None:
        return f"There were too few requests to judge theory: {found}. Run longer to tell."
    if abs(measured_s - predicted_s) <= figures.interval_s:
        return f"Theory held within the noise: {found}, which is inside the confidence interval."
    if simulated_s and abs(measured_s / simulated_s - 1) <= _CLOSE:
        return f"Theory held for these very requests, whose simulation gives {show(simulated_s)}. By chance, {found}."
    if slow_machine and measured_s > predicted_s:
        reason = "this machine was the bottleneck"
    else:
        reason = "the run was too short for its load, or that the dispatcher was still learning or changing its plan"
    return f"Theory did not hold: {found}. The likely reason is that {reason}."


def of_stages(stages: list[Figures]) -> str:
    """Each stage's verdict on a line of its own."""
    names = (f"At load {stage.load:.2f}" if stage.load else f"From {stage.start_s:g} s" for stage in stages)
    return "\n".join(f"{name}: {stage.verdict}" for name, stage in zip(names, stages, strict=True))


def on_clients(whole: Figures) -> str:
    left = counted(whole.goodput.left, "client")
    found = f"{whole.goodput.served_share or 0:.1%} of requests were served, and {left} left."
    return f"{found} There is no prediction for clients that hang up, try again or wait for each reply."
