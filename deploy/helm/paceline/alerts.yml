# A page is for what users feel now, or soon will. A ticket can wait for the morning.
# paceline_problem has the dashboard's own verdicts: 1 is a warning there, and 2 is red.
# The rules for `up` expect the dispatchers' scrape job to be named paceline.
groups:
  - name: paceline
    rules:
      - alert: PacelineDown
        expr: up{job="paceline"} == 0 or absent(up{job="paceline"})
        for: 1m
        labels: {severity: page}
        annotations:
          summary: The dispatcher {{ $labels.instance }} does not answer.
          description: Check that its process runs and is not frozen, read its log, and restart it.
      - alert: PacelineDispatcherMissing
        # Where dispatchers are found through DNS, one that dies leaves no `up` behind.
        expr: count(up{job="paceline"}) < quantile_over_time(0.5, count(up{job="paceline"})[2h:1m])
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: Fewer dispatchers can be found than in the last two hours.
          description: Unless you scaled them down, find out why one has not come back.
      - alert: PacelineErrors
        expr: paceline_problem{kind="errors"} == 2
        for: 2m
        labels: {severity: page}
        annotations:
          summary: Requests through {{ $labels.instance }} keep failing.
          description: Open its dashboard, which names the paths that fail, and any backend that does worse than the others.
      - alert: PacelineClientsLeaving
        expr: paceline_problem{kind="clients_left"} == 2
        for: 2m
        labels: {severity: page}
        annotations:
          summary: Clients of {{ $labels.instance }} keep hanging up before their replies.
          description: Open its dashboard, and look for a queue or for a backend that holds many requests.
      - alert: PacelineNoBackend
        expr: paceline_problem{kind="no_backend"} == 2
        for: 1m
        labels: {severity: page}
        annotations:
          summary: No backend behind {{ $labels.instance }} is in service.
          description: Open its dashboard for each backend's reason. They return by themselves once they answer, unless drained.
      - alert: PacelineStandingQueue
        expr: paceline_problem{kind="overload"} == 2
        for: 2m
        labels: {severity: page}
        annotations:
          summary: Requests through {{ $labels.instance }} keep waiting, because the fleet is full.
          description: Add backends or send less. If traffic is as usual, look for backends that are down or have slowed.
      - alert: PacelineWarning
        expr: paceline_problem{kind=~"errors|slowed|unmatched"} == 1
        for: 20m
        labels: {severity: ticket}
        annotations:
          summary: The dashboard of {{ $labels.instance }} has long shown a warning of the kind {{ $labels.kind }}.
          description: Open it. The warning says which requests are hit, and what to look at.
      - alert: PacelineBackendQueue
        expr: paceline_problem{kind="backend_queue"} > 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: Requests keep queueing at a backend of {{ $labels.instance }}.
          description: The dashboard names it. Check whether it has slowed, or gets more than its share from sessions or other senders.
      - alert: PacelineBackendErrors
        expr: paceline_backend_suspect == 1
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: The backend {{ $labels.address }} gives more bad replies than the others.
          description: Read its log. To take it out of service meanwhile, run paceline ctl drain with its address.
      - alert: PacelineBackendDown
        expr: paceline_backend_healthy == 0 and on (job, instance, pool) paceline_problem{kind="backend_down"} > 0
        for: 1m
        labels: {severity: ticket}
        annotations:
          summary: The backend {{ $labels.address }} is out of service.
          description: The dashboard gives the reason. Restart it, or remove it from the configuration.
      - alert: PacelineReloadFailed
        expr: paceline_reload_failed == 1
        for: 1m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration, and would not start with it."
          description: Run paceline check on the file, correct it, and reload.
      - alert: PacelineStoreLost
        expr: paceline_store_up == 0
        for: 2m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the store, so it routes without its peers and more slowly."
          description: Check the Redis or Valkey server. Dispatchers rejoin it by themselves.
      - alert: PacelinePodsNotFollowed
        expr: paceline_problem{kind="discovery"} > 0
        for: 2m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.instance }} cannot follow a Service's pods, and routes to those that it last saw."
          description: The dashboard names the cause, such as the API server or a permission. Do not deploy until it is mended.
      - alert: PacelineNearCapacity
        expr: (paceline_load_ratio > 0.9 unless paceline_capacity_at_least == 1) or paceline_overloaded == 1
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: The fleet behind {{ $labels.instance }} is above 90% of its capacity.
          description: Add backends before a queue forms.
      - alert: PacelinePredictionDrifting
        expr: paceline_prediction_error_ratio > 0.3
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Latency on {{ $labels.instance }} is far from the prediction, though the model's assumptions hold.
          description: Look for what the backends share, such as a database. Do not size the fleet by the prediction meanwhile.
