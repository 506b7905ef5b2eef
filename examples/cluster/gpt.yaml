# A byte-level GPT on the cluster's free GPUs. It needs no data and no image of your own.
#   kubectl apply -f examples/cluster/gpt.yaml
#   kubectl wait --for=condition=Succeeded --timeout=30m hetpipejob/gpt
#   hetpipe fetch gpt runs/gpt
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: results
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 5Gi}
---
apiVersion: hetpipe.io/v1alpha1
kind: HetPipeJob
metadata:
  name: gpt
spec:
  task: hetpipe.examples.byte_gpt:task
  args: {lr: 0.001, width: 384, depth: 8, heads: 6, context: 256}
  batchSize: 32
  minibatches: 2000
  devices:
    max: 8
  output:
    claimName: results
