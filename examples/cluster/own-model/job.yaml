# Code and data from a ConfigMap, with no image to build. It needs the claim `results`; see docs/own-model.md.
#   python write_table.py > table.csv
#   kubectl create configmap my-task --from-file=my_task.py --from-file=table.csv
#   kubectl apply -f job.yaml
apiVersion: hetpipe.io/v1alpha1
kind: HetPipeJob
metadata:
  name: my-model
spec:
  task: my_task:task
  args: {table: table.csv}
  batchSize: 32
  epochs: 20
  devices:
    max: 4
  output:
    claimName: results
  podTemplate:
    spec:
      containers:
        - name: hetpipe
          volumeMounts:
            - {name: code, mountPath: /app}
      volumes:
        - name: code
          configMap: {name: my-task}
