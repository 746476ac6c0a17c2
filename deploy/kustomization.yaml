# kubectl apply -k deploy
# helm install paceline deploy/helm/paceline -f deploy/kubernetes/values.yaml
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [kubernetes/fleet.yaml, kubernetes/monitoring.yaml]
images:
  - {name: paceline, newName: paceline, newTag: 0.2.0}  # where you pushed the image
configMapGenerator:
  - {name: prometheus, files: [kubernetes/prometheus.yml, helm/paceline/alerts.yml]}
  - {name: grafana, files: [grafana/datasource.yml, grafana/provider.yml, grafana/paceline.json]}
