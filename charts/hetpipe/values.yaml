# Where `make images REGISTRY=...` pushed the two images.
registry: ""
# Their tag. Empty means the chart's appVersion, which is also what `make images` uses.
tag: ""
# Whole image names, which take the place of registry and tag.
operatorImage: ""
# The image of a job that sets no spec.image.
runtimeImage: ""
# For the operator's pod. A job sets its own in spec.podTemplate.
imagePullPolicy: IfNotPresent
imagePullSecrets: []

# The namespaces whose jobs this operator runs. Empty means all.
jobNamespaces: []

# A PodTemplateSpec that lies under every job's podTemplate. On k3s: {spec: {runtimeClassName: nvidia}}.
podDefaults: {}

kueue:
  # Kueue's own account, usually kueue-system/kueue-controller-manager. It gets the right to read jobs.
  serviceAccount: ""

autoscaling:
  # A job whose devices.min is more than the cluster has, and at most this, asks for the cards with placeholder pods.
  maxGpusPerJob: 0

crd:
  # Install and upgrade the CRD with the release. It stays after `helm uninstall`, and so do all jobs.
  install: true

# One replica acts at a time; a second takes over sooner when a node is lost.
replicas: 1
resources:
  requests: {cpu: 100m, memory: 256Mi}
  limits: {memory: 1Gi}
nodeSelector: {}
# By default Kubernetes would leave the operator on a lost node for five minutes, just when jobs need a new plan.
tolerations:
  - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 20}
  - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 20}
affinity: {}
priorityClassName: ""
podLabels: {}
podAnnotations: {}
# Numeric, so that the kubelet can check runAsNonRoot. On OpenShift the chart leaves these two IDs out.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
logLevel: INFO

# Gives each job a NetworkPolicy: its own pods reach all its ports, and the operator and `scrapers` the metrics port.
networkPolicy:
  enabled: false
  # NetworkPolicyPeers, such as {namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}.
  scrapers: []

# These two need the Prometheus Operator's CRDs. `labels` are for your Prometheus's selectors.
podMonitor:
  enabled: false
  labels: {}
  interval: 15s
alerts:
  enabled: false
  labels: {}
  # Added to every alert, for routing.
  ruleLabels: {}

# ConfigMaps that Grafana's dashboard sidecar finds by their labels.
dashboards:
  enabled: false
  labels: {grafana_dashboard: "1"}
  annotations: {}
  # Empty means the release's namespace.
  namespace: ""
