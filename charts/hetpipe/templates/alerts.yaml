{{- if .Values.alerts.enabled }}
{{- $rules := .Files.Get "files/alerts.yaml" | fromYaml }}
{{- range $rules.groups }}
{{- range .rules }}
{{- $_ := set . "labels" (merge (include "hetpipe.texts" $.Values.alerts.ruleLabels | fromYaml) .labels) }}
{{- end }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "hetpipe.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hetpipe.labelsWith" (list . .Values.alerts.labels) | nindent 4 }}
spec: {{- toYaml $rules | nindent 2 }}
{{- end }}
