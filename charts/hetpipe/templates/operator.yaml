{{- $name := include "hetpipe.fullname" . -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hetpipe.labels" . | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hetpipe.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "hetpipe.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "hetpipe.labelsWith" (list . .Values.podLabels) | nindent 8 }}
      annotations: {{- include "hetpipe.texts" .Values.podAnnotations | nindent 8 }}
    spec:
      serviceAccountName: {{ $name }}
      # A Service called hetpipe would otherwise set HETPIPE_PORT.
      enableServiceLinks: false
      {{- $context := .Values.podSecurityContext | default dict }}
      {{- if and (.Capabilities.APIVersions.Has "security.openshift.io/v1") (eq (int64 $context.runAsUser) 65532) }}
      {{- $context = omit $context "runAsUser" "runAsGroup" }}
      {{- end }}
      securityContext: {{- toYaml $context | nindent 8 }}
      {{- with .Values.nodeSelector }}
      nodeSelector: {{- include "hetpipe.texts" . | nindent 8 }}
      {{- end }}
      {{- range $key := list "imagePullSecrets" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $key }}
      {{ $key }}: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      containers:
        - name: operator
          image: {{ include "hetpipe.image" (list . "operator") | quote }}
          imagePullPolicy: {{ .Values.imagePullPolicy }}
          env:
            - name: HETPIPE_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: HETPIPE_POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: HETPIPE_LEASE_NAME
              value: {{ $name | quote }}
            - name: HETPIPE_RUNTIME_IMAGE
              value: {{ include "hetpipe.image" (list . "runtime") | quote }}
            - name: HETPIPE_LOG_LEVEL
              value: {{ .Values.logLevel }}
            {{- with .Values.jobNamespaces }}
            - name: HETPIPE_JOB_NAMESPACES
              value: {{ join "," . | quote }}
            {{- end }}
            {{- with .Values.podDefaults }}
            - name: HETPIPE_POD_DEFAULTS
              # Kubernetes would expand $(NAME), and turns $$ into $.
              value: {{ toJson . | replace "$" "$$" | quote }}
            {{- end }}
            {{- with (.Values.autoscaling).maxGpusPerJob }}
            - name: HETPIPE_MOST_PLACEHOLDERS
              value: {{ int64 . | quote }}
            {{- end }}
            {{- if .Values.networkPolicy.enabled }}
            {{- $namespace := dict "matchLabels" (dict "kubernetes.io/metadata.name" .Release.Namespace) }}
            {{- $pods := dict "matchLabels" (include "hetpipe.selectorLabels" . | fromYaml) }}
            {{- $operator := dict "namespaceSelector" $namespace "podSelector" $pods }}
            - name: HETPIPE_NETWORK_POLICY_PEERS
              value: {{ prepend .Values.networkPolicy.scrapers $operator | toJson | quote }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {sizeLimit: 64Mi}
