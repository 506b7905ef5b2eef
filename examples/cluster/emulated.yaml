# The quick start on four emulated GPUs: they are planned by their labels and requested, but the CPU computes.
# On a cluster without GPU labels, change the kind to cpu.
#   kubectl apply -f examples/cluster/emulated.yaml
#   kubectl wait --for=condition=Succeeded --timeout=15m hetpipejob/emulated
#   hetpipe fetch emulated runs/emulated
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
  name: emulated
spec:
  task: hetpipe.examples.byte_gpt:task
  batchSize: 16
  minibatches: 600
  devices:
    kind: emulated
    slowdown: 1
  plan:
    workers: 2
    stagesPerWorker: 2
  output:
    claimName: results
