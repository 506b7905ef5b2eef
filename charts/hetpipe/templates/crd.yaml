{{- /* Helm never upgrades what lies in crds/. The file carries the annotation that keeps it at uninstall. */}}
{{- if .Values.crd.install }}
{{ .Files.Get "files/crd.yaml" }}
{{- end }}
