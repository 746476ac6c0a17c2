apiVersion: v2
name: paceline
description: An HTTP load balancer for backends of unequal speed
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.26.0-0"  # from which EndpointSlices always say whether a pod is terminating
