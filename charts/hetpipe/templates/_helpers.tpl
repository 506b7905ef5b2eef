{{/* Short enough for a suffix of 12 characters in a name of 63. */}}
{{- define "hetpipe.fullname" -}}
{{- contains "hetpipe" .Release.Name | ternary .Release.Name (printf "%s-hetpipe" .Release.Name) | trunc 51 | trimSuffix "-" -}}
{{- end }}

{{- define "hetpipe.selectorLabels" -}}
app.kubernetes.io/name: hetpipe-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "hetpipe.labels" -}}
{{ include "hetpipe.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Takes a list of the root context and a user's labels, which cannot replace the chart's own. */}}
{{- define "hetpipe.labelsWith" -}}
{{- merge (include "hetpipe.labels" (first .) | fromYaml) (last . | default dict) | toYaml -}}
{{- end }}

{{/* Takes a list of the root context and "operator" or "runtime". */}}
{{- define "hetpipe.image" -}}
{{- $root := first . -}}
{{- $whole := get $root.Values (printf "%sImage" (last .)) -}}
{{- if $whole -}}
{{- $whole -}}
{{- else if $root.Values.registry -}}
{{- printf "%s/hetpipe-%s:%s" (trimSuffix "/" $root.Values.registry) (last .) ($root.Values.tag | default $root.Chart.AppVersion) -}}
{{- else -}}
{{- fail (printf "no %s image is given, and HetPipe publishes none. Build and push both with `make images REGISTRY=registry.example/team`, then install with `--set registry=registry.example/team`" (last .)) -}}
{{- end -}}
{{- end }}
