{{- if .Values.dashboards.enabled }}
{{- range $board := list "job" "fleet" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "hetpipe.fullname" $ }}-{{ $board }}-board
  namespace: {{ $.Values.dashboards.namespace | default $.Release.Namespace | quote }}
  labels: {{- include "hetpipe.labelsWith" (list $ $.Values.dashboards.labels) | nindent 4 }}
  annotations: {{- include "hetpipe.texts" $.Values.dashboards.annotations | nindent 4 }}
data:
  hetpipe-{{ $board }}.json: | {{- $.Files.Get (printf "files/dashboard-%s.json" $board) | nindent 4 }}
{{- end }}
{{- end }}
