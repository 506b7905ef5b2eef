{{- $name := include "hetpipe.fullname" . }}
{{- /* Cluster-wide objects carry the namespace, so that releases of one name in two namespaces can coexist. */}}
{{- $clusterName := printf "%s-%s" $name .Release.Namespace }}

{{- define "hetpipe.rbac.binding" }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ .kind }}
  name: {{ .name }}
subjects:
  - kind: ServiceAccount
    name: {{ include "hetpipe.fullname" .root }}
    namespace: {{ .root.Release.Namespace | quote }}
{{- end }}
---
# Which GPUs are free depends on every node and pod, and where a server may run on its volume.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-cluster
  labels: {{- include "hetpipe.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [nodes, pods]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [persistentvolumes]
    verbs: [get, list]
  - apiGroups: [storage.k8s.io]
    resources: [storageclasses]
    verbs: [get]
  - apiGroups: [resource.k8s.io]
    resources: [resourceslices, resourceclaims]
    verbs: [list, watch]
  - apiGroups: [kueue.x-k8s.io]
    resources: [workloads, resourceflavors]
    verbs: [list, watch]
  - apiGroups: [kueue.x-k8s.io]
    resources: [clusterqueues, localqueues, workloadpriorityclasses]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $clusterName }}-cluster
  labels: {{- include "hetpipe.labels" . | nindent 4 }}
{{- include "hetpipe.rbac.binding" (dict "root" . "kind" "ClusterRole" "name" (printf "%s-cluster" $clusterName)) }}
---
# Granted only where jobs may run.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-jobs
  labels: {{- include "hetpipe.labels" . | nindent 4 }}
rules:
  - apiGroups: [hetpipe.io]
    resources: [hetpipejobs]
    verbs: [get, list, watch, patch, delete]  # patch adds the label of a default queue; delete serves the time to live
  - apiGroups: [hetpipe.io]
    resources: [hetpipejobs/status]
    verbs: [update]
  - apiGroups: [""]
    resources: [pods]
    verbs: [create, patch, delete]  # patch ends a failed pod's sidecars, and adopts a stopping server's pod
  - apiGroups: [""]
    resources: [pods/log]
    verbs: [get]  # a failed server's pod cannot be kept, so its log is copied
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, create, delete]
  - apiGroups: [""]
    resources: [services]
    verbs: [create, delete]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [list, create, delete]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get]
  - apiGroups: [""]
    resources: [resourcequotas, limitranges]
    verbs: [list]
  - apiGroups: [resource.k8s.io]
    resources: [resourceclaims]
    verbs: [create, delete]
  - apiGroups: [kueue.x-k8s.io]
    resources: [workloads]
    verbs: [get, create, delete]
  - apiGroups: [kueue.x-k8s.io]
    resources: [workloads/status]
    verbs: [update]
  - apiGroups: [""]
    resources: [events]
    verbs: [list, create]  # only events say why a volume does not mount
  {{- if (.Values.networkPolicy).enabled }}
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [create]
  {{- end }}
{{- range (.Values.jobNamespaces | default (list "") | uniq) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ if . }}RoleBinding{{ else }}ClusterRoleBinding{{ end }}
metadata:
  name: {{ $clusterName }}-jobs
  {{- if . }}
  namespace: {{ . | quote }}
  {{- end }}
  labels: {{- include "hetpipe.labels" $ | nindent 4 }}
{{- include "hetpipe.rbac.binding" (dict "root" $ "kind" "ClusterRole" "name" (printf "%s-jobs" $clusterName)) }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hetpipe.labels" . | nindent 4 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]  # RBAC cannot limit creation by name
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ $name | quote }}]
    verbs: [get, update]
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, create, update, delete]  # the cache of profiles
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hetpipe.labels" . | nindent 4 }}
{{- include "hetpipe.rbac.binding" (dict "root" . "kind" "Role" "name" $name) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-view
  labels: {{- include "hetpipe.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [hetpipe.io]
    resources: [hetpipejobs, hetpipejobs/status]
    verbs: [get, list, watch]
---
# Nobody but the operator writes a status.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-edit
  labels: {{- include "hetpipe.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [hetpipe.io]
    resources: [hetpipejobs]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
{{- with (.Values.kueue).serviceAccount }}
---
# Kueue reads the owner of each pod, to learn that the pod belongs to a job that it has admitted.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $clusterName }}-kueue
  labels: {{- include "hetpipe.labels" $ | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ $clusterName }}-view
subjects:
  - kind: ServiceAccount
    namespace: {{ splitList "/" . | first | quote }}
    name: {{ splitList "/" . | last | quote }}
{{- end }}
