# kubectl apply -k deploy/gateway
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [picker.yaml, rbac.yaml, route.yaml]  # add istio.yaml or gke.yaml for those gateways
images:
  - {name: paceline, newName: paceline, newTag: 0.2.0}  # where you pushed the image
