# A byte-level GPT on two workers of two stages. It needs no GPU and no download:
#   hetpipe run examples/quickstart.yaml
apiVersion: hetpipe.io/v1alpha1
kind: HetPipeJob
metadata:
  name: quickstart
spec:
  task: hetpipe.examples.byte_gpt:task
  args:
    lr: 0.002
  batchSize: 8
  minibatches: 1000
  devices:
    kind: cpu
  plan:
    workers: 2
    stagesPerWorker: 2
