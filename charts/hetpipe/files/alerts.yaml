# A plain Prometheus rule file. The chart wraps it in a PrometheusRule.
groups:
  - name: hetpipe
    rules:
      - alert: HetPipeOperatorDown
        expr: absent(hetpipe_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No HetPipe operator is acting.
          description: Running jobs go on, but none starts, restarts or frees its GPUs. Look at the operator's pod.

      - alert: HetPipeReconcileErrors
        expr: sum(rate(hetpipe_reconcile_errors_total[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The HetPipe operator keeps failing to reconcile.
          description: Its log names the job and the cause.

      - alert: HetPipeJobFailed
        # A failed job may stay for weeks, so this ends after an hour.
        expr: |
          max by (namespace, hetpipe_job) (hetpipe_job_phase{phase="Failed"})
          unless on (namespace, hetpipe_job) max_over_time(hetpipe_job_phase{phase="Failed"}[1h] offset 1h)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.hetpipe_job }} has failed."
          description: Its status holds the cause.

      - alert: HetPipeJobRestarting
        expr: max by (namespace, hetpipe_job) (increase(hetpipe_job_restarts_total[30m])) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.hetpipe_job }} keeps restarting."
          description: Its events name each cause.

      - alert: HetPipeJobWaiting
        expr: max by (namespace, hetpipe_job) (hetpipe_job_phase{phase=~"Pending|Profiling|Starting|Restarting"})
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.hetpipe_job }} has waited for an hour."
          description: Its status says what for.

      - alert: HetPipeJobStalled
        expr: |
          sum by (namespace, hetpipe_job) (rate(hetpipe_samples_total[10m])) == 0
          and on (namespace, hetpipe_job) hetpipe_job_phase{phase="Running"}
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.hetpipe_job }} holds its GPUs and trains on nothing."
          description: Look for a data set that blocks, a stuck volume or a very long evaluation.

      - alert: HetPipeJobSlow
        expr: |
          max by (namespace, hetpipe_job) (hetpipe_samples_per_second)
          < 0.5 * max by (namespace, hetpipe_job) (hetpipe_predicted_samples_per_second)
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.hetpipe_job }} runs at under half of its predicted speed."
          description: The job's dashboard names the card that holds it back.

      - alert: HetPipeCheckpointOld
        expr: time() - max by (namespace, hetpipe_job) (hetpipe_checkpoint_timestamp_seconds) > 2 * 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.hetpipe_job }} has written no checkpoint for two hours."
          description: A failure would lose that work. Check spec.checkpoint.everySeconds and the volume.
