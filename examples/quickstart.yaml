# A byte-level GPT on two workers of two stages. It needs no GPU and no download:
#   hetpipe run examples/quickstart.yaml
apiVersion: hetpipe.io/v1alpha1
kind: HetPipeJob
metadata:
  name: quickstart
spec:
  task: hetpipe.examples.byte_gpt:task
  batchSize: 16
  minibatches: 600
  devices:
    kind: cpu
  plan:
    workers: 2
    stagesPerWorker: 2
