groups:
  - name: paceline
    rules:
      - alert: PacelinePredictionDrifting
        expr: paceline_prediction_error_ratio > 0.3
        for: 10m
        annotations:
          summary: Latency on {{ $labels.instance }} is far from the prediction, though the model's assumptions hold.
      - alert: PacelineNearCapacity
        expr: (paceline_load_ratio > 0.9 unless paceline_capacity_at_least == 1) or paceline_overloaded == 1
        for: 5m
        annotations:
          summary: The fleet behind {{ $labels.instance }} is above 90% of its capacity.
      - alert: PacelineBackendDown
        expr: paceline_backend_healthy == 0
        for: 1m
        annotations:
          summary: The backend {{ $labels.address }} is out of service.
