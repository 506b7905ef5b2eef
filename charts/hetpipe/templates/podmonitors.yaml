{{- if .Values.podMonitor.enabled }}
{{- $name := include "hetpipe.fullname" . }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hetpipe.labelsWith" (list . .Values.podMonitor.labels) | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "hetpipe.selectorLabels" . | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      interval: {{ .Values.podMonitor.interval }}
      # Its series carry the namespace of the job that they describe.
      honorLabels: true
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}-jobs
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hetpipe.labelsWith" (list . .Values.podMonitor.labels) | nindent 4 }}
spec:
  namespaceSelector:
    {{- with .Values.jobNamespaces }}
    matchNames: {{ toJson . }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchExpressions:
      - {key: hetpipe.io/role, operator: In, values: [stage, server]}
  # These pods run users' code, so they may neither flood Prometheus nor speak for another namespace.
  sampleLimit: 10000
  podMetricsEndpoints:
    - port: metrics
      interval: {{ .Values.podMonitor.interval }}
      metricRelabelings:
        - {action: labeldrop, regex: exported_namespace}
{{- end }}
