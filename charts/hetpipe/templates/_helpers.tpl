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

{{/* `--set` reads digits as a number, and a values file as a float, which would print as 2.0261225e+07. */}}
{{- define "hetpipe.text" -}}
{{- kindIs "float64" . | ternary (int64 .) . -}}
{{- end }}

{{/* A mapping whose values must be text, such as labels. */}}
{{- define "hetpipe.texts" -}}
{{- $texts := dict -}}
{{- range $key, $value := . -}}
{{- $_ := set $texts $key (include "hetpipe.text" $value) -}}
{{- end -}}
{{- toYaml $texts -}}
{{- end }}

{{/* Takes a list of the root context and a user's labels, which cannot replace the chart's own. */}}
{{- define "hetpipe.labelsWith" -}}
{{- merge (include "hetpipe.labels" (first .) | fromYaml) (include "hetpipe.texts" (last .) | fromYaml) | toYaml -}}
{{- end }}

{{/* Takes a list of the root context and "operator" or "runtime". */}}
{{- define "hetpipe.image" -}}
{{- $root := first . -}}
{{- $whole := get $root.Values (printf "%sImage" (last .)) -}}
{{- if $whole -}}
{{- $whole -}}
{{- else if $root.Values.registry -}}
{{- printf "%s/hetpipe-%s:%s" (trimSuffix "/" $root.Values.registry) (last .) (include "hetpipe.text" (get $root.Values "tag") | default $root.Chart.AppVersion) -}}
{{- else -}}
{{- fail (printf "no %s image is given, and HetPipe publishes none. Build and push both with `make images REGISTRY=registry.example/team`, then install with `--set registry=registry.example/team`" (last .)) -}}
{{- end -}}
{{- end }}
