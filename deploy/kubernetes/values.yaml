# For the chart, in front of the example's workers.
backends:
  - {url: "k8s://fast:9000", class: fast}
  - {url: "k8s://slow:9000", class: slow}
valkey: {enabled: true}
